"""The low-rank model: components and variances from a sketch, with their certificate."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from jlspark.core import linalg
from jlspark.core.blocks import spread, union
from jlspark.core.matrix import (
    Array,
    Matrix,
    as_matrix,
    checked_result,
    is_one_vector,
    require_usable,
    slices,
)
from jlspark.core.model import Json, Model, RowMap
from jlspark.pca.settings import FitSettings
from jlspark.pca.sketch import Sketch


@dataclass(frozen=True)
class Drift:
    """How one batch differed from the model that it was folded into."""

    #: Principal angles between the components before and after, in degrees, largest first.
    angles: list[float]
    #: The share of the batch's variance that the old model misses.
    residual: float
    #: `residual` less the share that the old model missed on its own rows.
    excess: float


@dataclass(frozen=True)
class Batch:
    """One table that went into a model."""

    id: str | None
    #: A hash of its sketch, by which a batch without an id is known again.
    digest: str
    n_rows: int
    drift: Drift | None = None
    #: Sums that do not depend on the partitions, which know it again when those have changed.
    sums: list[float] | None = None


@dataclass(frozen=True)
class Certificate:
    """Bounds on the squared error ||A - A V^T V||_F^2 of the components V."""

    #: The error reached is at most this.
    reached: float
    #: No components of this rank can do better than this.
    best: float
    #: The reached error over the best is at most this. None when nothing can be said.
    ratio: float | None
    #: The same ratio for the projected rows, when those were sketched. It is not about A.
    projected_ratio: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class LowRankModel(Model):
    """Principal components, with bounds on how far they are from the exact ones."""

    kind = "low_rank"
    #: (rank,): estimates of the top variances, dividing by n - 1.
    explained_variance: Array
    #: (rank, 2): each true variance lies between these.
    variance_interval: Array
    #: The components as columns, on the sketch's columns.
    basis: Array
    sketch: Sketch
    certificate: Certificate
    settings: FitSettings
    batches: tuple[Batch, ...] = ()

    @property
    def input_dim(self) -> int:
        return self.sketch.width

    @property
    def output_dim(self) -> int:
        return int(self.basis.shape[1])

    @property
    def n_rows(self) -> int:
        return self.sketch.n_rows

    @cached_property
    def components(self) -> Array:
        """(rank, input_dim), orthonormal rows."""
        return _read_only(spread(self.basis.T, self.sketch.columns, None, self.input_dim))

    @cached_property
    def mean(self) -> Array:
        """(input_dim,): what `transform` subtracts. All zeros if the fit was not centred."""
        return _read_only(spread(self.sketch.mean, self.sketch.columns, None, self.input_dim))

    @property
    def explained_variance_ratio(self) -> Array:
        """(rank,): each component's share of the total variance."""
        return self.explained_variance / (self.total_variance or 1.0)

    @property
    def error_bound(self) -> float:
        """A bound on the spectral norm of A^T A - B^T B, for the rows A and their sketch B."""
        return self.sketch.error_bound

    @property
    def error_ratio(self) -> float:
        """The squared reconstruction error is at most this multiple of the best at this rank."""
        return self.certificate.ratio or math.inf

    @cached_property
    def total_variance(self) -> float:
        return self.sketch.total / max(1, self.n_rows - 1)

    def inverse_transform(self, Y: Any) -> Array:
        """The rows, (n, input_dim), that scores (n, rank) stand for."""
        scores = as_matrix(Y, self.output_dim)
        require_usable(scores)
        rows = np.asarray(scores @ self.components + self.mean, scores.dtype)
        return np.asarray(rows[0]) if is_one_vector(Y) else rows

    def row_map(self, center: bool = True) -> RowMap:
        mean = self.sketch.mean if center and self.sketch.center else None
        return partial(_scores, self.basis, mean, self.sketch.columns)

    def figures(self) -> Json:
        total = self.total_variance
        low, high = self.variance_interval.sum(axis=0) / total if total else (1.0, 1.0)
        return {
            "n_rows": self.n_rows,
            "rank": self.output_dim,
            "sketch_size": self.sketch.size,
            "center": self.sketch.center,
            "passes": self.settings.passes,
            "method": self.settings.method,
            "dim": self.settings.dim,
            "seed": self.settings.seed,
            "explained_variance": self.explained_variance.tolist(),
            "variance_interval": self.variance_interval.tolist(),
            "total_variance": total,
            "variance_kept": min(1.0, float(self.explained_variance_ratio.sum())) if total else 1.0,
            "variance_kept_interval": [min(1.0, float(low)), min(1.0, float(high))],
            "error_bound": self.error_bound,
            "squared_error_at_most": self.certificate.reached,
            "best_squared_error_at_least": self.certificate.best,
            "error_ratio": self.certificate.ratio,
            "projected_error_ratio": self.certificate.projected_ratio,
            "failure_probability": self.sketch.failure,
            "batches": [asdict(batch) for batch in self.batches],
        }

    def __repr__(self) -> str:
        return (
            f"LowRankModel({self.input_dim} -> {self.output_dim}, n_rows={self.n_rows}, "
            f"variance_kept={self.figures()['variance_kept']:.4f}, "
            f"error_ratio<={round_up(self.error_ratio)})"
        )


