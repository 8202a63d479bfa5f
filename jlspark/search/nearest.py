"""The k nearest rows to some queries, as a summary that merges.

A matrix product rules out most pairs. Its rounding depends on where a row lies in its batch, so
it never decides an order: each pair that it cannot rule out is scored again on its own, in
float64. Equal rows thus tie exactly, and ties go to the smaller id, whatever the partitions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.core.batches import grouped
from jlspark.core.matrix import Array, Matrix, dense, slices, squared_norms

#: One product takes so many rows and queries, so that its result stays in the cache.
_BLOCK_ROWS, _BLOCK_QUERIES = 2048, 512
#: Pairs are scored this many values at a time, for the same reason.
_PAIR_VALUES = 2**16
#: So many pairs may wait to be scored. The longer they wait, the more of them are ruled out.
_PENDING_PAIRS = 2**21
#: A query is in a crowd if rounding leaves it over so many times k candidates.
_CROWD = 4
#: Squared lengths between these are safe in float32.
_FLOAT32_SAFE = (1e-25, 1e30)
#: The median of so many points is near enough to the middle of them all.
_ORIGIN_POINTS = 64
#: float32 holds the median well enough within this many times the points' spread of zero.
_MAX_OFFSET = 1e3

#: From the numbers of some queries, and of as many points, to a value for each such pair.
PairLabel = Callable[[Array, Array], Array]
#: Each is some queries, by rising number, and a run of points to compare them with.
Tiles = Iterable[tuple[Array, range]]


@dataclass(frozen=True)
class Candidates:
    """Pairs of a query and a row, in order of query, score and id. A query has at most k."""

    k: int
    #: Each pair's query, by number.
    queries: Array
    scores: Array
    #: The columns that identify each pair's row.
    ids: list[pa.Array]

    @classmethod
    def best(cls, k: int, queries: Array, scores: Array, ids: Sequence[pa.Array]) -> Candidates:
        import pyarrow.compute as pc

        names = [str(position) for position in range(2 + len(ids))]
        pairs = pa.RecordBatch.from_arrays([pa.array(queries), pa.array(scores), *ids], names)
        order = pc.sort_indices(pairs, [(name, "ascending") for name in names]).to_numpy()
        order = order[_ranks_within_query(queries[order]) < k]
        return cls(k, queries[order], scores[order], take(pairs.columns[2:], order))

    def take(self, pairs: Array) -> Candidates:
        return Candidates(self.k, self.queries[pairs], self.scores[pairs], take(self.ids, pairs))

    @property
    def ranks(self) -> Array:
        """Each pair's rank among the pairs of its query, from 0."""
        return _ranks_within_query(self.queries)

    def as_matrices(self, count: int) -> tuple[Array, Array]:
        """Return the first id column and the scores, each of shape (`count` queries, k)."""
        return self.ids[0].to_numpy().reshape(count, -1).copy(), self.scores.reshape(count, -1)


def merge(*parts: Candidates) -> Candidates:
    """Return the best of all these pairs, which need not be in order."""
    queries = np.concatenate([part.queries for part in parts])
    scores = np.concatenate([part.scores for part in parts])
    ids = zip(*(part.ids for part in parts), strict=True)
    return Candidates.best(parts[0].k, queries, scores, list(map(pa.concat_arrays, ids)))


def without_self(ids: Array, query_ids: Array) -> tuple[Array, Array]:
    """Return an index that drops each query's own id from its list, or else the last id."""
    is_self = ids == query_ids[:, np.newaxis]
    is_self[:, -1] = True
    positions = np.arange(ids.shape[1] - 1)
    dropped = is_self.argmax(axis=1)[:, np.newaxis]
    return np.arange(len(ids))[:, np.newaxis], positions + (positions >= dropped)


class ShiftedPoints:
    """Points, and the same less an origin in their midst, so that no offset swamps a product."""

    def __init__(self, points: Matrix, origin: Array | None) -> None:
        self.points, self.origin = points, origin
        self._shifted: dict[Any, tuple[Matrix, Array]] = {}
        self.suits_float32 = False
        if not sparse.issparse(points):
            least, most = _FLOAT32_SAFE
            self.suits_float32 = least < self.shifted(np.float32)[1].max() < most

    @classmethod
    def of(cls, points: Matrix, metric: str) -> ShiftedPoints:
        shifts = metric != "inner_product" and not sparse.issparse(points)
        return cls(points, _origin(points) if shifts else None)

    def shifted(self, dtype: Any) -> tuple[Matrix, Array]:
        """Return the points less the origin, and their squared lengths."""
        if dtype not in self._shifted:
            with np.errstate(over="ignore", invalid="ignore"):
                rows = self.points if dtype is np.float32 else self.points.astype(dtype)
                rows = rows if self.origin is None else rows - self.origin
                rows = rows.astype(dtype, copy=False)
                quickly = dtype is np.float32
                squares = np.einsum("ij,ij->i", rows, rows) if quickly else squared_norms(rows)
            self._shifted[dtype] = rows, squares.astype(np.float64)
        return self._shifted[dtype]


