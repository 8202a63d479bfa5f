"""The steps of k-means around the clustering of projected rows.

The projected rows are cut into several times k groups. One pass takes each group's mean in the
original space, and those few weighted means are then clustered in memory, from many starts. That
costs little, and is what keeps one unlucky start or a distorted distance out of the result.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jlspark.core import bits, linalg
from jlspark.core.bits import Stream
from jlspark.core.errors import InputError, byte_size, one_of, valid_seed, whole_number
from jlspark.core.limits import MAX_SKETCH_BYTES
from jlspark.core.matrix import (
    Array,
    Matrix,
    columns_in_use,
    dense,
    slices,
    squared_norm,
    squared_norms,
)
from jlspark.core.model import RowMap
from jlspark.projections.choice import METHODS
from jlspark.solvers.kmeans_model import Nearest
from jlspark.solvers.row_sketch import add_sparse

_GROUPS_EACH = 8
_MOST_GROUPS = 1024
_GROUP_BYTES = 2**27
_STARTS = 20


@dataclass(frozen=True)
class KMeansSettings:
    k: int
    dim: int | None = None
    method: str = "auto"
    seed: int = 0
    #: Lloyd steps on the original rows, a pass each.
    refine: int = 0

    def __post_init__(self) -> None:
        whole_number("The number of clusters", self.k)
        if self.dim is not None:
            whole_number("The width to project to", self.dim)
        one_of("method", self.method, METHODS)
        valid_seed(self.seed)
        whole_number("The number of refining passes", self.refine, least=0)

    def groups(self, width: int) -> int:
        """How many groups to cut the projected rows into."""
        if 8 * self.k * width > MAX_SKETCH_BYTES:
            raise InputError(
                f"{self.k:,} centres of {width:,} values take {byte_size(8 * self.k * width)}, and "
                f"the limit is {byte_size(MAX_SKETCH_BYTES)}. Ask for fewer clusters, or narrow "
                "the rows first with `jlspark project`."
            )
        most = min(max(64, _GROUPS_EACH * self.k), _MOST_GROUPS, _GROUP_BYTES // (8 * width))
        return most if most >= 3 * self.k else self.k  # joining a few large groups is too coarse


@dataclass(frozen=True, eq=False)
class Totals:
    """Each cluster's count and sum of rows, and their squared distance to the centres."""

    sizes: Array
    sums: Array
    cost: float

    def __add__(self, other: Totals) -> Totals:
        return Totals(self.sizes + other.sizes, self.sums + other.sums, self.cost + other.cost)

    def means(self, otherwise: Array) -> Array:
        """`otherwise` gives the centres of clusters that are empty."""
        sizes = self.sizes[:, np.newaxis]
        return np.asarray(np.divide(self.sums, sizes, out=np.array(otherwise), where=sizes > 0))


def origin(first_rows: Matrix) -> Array:
    """What to take from every row: an offset whose rounding, in sums, would rival the distances."""
    found, used = np.zeros(first_rows.shape[1]), np.arange(first_rows.shape[1])
    if sparse.issparse(first_rows):
        used, first_rows = columns_in_use(first_rows)
    rows = dense(first_rows).astype(np.float64)
    spread = np.ptp(rows, axis=0).max(initial=0)
    found[used] = np.where(np.abs(rows[0]) > 1e3 * spread, rows[0], 0)
    return found


