"""Measuring what a projection does to squared distances, on a uniform sample of rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jlspark.core.matrix import Array, Matrix, columns_in_use, dense

_SAMPLE_ROWS = 200
_SAMPLE_VALUES = 3 * 2**17


@dataclass(frozen=True)
class Distortion:
    """The ratios ||Sx - Sy||^2 / ||x - y||^2 over all pairs of distinct sampled rows."""

    n_rows: int
    n_pairs: int
    #: Quantiles of |ratio - 1|.
    median: float
    p90: float
    p99: float
    max: float
    #: A histogram of the ratios.
    edges: list[float]
    counts: list[int]


def sample_size(values_a_row: float) -> int:
    return int(np.clip(_SAMPLE_VALUES / max(1, values_a_row), 32, _SAMPLE_ROWS))


def measure(rows: Matrix, projected: Array) -> Distortion | None:
    """None when the sample has no two distinct rows."""
    if sparse.issparse(rows):
        rows = columns_in_use(rows)[1]
    before, after = squared_distances(rows), squared_distances(projected)
    ratios = after[before > 0] / before[before > 0]
    if len(ratios) == 0:
        return None
    median, p90, p99, worst = np.quantile(np.abs(ratios - 1), [0.5, 0.9, 0.99, 1]).tolist()
    reach = max(worst, 1e-6) * 1.001
    counts, edges = np.histogram(ratios, 40, (max(0, 1 - reach), 1 + reach))
    return Distortion(
        rows.shape[0], len(ratios), median, p90, p99, worst, edges.tolist(), counts.tolist()
    )


def squared_distances(rows: Matrix) -> Array:
    """By the Gram matrix, except for pairs so close that it would cancel."""
    rows = rows.astype(np.float64)
    gram = dense(rows @ rows.T)
    first, second = np.triu_indices(len(gram), 1)
    norms = gram.diagonal()[first] + gram.diagonal()[second]
    distances: Array = norms - 2 * gram[first, second]
    close = distances < 1e-9 * norms
    for row in np.unique(first[close]):
        pairs = np.flatnonzero(close & (first == row))
        gaps = rows[second[pairs]] - rows[np.full(len(pairs), row)]
        squares = gaps.multiply(gaps) if sparse.issparse(gaps) else gaps * gaps
        distances[pairs] = np.asarray(squares.sum(axis=1)).ravel()
    return distances
