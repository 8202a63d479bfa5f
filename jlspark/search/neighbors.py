"""What a search asks for, and the search for a few queries: one fold for each block of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from jlspark.core import batches
from jlspark.core.errors import InputError, whole_number
from jlspark.core.hashing import hash_rows
from jlspark.core.matrix import Array, Matrix, slices, values_per_row
from jlspark.core.table import Batch, Table
from jlspark.search import nearest
from jlspark.search.metrics import SearchSpace
from jlspark.search.nearest import Candidates, NeighborCollector

#: A block of queries, with the pairs found for it, takes about this much of a worker's memory.
BLOCK_BYTES = 2**27
_BYTES_PER_VALUE, _BYTES_PER_PAIR = 24, 160
#: Stored rows become points so many at a time.
_CHUNK_ROWS = 2048
#: Without a k, a query may have so many rows within the distance.
MAX_PAIRS = 1000


@dataclass(frozen=True)
class SearchSettings:
    k: int = 10
    #: When reranking, the candidates that a query keeps from the codes.
    shortlist: int | None = None

    def __post_init__(self) -> None:
        whole_number("k", self.k, most=2**31 - 1)
        if self.shortlist is not None:
            whole_number("The shortlist, which must hold k rows,", self.shortlist, least=self.k)

    def depth(self, reranks: bool) -> int:
        """Return how many rows the first pass finds for a query."""
        if self.shortlist is not None and not reranks:
            raise InputError(
                "A shortlist is for reranking. Give the original vectors too, with --rerank "
                "(rerank= in Python), or leave it out."
            )
        return self.shortlist or (10 * self.k if reranks else self.k)


@dataclass(frozen=True)
class Wanted:
    """Which pairs a search gives for each query."""

    #: None for all that are within `max_score`.
    k: int | None
    max_score: float = np.inf
    #: Whether the queries are the stored rows, and each is left out of its own list.
    is_self_join: bool = False

    @property
    def depth(self) -> int:
        """How many rows to look for, with the query itself, and one to show a limit passed."""
        return (self.k or MAX_PAIRS + 1) + self.is_self_join

    def check(self, pairs: Candidates) -> None:
        if self.k is None and np.bincount(pairs.queries).max(initial=0) >= pairs.k:
            raise InputError(
                f"A query has more than {MAX_PAIRS:,} rows within --max-distance, which is the "
                "limit, as happens in a large group of equal rows. Lower the distance, or add "
                "--k (k= in Python) for the nearest of them."
            )

    def without_spare_copies(self, batch: Batch) -> Batch:
        """Of rows or points, and their ids, drop those that equal ones of lesser id beat."""
        rows, *ids = batch
        _, copies, counts = np.unique(hash_rows(rows, 0), return_inverse=True, return_counts=True)
        if counts.max() <= self.depth:
            return batch
        places = np.arange(len(copies))
        kept = Candidates.best(self.depth, copies, np.zeros(len(copies)), [*ids, places])
        return batches.take(batch, np.sort(kept.ids[-1].to_numpy()))

    def without_self(self, pairs: Candidates, query_keys: Array) -> Candidates:
        """Drop each query's pair with itself, and the pairs' last id, which is the row's key."""
        *ids, keys = pairs.ids
        pairs = Candidates(self.depth - self.is_self_join, pairs.queries, pairs.scores, ids)
        if not self.is_self_join:
            return pairs
        own = np.flatnonzero(keys.to_numpy() == query_keys[pairs.queries])
        own = own[np.unique(pairs.queries[own], return_index=True)[1]]  # any others are copies
        pairs = pairs.take(np.delete(np.arange(len(keys)), own))
        return pairs.take(np.flatnonzero(pairs.ranks < pairs.k))


@dataclass(frozen=True)
class TableWithIds:
    """A table, and the columns that identify its rows."""

    table: Table
    ids: Sequence[str]


def blocks(queries: Matrix, depth: int, dense_width: int = 0) -> Iterator[slice]:
    """Cut the queries to fit in memory. `dense_width` is for sparse ones that become dense."""
    values = max(dense_width, values_per_row(queries))
    return slices(queries.shape[0], block_size(values, depth))


def block_size(values: float, depth: int) -> int:
    return max(1, int(BLOCK_BYTES // (_BYTES_PER_VALUE * values + _BYTES_PER_PAIR * depth)))


def collect(queries: TableWithIds) -> Batch:
    """Return every good row, in the table's order, and then its ids."""

    def summarise(_: int, pieces: Iterator[Batch]) -> Batch | None:
        return batches.concatenate(*pieces) or None

    return queries.table.fold(summarise, batches.concatenate, carry=queries.ids)


def scan(
    stored: Iterator[Batch], space: SearchSpace, points: Matrix, wanted: Wanted
) -> Candidates | None:
    """Find the nearest to each of `points`, in batches of stored rows and their ids."""
    collector = NeighborCollector(points, wanted.depth, space.metric, wanted.max_score)
    for batch in stored:
        for part in slices(batch[0].shape[0], _CHUNK_ROWS):
            rows, *ids = wanted.without_spare_copies(batches.take(batch, part))
            collector.add(space.stored_points(rows), ids)
            wanted.check(collector.result())
    return collector.best


def search(stored: TableWithIds, space: SearchSpace, queries: Matrix, wanted: Wanted) -> Candidates:
    points = space.query_points(queries)
    best = stored.table.fold(
        lambda _, pieces: scan(pieces, space, points, wanted), nearest.merge, carry=stored.ids
    )
    wanted.check(best)
    return best


def pair_table(
    best: Candidates, labels: Mapping[str, pa.Array], ids: Sequence[str], space: SearchSpace
) -> pa.Table:
    """Make the output's rows. `labels` name each query, and `ids` are the names of `best.ids`."""
    columns = {f"query_{name}": column.take(best.queries) for name, column in labels.items()}
    columns |= {f"neighbor_{name}": column for name, column in zip(ids, best.ids, strict=True)}
    columns["rank"] = pa.array((best.ranks + 1).astype(np.int32))
    return pa.table(columns | {"distance": space.distances(best.scores)})
