"""A further pass: from scores Y of the rows A, the sketch B = Q^T A, where Q spans Y.

With Y = A V^T for an earlier sketch's directions V, this is one step of subspace iteration with
Rayleigh-Ritz. With Y from projected rows, it lifts their directions to the original space.
Whatever Y is, A^T A - B^T B is positive semidefinite, so B is itself a sketch that can be merged.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import chain

import numpy as np
from scipy import sparse

from jlspark.core import linalg
from jlspark.core.blocks import Blocks, Centred, spread, union
from jlspark.core.matrix import Array, Matrix, squared_norm
from jlspark.pca.sketch import Sketch
from jlspark.projections.operators import Projection

Scorer = Callable[[Matrix, Centred], tuple[Array, Array]]
"""From a block, raw and centred, to its centred scores and their mean."""


@dataclass(eq=False)
class Moments:
    """Sums over rows, each about the mean of those rows."""

    width: int
    columns: Array | None
    n_rows: int
    mean: Array
    score_mean: Array
    total: float  # ||A||_F^2
    gram: Array  # Y^T Y
    cross: Array  # Y^T A


def directions(sketch: Sketch) -> Array:
    """The sketch's right singular vectors as columns, on the sketch's columns."""
    count = min(sketch.rows.shape)
    if count == 0:  # a shrink among equal directions keeps none, so any will do
        return np.eye(sketch.rows.shape[1], min(sketch.size, sketch.rows.shape[1]))
    _, left = linalg.spectrum(sketch.rows, count)
    return linalg.orthonormal(sketch.rows.T @ left[:, :count])


def along(basis: Array, columns: Array | None) -> Scorer:
    """Score rows along `basis`, whose rows stand for `columns`."""

    def score(_: Matrix, data: Centred) -> tuple[Array, Array]:
        local = basis
        if columns is not None:
            wanted = np.arange(len(data.mean)) if data.columns is None else data.columns
            places = np.minimum(np.searchsorted(columns, wanted), len(columns) - 1)
            local = basis[places]
            local[columns[places] != wanted] = 0
        elif data.columns is not None:
            local = basis[data.columns]
        return data.times(local), data.mean @ local

    return score


def through(projection: Projection, basis: Array) -> Scorer:
    """Score rows by projecting them, then along `basis` in the projected space."""

    def score(block: Matrix, data: Centred) -> tuple[Array, Array]:
        step = max(1, 2**22 // projection.output_dim)
        starts = range(0, data.n_rows, step)
        return np.vstack([projection.transform(block[i : i + step]) @ basis for i in starts]), zero

    zero = np.zeros(basis.shape[1])
    return score


def moments(matrices: Iterable[Matrix], score: Scorer, size: int, center: bool) -> Moments | None:
    """The moments of one partition, or None if it has no rows."""

    def of_block(block: Matrix) -> Moments:
        data = Centred(block, center)
        scores, score_mean = score(block, data)
        if center:
            shift = scores.mean(axis=0)
            scores, score_mean = scores - shift, score_mean + shift
        cross = np.ascontiguousarray(data.transposed_times(scores).T)
        return Moments(
            *(block.shape[1], data.columns, data.n_rows, data.mean, score_mean),
            *(data.total, scores.T @ scores, cross),
        )

    def blocks() -> Iterable[Matrix]:
        queues: dict[bool, Blocks] = {}
        for matrix in matrices:
            thin = sparse.issparse(matrix)
            rows = 2**24 // size if thin else max(2 * size, min(2**21 // matrix.shape[1], 2**14))
            yield from queues.setdefault(thin, Blocks(rows)).add(matrix)
        yield from chain.from_iterable(queue.rest() for queue in queues.values())

    parts = map(of_block, blocks())
    first = next(parts, None)
    return None if first is None else reduce(merge, parts, first)


def merge(first: Moments, second: Moments) -> Moments:
    """The moments of both. `first` is used up."""
    width, count = first.width, first.n_rows + second.n_rows
    columns = union(first.columns, second.columns)
    mean = spread(first.mean, first.columns, columns, width)
    gap = spread(second.mean, second.columns, columns, width) - mean
    score_gap = second.score_mean - first.score_mean
    weight, share = first.n_rows * second.n_rows / count, second.n_rows / count
    cross = np.require(spread(first.cross, first.columns, columns, width), requirements="W")
    cross += spread(second.cross, second.columns, columns, width)
    for row, factor in zip(cross, weight * score_gap, strict=True):
        row += factor * gap
    return Moments(
        *(width, columns, count, mean + share * gap, first.score_mean + share * score_gap),
        first.total + second.total + weight * squared_norm(gap),
        first.gram + second.gram + weight * np.outer(score_gap, score_gap),
        cross,
    )


def to_sketch(sums: Moments, size: int, center: bool, earlier: Sketch | None) -> Sketch:
    """B = (Y^T Y)^(-1/2) Y^T A. `earlier` is the sketch of A whose directions made Y, if any.

    What B misses is the Schur complement of A^T A on those directions, which is no larger than
    what `earlier` missed. Without `earlier`, only its trace is known.
    """
    norms = np.sqrt(sums.gram.diagonal())
    # Scores at the level of rounding carry no direction, and dividing by them would invent one.
    live = norms > 1e-12 * norms.max(initial=0)
    scale = np.divide(1, norms, out=np.zeros_like(norms), where=live)
    vectors, values, _ = linalg.svd(sums.gram * np.outer(scale, scale))
    kept = values > 1e-6
    rows = ((vectors[:, kept] / np.sqrt(values[kept])).T * scale) @ sums.cross
    discarded = max(0.0, sums.total - squared_norm(rows))
    allowance = linalg.rounding(sums.total, sums.n_rows) / values[kept].min(initial=1)
    residual, failure, inherited = discarded, 0.0, 0.0
    if earlier is not None and kept.sum() == live.sum() and earlier.error_bound < discarded:
        residual, failure = earlier.shrinkage + earlier.residual, earlier.failure
        inherited = earlier.rounding
    return Sketch(
        *(sums.width, size, center, sums.columns, rows, sums.mean, sums.n_rows),
        residual=residual,
        rounding=allowance + inherited,
        discarded=discarded,
        cancelled=allowance,
        failure=failure,
    )