def from_sketch(
    sketch: Sketch, rank: int, settings: FitSettings, earlier: LowRankModel | None = None
) -> LowRankModel:
    """The model of a sketch. `earlier` is a model of the same rows, whose bounds still hold."""
    sketch = _with_room(sketch, rank)
    values, left = linalg.spectrum(sketch.rows, rank + 1)
    top, found = np.zeros(rank), min(rank, len(values))
    top[:found] = values[:found]
    raw = np.zeros((sketch.rows.shape[1], rank))
    raw[:, :found] = sketch.rows.T @ left[:, :found]

    # Each true eigenvalue lies in [s_i^2, s_i^2 + Delta], and together they exceed the sketch's
    # by the discarded mass.
    delta = sketch.shrinkage + sketch.residual
    tail, scale = float(values[rank:].sum()), max(1, sketch.n_rows - 1)
    reached = sketch.discarded + sketch.cancelled + tail
    best = max(reached - rank * delta - (rank + 2) * sketch.cancelled, tail)
    slack = sketch.rounding + linalg.rounding(float(values.sum()), len(raw))
    interval = np.column_stack([np.maximum(top - slack, 0), top + delta + slack]) / scale
    if earlier is not None and earlier.output_dim == rank:
        best = min(reached, max(best, earlier.certificate.best))
        upper = np.minimum(interval[:, 1], earlier.variance_interval[:, 1])
        interval[:, 1] = np.maximum(upper, top / scale)
    estimate = np.minimum((top + lost_to_shrinking(top, sketch.shrinkage)) / scale, interval[:, 1])

    # An error at the level of rounding, and far below every component, is as good as the best.
    nothing_left = reached <= max(1e-24 * values.sum(), min(3 * sketch.cancelled, 1e-9 * top[-1]))
    ratio = 1.0 if nothing_left else reached / best if best > 0 else None
    certificate = Certificate(reached, best, ratio)
    basis = _signed(linalg.orthonormal(raw))
    return LowRankModel(estimate, interval, basis, sketch, certificate, settings)


def rank_for(sketch: Sketch, share: float) -> int | None:
    """The least rank that is certain to keep `share` of the variance, if the sketch shows one."""
    kept = np.cumsum(linalg.spectrum(sketch.rows, 1)[0])
    total = sketch.discarded + kept.max(initial=0)
    rank = int(np.searchsorted(kept, share * total)) + 1
    return rank if rank <= len(kept) or total == 0 else None


def round_up(ratio: float) -> str:
    """A certified ratio as text, never rounded to its own advantage."""
    return f"{math.ceil(round(ratio * 1e4, 6)) / 1e4:.4f}" if ratio < 1e6 else "inf"


def lost_to_shrinking(top: Array, shrinkage: float) -> Array:
    """An estimate of the mass that shrinking took from each direction.

    One that was kept throughout lost the whole shrinkage. One that barely survives was absent
    for most shrinks and lost far less. The curve between is fitted to images and to noise.
    """
    return np.asarray(-shrinkage * np.expm1(-4.5 * np.sqrt(top / (shrinkage or 1.0))))


def _with_room(sketch: Sketch, rank: int) -> Sketch:
    """The sketch on at least `rank` columns, so that so many components can be orthonormal."""
    if sketch.columns is None or len(sketch.columns) >= rank:
        return sketch
    columns = union(sketch.columns, np.arange(rank))
    rows, mean = (
        spread(part, sketch.columns, columns, sketch.width) for part in (sketch.rows, sketch.mean)
    )
    return replace(sketch, columns=columns, rows=rows, mean=mean)


def _signed(basis: Array) -> Array:
    """Make each column's largest entry positive. Of entries tied to rounding, the first counts."""
    for column in basis.T:
        size = np.abs(column)
        column *= np.sign(column[np.argmax(size >= size.max() * (1 - 1e-9))])
    return basis


def _scores(basis: Array, mean: Array | None, columns: Array | None, rows: Matrix) -> Array:
    source = rows
    if columns is not None:
        require_usable(rows)  # a NaN in a column that is about to go would pass unseen
        rows = rows[:, columns]
    with np.errstate(over="ignore", invalid="ignore"):
        if sparse.issparse(rows):
            out = rows @ basis - (0 if mean is None else mean @ basis)
            return checked_result(out.astype(rows.dtype, copy=False), source)
        local = basis.astype(rows.dtype, copy=False)
        if mean is None:
            return checked_result(rows @ local, source)
        # Subtract first, as a large mean would swamp the product; then add what float32 cut off.
        rounded = mean.astype(rows.dtype)
        out = np.empty((len(rows), basis.shape[1]), rows.dtype)
        for part in slices(len(rows), max(16, 2**17 // len(mean))):
            np.matmul(rows[part] - rounded, local, out=out[part])
        out -= (mean - rounded) @ basis
        return checked_result(out, source)


def _read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view
