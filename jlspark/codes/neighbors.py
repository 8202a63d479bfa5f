"""Searching stored rows: one fold for each block of queries, and another to rerank."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.codes import nearest
from jlspark.codes.metrics import Space, metric_named, prepared
from jlspark.codes.nearest import Found, Nearest
from jlspark.core.blocks import stack
from jlspark.core.counts import Counts
from jlspark.core.errors import InputError, whole_number
from jlspark.core.matrix import Array, Matrix, dense, slices
from jlspark.core.table import Batch, Table

#: A block of queries, with the pairs found for it, takes about this much of a worker's memory.
BLOCK_BYTES = 2**27
_BYTES_A_VALUE, _BYTES_A_PAIR = 24, 160
#: Stored rows become points so many at a time.
_ROWS = 2048


@dataclass(frozen=True)
class SearchSettings:
    k: int = 10
    #: When reranking, the candidates that a query keeps from the codes.
    shortlist: int | None = None
    metric: str | None = None

    def __post_init__(self) -> None:
        whole_number("k", self.k, most=2**31 - 1)
        if self.shortlist is not None:
            whole_number("The shortlist, which must hold k rows,", self.shortlist, least=self.k)
        if self.metric is not None:
            metric_named(self.metric)

    def depth(self, reranks: bool) -> int:
        """How many rows the first pass finds for a query."""
        if self.shortlist is not None and not reranks:
            raise InputError(
                "A shortlist is for reranking. Give the original vectors too, with --rerank "
                "(rerank= in Python), or leave it out."
            )
        return self.shortlist or (10 * self.k if reranks else self.k)


@dataclass(frozen=True)
class Named:
    """A table, and the columns that name its rows."""

    table: Table
    ids: Sequence[str]


def blocks(queries: Matrix, depth: int) -> Iterator[slice]:
    values = queries.size // max(1, queries.shape[0])
    size = BLOCK_BYTES // (_BYTES_A_VALUE * values + _BYTES_A_PAIR * depth)
    return slices(queries.shape[0], size)


def collect(queries: Named) -> tuple[Matrix, list[pa.Array], Counts]:
    """Every good row, in the table's order, and its ids."""

    def joined(*batches: Batch) -> Batch:
        rows, *ids = zip(*batches, strict=True)
        return (stack(list(rows)), *map(pa.concat_arrays, ids))

    def summarise(_: int, batches: Iterator[Batch]) -> Batch | None:
        return joined(*every) if (every := list(batches)) else None

    (rows, *ids), counts = queries.table.fold(summarise, joined, carry=queries.ids)
    return rows, ids, counts


def scan(batches: Iterator[Batch], space: Space, points: Matrix, k: int) -> Found | None:
    """The nearest to some queries' points, in batches of stored rows and their ids."""
    search, is_empty = Nearest(points, k, space.metric), True
    for rows, *ids in batches:
        for part in slices(rows.shape[0], _ROWS):
            search.add(space.of_stored(rows[part]), [column[part] for column in ids])
            is_empty = False
    return None if is_empty else search.result()


def search(stored: Named, space: Space, queries: Matrix, k: int) -> tuple[Found, Counts]:
    points = space.of_queries(queries)
    return stored.table.fold(
        lambda _, batches: scan(batches, space, points, k), nearest.merge, carry=stored.ids
    )


def rerank(originals: Named, metric: str, queries: Matrix, shortlist: Found, k: int) -> Found:
    """The best `k` of each query's shortlist, by exact scores against the rows of the same ids."""
    numbers: dict[tuple[object, ...], int] = {}
    owners = np.array([numbers.setdefault(key, len(numbers)) for key in _keys(shortlist.ids)])
    #: A line for each distinct id, which lists the pairs that it is in.
    pairs = sparse.csr_matrix((np.ones(len(owners), bool), (owners, np.arange(len(owners)))))
    asking, count = shortlist.queries, len(owners)

    def summarise(_: int, batches: Iterator[Batch]) -> list[tuple[Array, Array]]:
        scored = []
        for rows, *ids in batches:
            own = np.array([numbers.get(key, -1) for key in _keys(ids)])
            if len(listed := np.flatnonzero(own >= 0)):
                row, pair = pairs[own[listed]].nonzero()
                scores = exact_scores(queries, rows[listed], asking[pair], row, metric)
                scored.append((pair, scores))
        return scored

    join: Callable[..., list[tuple[Array, Array]]] = list.__add__
    scored, _ = originals.table.fold(summarise, join, carry=originals.ids)
    scores, times = np.empty(count), np.zeros(count, np.int64)
    for pair, own in scored:
        scores[pair] = own
        np.add.at(times, pair, 1)
    if len(wrong := np.flatnonzero(times != 1)):
        key = next(_keys([column[wrong[0] : wrong[0] + 1] for column in shortlist.ids]))
        named = ", ".join(f"{n} = {v!r}" for n, v in zip(originals.ids, key, strict=True))
        raise InputError(
            f"The vectors to rerank by have {times[wrong[0]] or 'no'} good rows with {named}, "
            "where one is needed. Give the rows that were encoded, and --id-cols that tell "
            "them apart."
        )
    return Found.best(k, shortlist.queries, scores, shortlist.ids)


def exact_scores(queries: Matrix, rows: Matrix, left: Array, right: Array, metric: str) -> Array:
    """Of `queries[left[i]]` and `rows[right[i]]`, as `Space.of_vectors` would score them."""
    used, left = np.unique(left, return_inverse=True)
    rows = sparse.csr_matrix(rows) if sparse.issparse(queries) else dense(rows)
    first, second = prepared(queries[used], metric), prepared(rows, metric)
    return nearest.pair_scores(first, second, left, right, metric == "inner_product")


def _keys(ids: Sequence[pa.Array]) -> Iterator[tuple[object, ...]]:
    return zip(*(column.to_pylist() for column in ids), strict=True)
