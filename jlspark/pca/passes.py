"""The passes of a low-rank fit: prepare, project, summarise, merge, then lift or refine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.model import RowMap
from jlspark.core.table import Table
from jlspark.core.voice import QUIET, Voice
from jlspark.pca import ceilings, refinement, updates
from jlspark.pca.advice import advise
from jlspark.pca.batches import batch_of, check_id
from jlspark.pca.covariance import Covariance, narrowed
from jlspark.pca.exact import Aim, Precision, precision_for
from jlspark.pca.first_pass import Reading, Summarised, is_exact, scales_itself
from jlspark.pca.measuring import better, measured, measuring, under
from jlspark.pca.model import LowRankModel, from_sketch, rank_for
from jlspark.pca.preparation import PLAIN, Preparation
from jlspark.pca.settings import FitSettings
from jlspark.pca.sketch import Sketch
from jlspark.pca.summaries import Summary
from jlspark.pca.update_settings import UpdateSettings
from jlspark.projections import choice
from jlspark.projections.operators import KINDS

__all__ = ["fit", "measured", "measuring", "sketch_table", "update"]

#: An exact fit whose rounding leaves more doubt than this is done again, more precisely.
_EXACT_RATIO = 1.01
#: The rank that blocks are probed for when a share of the variance will decide it.
_USUAL_RANK = 40


def fit(
    table: Table, asked: FitSettings, voice: Voice = QUIET, batch_id: str | None = None
) -> tuple[LowRankModel, Counts]:
    """Fit, doubling a sketch size that jlspark picked until the result is what was asked for."""
    check_id(batch_id)
    reading = Reading(table, voice)
    settings = reading.sized(asked)
    preparation = reading.preparation(settings)
    while True:
        if is_exact(settings, table.width):
            model = _fit_exactly(reading, settings, preparation, asked.tolerance)
        else:
            model, _ = _fit_sketch(reading, settings, preparation)
        size = settings.sketch_size
        assert size is not None
        can_grow = asked.sketch_size is None and size < (asked.dim or table.width)
        if model is None:
            miss = f"keep {asked.variance:.4g} of the variance"
        elif asked.tolerance is not None and model.error_ratio > 1 + asked.tolerance:
            miss = f"be within tolerance {asked.tolerance:g}"
        elif can_grow and asked.rank is None and 2 * model.output_dim > size:
            miss = "need no more than this rank"
        else:
            break
        problem = f"With a sketch of {size:,} rows, no model is certain to {miss}."
        if not can_grow:
            remedy = "Raise the sketch size or the dim"
            if is_exact(settings, table.width):
                remedy = "It is exact, so rounding is the cause: add --scale"
            raise InputError(f"{problem} {remedy}, or ask for less.")
        try:
            settings = reading.sized(replace(settings, sketch_size=2 * size))
        except InputError as error:
            raise InputError(f"{problem} {error}") from None
    if asked.sketch_size is None:
        how = "" if asked.dim else " and no projection"
        why = ", which is exact" if size >= table.width else "; --sketch-size changes it"
        voice.note(f"Picked a sketch of {size:,} rows{how}{why}.")
    batch = batch_of(model.sketch, batch_id, model.preparation)
    model = replace(model, batches=(batch,), layout=table.inputs[0].layout)
    advise(model, voice)
    return model, reading.counts


def update(
    open_table: Callable[[], Table], old: LowRankModel, asked: UpdateSettings, voice: Voice = QUIET
) -> tuple[LowRankModel, Counts | None]:
    """`old` with one more batch. A batch that it already holds is not even opened."""
    settings, name = asked.for_model(old, voice), asked.batch_id or ""
    if updates.holds(old, name):
        voice.note(f"The model already holds batch {name!r}, so it is not counted again.")
        return old, None
    reading = Reading(open_table(), voice)
    settings, width = reading.sized(settings), old.input_dim
    assert settings.rank is not None
    single = old.preparation.single or reading.table.inputs[0].single
    preparation, kept = replace(old.preparation, imputed=0, single=single), None
    if is_exact(settings, width):
        if scales_itself(settings, width):
            preparation = replace(preparation, scales=None)
        found = _summarise_exactly(
            reading, settings, preparation, _least(settings, asked.tolerance)
        )
        summary, preparation = found.summary, replace(preparation, imputed=found.imputed)
    else:
        batch, kept = _fit_sketch(reading, settings, preparation, old.kept_map())
        assert batch is not None and isinstance(batch.sketch, Sketch)
        summary, preparation = replace(batch.sketch, size=old.sketch.size), batch.preparation
    model = updates.update(old, summary, name, settings.rank, preparation, kept)
    asked.check(model, reading.counts)
    advise(model, voice)
    return model, reading.counts


def sketch_table(table: Table, size: int, center: bool) -> tuple[Summary, Counts]:
    """One pass of Frequent Directions over rows as they are."""
    reading = Reading(table)
    return reading.summarise(size, center, PLAIN).summary, reading.counts


def _fit_exactly(
    reading: Reading, settings: FitSettings, preparation: Preparation, tolerance: float | None
) -> LowRankModel | None:
    least, wanted = _least(settings, tolerance), min(_EXACT_RATIO, 1 + (tolerance or 1))
    while True:
        found = _summarise_exactly(reading, settings, preparation, least)
        summary, own = found.summary, replace(preparation, imputed=found.imputed)
        if scales_itself(settings, summary.width):
            (summary,), own = updates.on_pooled_scales([(summary, own)])
        if isinstance(summary, Covariance):
            summary = narrowed(summary)
        model = _model_of(summary, settings, own)
        squared = isinstance(summary, Covariance) or summary.cancelled
        if model is None or model.error_ratio <= wanted or not squared:
            return model
        reading.voice.note("Rounding left too much doubt, so the rows are read again.")
        was_single = least is Precision.SINGLE and own.single
        least = Precision.DOUBLE if was_single else Precision.ROWS


def _least(settings: FitSettings, tolerance: float | None) -> Precision:
    """The cheapest arithmetic that the settings leave room for."""
    least = Precision.SINGLE if (tolerance or 1) >= _EXACT_RATIO - 1 else Precision.DOUBLE
    if settings.variance is not None:
        least = max(least, precision_for(1 - settings.variance, _USUAL_RANK))
    return least


def _summarise_exactly(
    reading: Reading, settings: FitSettings, preparation: Preparation, least: Precision
) -> Summarised:
    reading.voice.step("Summing each partition's covariance")
    aim = Aim(settings.rank or _USUAL_RANK, settings.scale, least)
    return reading.summarise(reading.table.width, settings.center, preparation, aim=aim)


def _fit_sketch(
    reading: Reading, settings: FitSettings, preparation: Preparation, gauge: RowMap | None = None
) -> tuple[LowRankModel | None, float]:
    """The model, or None if no rank keeps the variance asked for, and the sum of the gauge."""
    table, voice, size, projection = reading.table, reading.voice, settings.sketch_size, None
    assert size is not None
    if settings.dim is not None:
        method = settings.method or "auto"
        projection = choice.for_table(
            method, table.width, table.nonzeros, settings.seed, dim=settings.dim
        )
        settings = replace(settings, method=projection.method)

    voice.step(f"Sketching each partition in {size:,} rows")
    found = reading.summarise(
        size, settings.center, preparation, projection=projection, gauge=gauge
    )
    first = sketch = found.summary
    assert isinstance(sketch, Sketch)
    preparation = replace(preparation, imputed=found.imputed)
    if projection is None:
        model = _model_of(sketch, settings, preparation)
    else:
        voice.step("Lifting the components to the original columns")
        basis = refinement.directions(sketch)
        # Another seed than the projection's, as the probes must be independent of the lift.
        probes = KINDS["gaussian"](table.width, ceilings.PROBES, settings.seed ^ 2**63)
        score = refinement.through(projection, basis, settings.center, probes)
        count = basis.shape[1]
        tap = refinement.tap(score, sketch, count + ceilings.PROBES, preparation)
        sums = reading.tapped(replace(tap, size=tap.size * table.width // projection.output_dim))
        lifted = refinement.to_sketch(sums, count, sketch, refines=False)
        sketch, ceiling = ceilings.probed(sums, lifted)
        model = _model_of(sketch, settings, preparation)
        model = model and under(model, ceiling, sums)

    for number in range(2, settings.passes + 1):
        if not refinement.can_see_past_rounding(sketch):
            voice.note("What the sketch leaves is lost in rounding, so no further pass is made.")
            break
        voice.step(f"Refining, pass {number} of {settings.passes}")
        basis = refinement.directions(sketch)
        score, count = refinement.along(basis, sketch.columns), basis.shape[1]
        sums = reading.tapped(refinement.tap(score, sketch, count, preparation))
        ceiling = ceilings.second_order(sums, basis, sketch)
        sketch = refinement.to_sketch(sums, count, sketch, refines=True)
        if later := _model_of(sketch, settings, preparation):
            model = better(model, under(later, ceiling, sums), sums)
    if model is not None and projection is not None:
        ratio = from_sketch(first, model.output_dim, settings).certificate.ratio
        model = replace(model, certificate=replace(model.certificate, projected_ratio=ratio))
    return model, found.gauged


def _model_of(
    summary: Summary, settings: FitSettings, preparation: Preparation
) -> LowRankModel | None:
    rank = settings.rank or rank_for(summary, settings.variance or 0)
    return from_sketch(summary, rank, settings, preparation) if rank else None
