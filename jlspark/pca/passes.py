"""The passes of a low-rank fit: project, sketch, merge, then lift or refine."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.matrix import slices
from jlspark.core.table import Batch, Table, first_input
from jlspark.core.voice import QUIET, Voice
from jlspark.pca import model as low_rank
from jlspark.pca import refinement, updates
from jlspark.pca import sketch as steps
from jlspark.pca.frequent_directions import Stream
from jlspark.pca.model import LowRankModel
from jlspark.pca.settings import FitSettings
from jlspark.pca.sketch import Sketch
from jlspark.pca.update_settings import UpdateSettings
from jlspark.projections import choice
from jlspark.projections.operators import Projection


def fit(
    table: Table, asked: FitSettings, voice: Voice = QUIET, batch_id: str | None = None
) -> tuple[LowRankModel, Counts]:
    """Fit, doubling a sketch size that jlspark picked until the result is what was asked for."""
    updates.check_id(batch_id)
    settings = asked.sized(table.width)
    while True:
        model, counts = _fit_sized(table, settings, voice)
        assert settings.sketch_size is not None
        can_grow = asked.sketch_size is None and settings.sketch_size < (asked.dim or table.width)
        if model is None:
            miss = f"keep {asked.variance:.4g} of the variance"
        elif asked.tolerance is not None and model.error_ratio > 1 + asked.tolerance:
            miss = f"be within tolerance {asked.tolerance:g}"
        elif can_grow and asked.rank is None and 2 * model.output_dim > settings.sketch_size:
            miss = "need no more than this rank"
        else:
            if asked.sketch_size is None:
                size, how = model.sketch.size, "" if asked.dim else " and no projection"
                why = ", which is exact" if size >= table.width else "; --sketch-size changes it"
                voice.note(f"Picked a sketch of {size:,} rows{how}{why}.")
            batch = updates.batch_of(model.sketch, batch_id)
            return replace(model, batches=(batch,), layout=table.inputs[0].layout), counts
        problem = f"With a sketch of {settings.sketch_size:,} rows, no model is certain to {miss}."
        if not can_grow:
            raise InputError(f"{problem} Raise the sketch size or the dim, or ask for less.")
        try:
            settings = replace(settings, sketch_size=2 * settings.sketch_size).sized(table.width)
        except InputError as error:
            raise InputError(f"{problem} {error}") from None


def update(
    open_table: Callable[[], Table], old: LowRankModel, asked: UpdateSettings, voice: Voice = QUIET
) -> tuple[LowRankModel, Counts | None]:
    """`old` with one more batch. A batch that it already holds is not even opened."""
    settings, name = asked.for_model(old, voice), asked.batch_id or ""
    if updates.holds(old, name):
        voice.note(f"The model already holds batch {name!r}, so it is not counted again.")
        return old, None
    batch, counts = fit(open_table(), settings, voice)
    model = updates.update(old, batch.sketch, name, batch.output_dim)
    asked.check(model, counts)
    return model, counts


def _fit_sized(
    table: Table, settings: FitSettings, voice: Voice
) -> tuple[LowRankModel | None, Counts]:
    """None when no rank that the sketch can show keeps the variance asked for."""
    size, center, projection = settings.sketch_size, settings.center, None
    assert size is not None
    if settings.dim is not None:
        method = settings.method or "auto"
        projection = choice.for_table(
            method, table.width, table.nonzeros, settings.seed, dim=settings.dim
        )
        settings = replace(settings, method=projection.method)

    voice.step(f"Sketching each partition in {size:,} rows")
    sketch, counts = sketch_table(table, size, center, projection)

    def next_pass(score: refinement.Scorer, earlier: Sketch | None) -> Sketch:
        sums, again = table.fold(
            lambda _, batches: refinement.moments(first_input(batches), score, size, center),
            refinement.merge,
        )
        counts.require_same(again)
        return refinement.to_sketch(sums, size, center, earlier)

    def model_of(sketch: Sketch, earlier: LowRankModel | None = None) -> LowRankModel | None:
        rank = settings.rank or low_rank.rank_for(sketch, settings.variance or 0)
        return low_rank.from_sketch(sketch, rank, settings, earlier) if rank else None

    projected = None
    if projection is not None:
        voice.step("Lifting the components to the original columns")
        projected = sketch
        sketch = next_pass(refinement.through(projection, refinement.directions(sketch)), None)
    model = model_of(sketch)
    for number in range(2, settings.passes + 1):
        if sketch.is_exact:
            break
        voice.step(f"Refining, pass {number} of {settings.passes}")
        sketch = next_pass(refinement.along(refinement.directions(sketch), sketch.columns), sketch)
        model = model_of(sketch, model)
    if model is not None and projected is not None:
        ratio = low_rank.from_sketch(projected, model.output_dim, settings).certificate.ratio
        model = replace(model, certificate=replace(model.certificate, projected_ratio=ratio))
    return model, counts


def sketch_table(
    table: Table, size: int, center: bool, projection: Projection | None = None
) -> tuple[Sketch, Counts]:
    width = table.width if projection is None else projection.output_dim

    def summarise(_: int, batches: Iterator[Batch]) -> Sketch:
        stream = Stream(width, size, center)
        for (rows,) in batches:
            if projection is None:
                stream.update(rows)
                continue
            for part in slices(rows.shape[0], 2**22 // width):
                stream.update(projection.transform(rows[part]))
        return stream.result()

    return table.fold(summarise, steps.merge)
