"""Low-rank models over time: folding in a batch, joining models, and measuring drift."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from jlspark.core import linalg
from jlspark.core.blocks import spread, union
from jlspark.core.errors import InputError
from jlspark.core.matrix import squared_norm
from jlspark.pca import sketch as steps
from jlspark.pca.model import Batch, Drift, LowRankModel, from_sketch, lost_to_shrinking
from jlspark.pca.sketch import Sketch


def batch_of(sketch: Sketch, name: str | None = None) -> Batch:
    digest = hashlib.sha256(str(sketch.n_rows).encode())
    for part in (sketch.columns, sketch.mean, sketch.rows):
        if part is not None:
            digest.update(np.ascontiguousarray(part).ravel().data)
    columns = np.arange(sketch.width) if sketch.columns is None else sketch.columns
    mixed, total = float(sketch.mean @ np.cos(columns)), sketch.total
    # The total alone is the same for any normalised rows, so it takes a mean that is not zero.
    telling = sketch.n_rows * mixed**2 > 1e-12 * total
    sums = [mixed, total] if telling else None
    return Batch(name, digest.hexdigest()[:32], sketch.n_rows, sums=sums)


def check_id(name: str | None) -> None:
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise InputError("--batch-id is empty. Give a name for these rows, such as their date.")


def holds(model: LowRankModel, name: str) -> bool:
    return any(batch.id == name for batch in model.batches)


def update(old: LowRankModel, new: Sketch, name: str, rank: int) -> LowRankModel:
    """`old` with one more batch. Components keep the signs that `old` gave them."""
    batch = batch_of(new, name)
    if any(_same(batch, held) for held in old.batches):
        raise InputError(
            f"The rows of batch {name!r} are already in the model, which was fitted on them "
            "without a batch id. Check the input path, or refit with --batch-id."
        )
    merged = steps.merge(old.sketch, new)
    model = from_sketch(merged, rank, replace(old.settings, rank=rank, variance=None))
    columns, width = model.sketch.columns, model.input_dim
    shared = union(columns, old.sketch.columns)
    before = spread(old.basis.T, old.sketch.columns, shared, width)
    overlap = before @ spread(model.basis.T, columns, shared, width).T
    signs = np.ones(rank)
    signs[: min(overlap.shape)] = np.where(overlap.diagonal() < 0, -1, 1)
    angles = np.degrees(np.arccos(np.minimum(linalg.svd(overlap)[1], 1)))[::-1]
    missed = _missed(old, new)
    drift = Drift(angles.tolist(), missed, missed - _missed(old, old.sketch))
    return replace(
        model,
        basis=model.basis * signs,
        batches=(*old.batches, replace(batch, drift=drift)),
        layout=old.layout,
    )


def join(models: Sequence[tuple[str, LowRankModel]], rank: int | None = None) -> LowRankModel:
    """The model of all the rows in several models, each given with a name for messages."""
    first_name, first = models[0]
    held: list[tuple[str, Batch]] = []
    for name, model in models:
        for what, ours, theirs in (
            ("width", first.input_dim, model.input_dim),
            ("centring", first.sketch.center, model.sketch.center),
            ("feature columns", first.layout.columns, model.layout.columns),
            ("libsvm index base", first.layout.index_base, model.layout.index_base),
            ("sketch size", first.sketch.size, model.sketch.size),
        ):
            if ours != theirs:
                raise InputError(
                    f"{first_name} and {name} differ in {what} ({ours!s:.80} and {theirs!s:.80}). "
                    "Fit the models to be merged with the same options."
                )
        for batch in model.batches:
            if owner := next((where for where, other in held if _same(batch, other)), None):
                which = f"batch {batch.id!r}" if batch.id else f"the same {batch.n_rows:,} rows"
                raise InputError(
                    f"{owner} and {name} overlap: both hold {which}, which would count twice. "
                    "Leave one of them out."
                )
        held += [(name, batch) for batch in model.batches]
    rank = rank or max(model.output_dim for _, model in models)
    settings = replace(first.settings, rank=rank, variance=None).sized(first.input_dim)
    merged = from_sketch(reduce(steps.merge, (m.sketch for _, m in models)), rank, settings)
    return replace(merged, batches=tuple(batch for _, batch in held), layout=first.layout)


def _same(one: Batch, other: Batch) -> bool:
    """Ids decide where both have one: two days may well bring identical rows."""
    if one.id and other.id:
        return one.id == other.id
    if one.sums and other.sums and one.n_rows == other.n_rows:
        return bool(np.allclose(one.sums, other.sums, rtol=1e-11, atol=0))
    return one.digest == other.digest


def _missed(model: LowRankModel, rows: Sketch) -> float:
    """The share of the sketched rows' spread about the model's mean that the model misses."""
    own, width = model.sketch, rows.width
    columns = union(own.columns, rows.columns)
    basis = spread(model.basis.T, own.columns, columns, width)
    gap = spread(rows.mean, rows.columns, columns, width)
    gap = gap - spread(own.mean, own.columns, columns, width)
    total = rows.total + rows.n_rows * squared_norm(gap)
    along = np.square(spread(rows.rows, rows.columns, columns, width) @ basis.T).sum(axis=0)
    kept = float(np.sum(along + lost_to_shrinking(along, rows.shrinkage)))
    kept += rows.n_rows * squared_norm(basis @ gap)
    return max(0.0, 1 - kept / total) if total else 0.0