def totals(
    batches: Iterable[Matrix], centers: Array, width: int, project: RowMap | None = None
) -> Totals:
    """Over some rows. With `project`, `centers` and the cost are in its space, but not the sums."""
    count, nearest = len(centers), Nearest(centers)
    sizes, sums, cost = np.zeros(count, np.int64), np.zeros((count, width)), 0.0
    # For each cluster: its sparse rows, and how many of those store each column.
    sparse_sizes, stored = np.zeros_like(sizes), np.zeros(centers.shape)
    for batch in batches:
        rows = batch.astype(np.float64, copy=False)
        seen: Matrix = project(batch) if project else rows
        labels = nearest(seen)
        members = _members(labels, np.ones(len(labels)), count)
        counts = np.bincount(labels, minlength=count)
        sizes += counts
        if sparse.issparse(rows):
            add_sparse(sums, members @ rows)
        else:
            sums += members @ rows
        # Differences are taken outright, since expanding the square cancels under a large mean.
        if sparse.issparse(seen):
            owners = np.repeat(labels, np.diff(seen.indptr))
            cost += squared_norm(seen.data - centers[owners, seen.indices])
            pattern = sparse.csr_matrix((np.ones(seen.nnz), seen.indices, seen.indptr), seen.shape)
            add_sparse(stored, members @ pattern)
            sparse_sizes += counts
        else:
            for part in slices(len(seen), 2**15 // seen.shape[1]):
                cost += squared_norm(seen[part] - centers[labels[part]])
    if sparse_sizes.any():
        cost += float(np.vdot(sparse_sizes[:, np.newaxis] - stored, centers**2))
    return Totals(sizes, sums, cost)


def join(groups: Totals, k: int, seed: int) -> Array:
    """k centres, each the mean of the rows of some groups."""
    from scipy.spatial.distance import pdist, squareform  # slow to import, for executors

    sizes, sums = groups.sizes[groups.sizes > 0], groups.sums[groups.sizes > 0]
    means = sums / sizes[:, np.newaxis]
    if len(means) < k:
        raise InputError(
            f"The rows fall into only {len(means):,} distinct groups, fewer than the {k:,} "
            f"clusters asked for. Ask for at most {len(means):,}."
        )
    if len(means) == k:
        return np.asarray(means)
    # The same distances, in no more coordinates than there are groups.
    points = np.ascontiguousarray(linalg.compress((means - means.mean(axis=0)).T).T)
    distances = squareform(pdist(points, "sqeuclidean"))  # a Gram matrix would cancel near pairs
    tries = 2 + int(math.log(k))
    raw = bits.words(seed, Stream.CLUSTER_SEEDS, 0, _STARTS * k * tries)
    starts = (_start(distances, sizes, draws) for draws in bits.uniform(raw).reshape(-1, k, tries))
    _, labels = min((_lloyd(points, sizes, start) for start in starts), key=lambda run: run[0])
    members = _members(labels, np.ones(len(labels)), k)
    return np.asarray(members @ sums / (members @ sizes)[:, np.newaxis])


def _start(distances: Array, weights: Array, draws: Array) -> Array:
    """Labels by greedy k-means++: each next centre is the best of a few weighted draws."""
    nearest, chosen = np.full(len(weights), distances.max()), list[int]()
    for uniforms in draws:
        odds = np.maximum(weights * nearest, 1e-300)  # points that coincide can still be drawn
        odds[chosen] = 0
        ladder = np.cumsum(odds)
        candidates = np.searchsorted(ladder, uniforms * ladder[-1])
        outcomes = np.minimum(nearest, distances[candidates])
        best = int((outcomes @ weights).argmin())
        chosen.append(int(candidates[best]))
        nearest = outcomes[best]
    labels: Array = distances[chosen].argmin(axis=0)
    labels[chosen] = np.arange(len(chosen))
    return labels


def _lloyd(points: Array, weights: Array, labels: Array) -> tuple[float, Array]:
    """The cost and labels after weighted Lloyd steps, none of which may empty a cluster."""
    k, moved = int(labels.max()) + 1, labels
    for _ in range(100):
        labels = moved
        centers = _members(labels, weights, k) @ points / np.bincount(labels, weights)[:, None]
        moved = Nearest(centers)(points)
        if np.array_equal(moved, labels) or len(np.unique(moved)) < k:
            break
    return float(weights @ squared_norms(points - centers[labels])), labels


def _members(labels: Array, weights: Array, count: int) -> Matrix:
    """Multiplying by this adds up the weighted rows of each cluster."""
    return sparse.csr_matrix((weights, (labels, np.arange(len(labels)))), (count, len(labels)))