class NeighborCollector:
    """Keeps each query's k nearest as points arrive. Both come from a `SearchSpace`."""

    def __init__(
        self, queries: Matrix | ShiftedPoints, k: int, metric: str, max_score: float = np.inf
    ) -> None:
        is_shifted = isinstance(queries, ShiftedPoints)
        self._queries = queries if is_shifted else ShiftedPoints.of(queries, metric)
        self._k, self._metric = k, metric
        #: No pair that scores above its query's limit can be among the best.
        self._limits = np.full(self._queries.points.shape[0], max_score)
        self.best: Candidates | None = None

    def add(self, points: Matrix, ids: Sequence[pa.Array], label: PairLabel | None = None) -> None:
        """Offer points. With `label`, each kept pair gets its value as one more id column."""
        for part in slices(points.shape[0], _BLOCK_ROWS):
            block = in_format_of(self._queries.points, points[part])
            tiles = [(np.arange(len(self._limits)), range(block.shape[0]))]
            for new in self._scored(ShiftedPoints(block, self._queries.origin), tiles):
                queries, scores, rows, labels = new.queries, new.scores, new.ids[0] + part.start, []
                if label is not None:  # label only each query's best pairs, since many can tie
                    new = Candidates.best(self._k, queries, scores, [*take(ids, rows), rows])
                    queries, scores, rows = new.queries, new.scores, new.ids[-1].to_numpy()
                    labels = [pa.array(label(queries, rows))]
                self._keep(Candidates(self._k, queries, scores, [*take(ids, rows), *labels]))

    def add_tiles(self, points: ShiftedPoints, ids: Sequence[pa.Array], tiles: Tiles) -> None:
        """Offer points with the queries' origin, each only to some queries, and once at most."""
        for new in self._scored(points, tiles):
            self._keep(replace(new, ids=take(ids, new.ids[0])))

    def result(self) -> Candidates:
        assert self.best is not None, "no point was added"
        return self.best

    def _keep(self, new: Candidates) -> None:
        if self.best is not None and not len(new.scores):
            return
        self.best = merge(new) if self.best is None else merge(self.best, new)
        last = self.best.ranks == self._k - 1
        self._limits[self.best.queries[last]] = self.best.scores[last]

    def _scored(self, points: ShiftedPoints, tiles: Tiles) -> Iterator[Candidates]:
        """Yield, at least once, pairs within the limits. Their one id is the point's number."""
        for queries, rows in self._candidates(points, tiles):
            scores = pair_scores(self._queries.points, points.points, queries, rows, self._metric)
            kept = scores <= self._limits[queries]
            yield Candidates(self._k, queries[kept], scores[kept], [rows[kept]])

    def _candidates(
        self, points: ShiftedPoints, tiles: Tiles, may_zoom: bool = True
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the query and point numbers of every pair that may be among the best."""
        dtype = np.float32 if points.suits_float32 and self._queries.suits_float32 else np.float64
        left, query_squares = self._queries.shifted(dtype)
        right, squares = points.shifted(dtype)
        # A score is this factor times the pair's product, plus this weight of their squares.
        factor, weight = (-1, 0.0) if self._metric == "inner_product" else (-2, 1.0)
        # Rounding moves a pair's score by at most `slack` times their squared lengths.
        slack = (right.shape[1] + 8) * float(np.finfo(dtype).eps)
        # Below, a score is less its query's term, and divided by the factor's size.
        weight, slack, k = (weight - slack) / -factor, slack / -factor, self._k
        terms, errors = (weight * squares).astype(dtype), 2 * slack * squares
        limits = self._limits / -factor - weight * query_squares
        pending, size = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))], 0

        def survivors() -> tuple[Array, Array]:
            queries, rows, lower = map(np.concatenate, zip(*pending, strict=True))
            del pending[1:]
            upper = lower + errors[rows] + 2 * slack * query_squares[queries]
            np.minimum.at(limits, *_kth_of_each(queries, upper, k))
            kept = lower <= limits[queries]
            return queries[kept], rows[kept]

        for queries, rows in _cut(tiles):
            run = slice(queries[0], queries[-1] + 1)  # which needs no copy
            lower = dense(
                left[run if run.stop - run.start == len(queries) else queries] @ right[rows].T
            )
            np.subtract(terms[rows], lower, out=lower)
            is_candidate = lower <= _rounded_up(limits[queries], dtype)
            if np.count_nonzero(is_candidate) > 2 * k * len(queries):
                upper = lower + errors[rows].astype(dtype)
                upper.partition(k - 1, axis=1)
                kth_upper = upper[:, k - 1] + 2 * slack * query_squares[queries]
                limits[queries] = np.minimum(limits[queries], kth_upper)
                np.less_equal(lower, _rounded_up(limits[queries], dtype), out=is_candidate)
                if may_zoom and np.count_nonzero(is_candidate) > _CROWD * k * len(queries):
                    self._zoom(queries, points.points[rows], is_candidate)
            at = np.flatnonzero(is_candidate)
            first, second = np.divmod(at, lower.shape[1])
            pending.append((queries[first], second + rows.start, lower.ravel()[at]))
            if (size := size + len(at)) > _PENDING_PAIRS:
                yield survivors()
                size = 0
        yield survivors()

    def _zoom(self, queries: Array, points: Matrix, is_candidate: Array) -> None:
        """Rule out more pairs in each tight group, from an origin inside it.

        From further off, rounding hides their distances, and every pair would be scored.
        """
        if self._queries.origin is None:
            return
        crowded = np.flatnonzero(np.count_nonzero(is_candidate, axis=1) > _CROWD * self._k)
        for first, members in grouped(is_candidate[crowded].argmax(axis=1)):
            some, origin = crowded[members], points[first]
            if len(some) < _CROWD:  # which cost less to score than to shift
                continue
            near = np.flatnonzero(is_candidate[some].any(axis=0))
            group = ShiftedPoints(self._queries.points[queries[some]], origin.astype(np.float64))
            closer = NeighborCollector(group, self._k, self._metric)
            closer._limits, is_candidate[some] = self._limits[queries[some]], False
            tiles = [(np.arange(len(some)), range(len(near)))]
            for left, right in closer._candidates(
                ShiftedPoints(points[near], group.origin), tiles, False
            ):
                is_candidate[some[left], near[right]] = True


def _cut(tiles: Tiles) -> Iterator[tuple[Array, slice]]:
    for queries, rows in tiles:
        for start in rows[::_BLOCK_ROWS]:
            part = slice(start, min(start + _BLOCK_ROWS, rows.stop))
            yield from ((queries[some], part) for some in slices(len(queries), _BLOCK_QUERIES))


def _kth_of_each(queries: Array, values: Array, k: int) -> tuple[Array, Array]:
    """Return the queries that have `k` values or more, and the kth smallest of each."""
    order = np.argsort(values)
    narrow = queries[order].astype(np.min_scalar_type(queries.max(initial=0)))  # to sort by radix
    order = order[np.argsort(narrow, kind="stable")]
    order = order[_ranks_within_query(queries[order]) == k - 1]
    return queries[order], values[order]


def in_format_of(queries: Matrix, points: Matrix) -> Matrix:
    """Make the points sparse if the queries are, and else dense."""
    return sparse.csr_matrix(points) if sparse.issparse(queries) else dense(points)


def pair_scores(queries: Matrix, points: Matrix, left: Array, right: Array, metric: str) -> Array:
    """Score each `queries[left[i]]` against `points[right[i]]`, independently of other pairs."""
    is_sparse, scores = sparse.issparse(queries), np.empty(len(left))
    for part in slices(len(left), _PAIR_VALUES // (16 if is_sparse else queries.shape[1])):
        first, second = queries[left[part]].astype(np.float64, copy=False), points[right[part]]
        if metric != "inner_product":
            first -= second
            second = first
        terms = first.multiply(second) if is_sparse else np.multiply(first, second, out=first)
        scores[part] = np.asarray(terms.sum(axis=1)).ravel()
    return 0.0 - scores if metric == "inner_product" else scores


def take(columns: Sequence[pa.Array], rows: Array) -> list[pa.Array]:
    return [column.take(rows) for column in columns]


def _origin(points: Array) -> Array:
    """Return the points' median, which outliers do not move.

    It is in float32 if that holds it, so that float32 points stay so.
    """
    sample = points[:: max(1, len(points) // _ORIGIN_POINTS)]
    median: Array = np.median(sample.astype(np.float64), axis=0)
    spread = np.median(squared_norms(sample - median))
    is_near = points.dtype == np.float32 or median @ median < _MAX_OFFSET**2 * spread
    return median.astype(np.float32) if is_near and median @ median < _FLOAT32_SAFE[1] else median


def _rounded_up(limits: Array, dtype: Any) -> Array:
    with np.errstate(over="ignore"):
        return np.asarray(np.nextafter(limits.astype(dtype), dtype(np.inf)))[:, np.newaxis]


def _ranks_within_query(queries: Array) -> Array:
    counts = np.bincount(queries)
    return np.asarray(np.arange(len(queries)) - np.repeat(np.cumsum(counts) - counts, counts))
