"""A further pass: from scores Y of the rows A, the sketch B = Q^T A, where Q spans Y.

With Y = A V for an earlier sketch's directions V, this is one step of subspace iteration with
Rayleigh-Ritz. With Y from projected rows, it lifts their directions to the original space.
Whatever Y is, A^T A - B^T B is positive semidefinite, so B is itself a sketch that can be merged.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from jlspark.core import linalg
from jlspark.core.blocks import Centred, WeightedBlocks, gather, spread, union
from jlspark.core.matrix import Array, Matrix, slices, squared_norm
from jlspark.core.table import Tap
from jlspark.pca import summaries
from jlspark.pca.preparation import Preparation
from jlspark.pca.sketch import Sketch
from jlspark.projections.base import Projection

Scorer = Callable[[Matrix, Array | None, Centred], tuple[Array, Array]]
"""From a block, its weights and its centred rows, to its centred scores and their mean."""


@dataclass(eq=False)
class Moments:
    """Sums over rows, each about the mean of those rows."""

    width: int
    columns: Array | None
    n_rows: int
    weight: float
    mean: Array
    score_mean: Array
    squares: Array  # the diagonal of A^T A
    gram: Array  # Y^T Y
    cross: Array  # Y^T A

    @property
    def total(self) -> float:
        return float(self.squares.sum())

    @property
    def rounding(self) -> float:
        return linalg.rounding(self.total, self.n_rows)


def directions(sketch: Sketch, least: int = 1) -> Array:
    """Orthonormal columns that span the sketch's rows, strongest first, on its columns."""
    return summaries.spectrum(sketch, max(least, min(sketch.rows.shape))).directions


def can_see_past_rounding(sketch: Sketch) -> bool:
    """Whether a pass could measure what the sketch leaves, which is a difference of two sums."""
    return sketch.discarded > 1e4 * linalg.rounding(sketch.total, sketch.n_rows)


def along(basis: Array, columns: Array | None) -> Scorer:
    """Score rows along `basis`, whose rows stand for `columns`."""

    def score(block: Matrix, _: Array | None, data: Centred) -> tuple[Array, Array]:
        local = gather(basis, columns, data.columns, block.shape[1], 0.0)
        return data.times(local), data.mean @ local

    return score


def through(projection: Projection, basis: Array, center: bool, probes: Projection) -> Scorer:
    """Score rows by projecting them, then along `basis`. Their images under `probes` follow."""

    def score(block: Matrix, weights: Array | None, data: Centred) -> tuple[Array, Array]:
        parts = slices(data.n_rows, 2**22 // projection.output_dim)
        scores = np.vstack([projection.transform(block[part]) @ basis for part in parts])
        images = probes.apply(block.astype(np.float64, copy=False))
        centred = Centred(np.hstack([scores, images]), center, weights)
        return centred.rows, centred.mean

    return score


def tap(score: Scorer, like: Sketch, count: int, preparation: Preparation) -> Tap[Moments]:
    """The pass that sums the moments of `count` scores, on rows of which `like` is a sketch."""
    start = partial(_Collector, score, count, like.center, preparation)
    return Tap(start, merge, size=8 * count * len(like.mean))


class _Collector:
    def __init__(
        self, score: Scorer, count: int, center: bool, preparation: Preparation, _number: int
    ) -> None:
        self._score, self._count, self._center = score, count, center
        self._preparation = preparation
        self._queues: dict[bool, WeightedBlocks] = {}
        self._sums: Moments | None = None

    def update(self, *matrices: Matrix) -> None:
        for rows, weights in self._preparation.of_batch(*matrices):
            thin, count = sparse.issparse(rows), self._count
            most = 2**24 // count if thin else max(2 * count, min(2**20 // rows.shape[1], 2**14))
            for block in self._queues.setdefault(thin, WeightedBlocks(most)).add(rows, weights):
                self._add(*block)

    def result(self) -> Moments | None:
        for queue in self._queues.values():
            for block in queue.rest():
                self._add(*block)
        return self._sums

    def _add(self, block: Matrix, weights: Array | None) -> None:
        data = Centred(block, self._center, weights)
        scores, score_mean = self._score(block, weights, data)
        own = Moments(
            width=block.shape[1],
            columns=data.columns,
            n_rows=data.n_rows,
            weight=data.weight,
            mean=data.mean,
            score_mean=score_mean,
            squares=data.squares,
            gram=scores.T @ scores,
            cross=np.ascontiguousarray(data.transposed_times(scores).T),
        )
        self._sums = own if self._sums is None else merge(self._sums, own)


def merge(first: Moments, second: Moments) -> Moments:
    """The moments of both. `first` is used up."""
    width, total = first.width, first.weight + second.weight
    columns = union(first.columns, second.columns)
    (mean, squares, cross), (other_mean, other_squares, other_cross) = (
        [spread(part, one.columns, columns, width) for part in (one.mean, one.squares, one.cross)]
        for one in (first, second)
    )
    gap, score_gap = other_mean - mean, second.score_mean - first.score_mean
    share = second.weight / total
    between = first.weight * share
    cross = np.require(cross, requirements="W")
    cross += other_cross
    for row, factor in zip(cross, between * score_gap, strict=True):
        row += factor * gap
    return Moments(
        width=width,
        columns=columns,
        n_rows=first.n_rows + second.n_rows,
        weight=total,
        mean=mean + share * gap,
        score_mean=first.score_mean + share * score_gap,
        squares=squares + other_squares + between * gap**2,
        gram=first.gram + second.gram + between * np.outer(score_gap, score_gap),
        cross=cross,
    )


def whitening(gram: Array) -> tuple[Array, float, bool]:
    """W such that Y W^T is orthonormal, how much it magnifies rounding, and if it spans all Y."""
    norms = np.sqrt(gram.diagonal())
    # Scores at the level of rounding carry no direction, and dividing by them would invent one.
    live = norms > 1e-12 * norms.max(initial=0)
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=live)
    vectors, values, _ = linalg.svd(gram * np.outer(scale, scale))
    kept = values > 1e-6
    matrix = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    return matrix, 1 / float(values[kept].min(initial=1)), bool(kept.sum() == live.sum())


def to_sketch(sums: Moments, count: int, like: Sketch, *, refines: bool) -> Sketch:
    """B = (Y^T Y)^(-1/2) Y^T A, for the first `count` scores.

    If it `refines` `like`, whose directions made Y, then what B misses is the Schur complement of
    A^T A on them, which is no larger than what `like` missed. Otherwise only its trace is known.
    """
    matrix, magnified, whole = whitening(sums.gram[:count, :count])
    rows = matrix @ sums.cross[:count]
    discarded, allowance = max(0.0, sums.total - squared_norm(rows)), sums.rounding * magnified
    inherits = refines and whole and like.error_bound < discarded
    return Sketch(
        width=sums.width,
        size=like.size,
        center=like.center,
        columns=sums.columns,
        rows=rows,
        mean=sums.mean,
        squares=sums.squares,
        n_rows=like.n_rows,
        weight=sums.weight,
        residual=like.shrinkage + like.residual if inherits else discarded,
        rounding=allowance + inherits * like.rounding,
        discarded=discarded,
        cancelled=allowance,
        failure=inherits * like.failure,
    )
