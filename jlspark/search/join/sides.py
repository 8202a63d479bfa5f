"""One side of a join, and a block of the stored side as a task holds it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.core import batches
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix
from jlspark.core.table import Batch, Merge, S, Send, Shuffle, Summarise, Table
from jlspark.search.metrics import MatrixMap, unchanged
from jlspark.search.nearest import ShiftedPoints, Tiles

ROW = "row"
CHANGED_ORDER = (
    "The queries came in another order when Spark read them again. Give them an id column, write "
    "them to files or a table, and join those."
)


@dataclass(frozen=True)
class RowFormat:
    """How a side's rows become points. It is sent to executors."""

    #: What is shuffled, and how that becomes points. The narrower of the two travels.
    shipped: MatrixMap = unchanged
    points: MatrixMap = unchanged


@dataclass(frozen=True)
class DerivedTable:
    """As much of a `Table` as a join uses, with batches that are made from those of a source."""

    #: The one that the vectors come from.
    table: Table
    source: Table | Shuffle
    #: From a partition's number and what the source has there, to batches that end in their ids.
    derive: Callable[[int, Iterator[Any]], Iterator[Batch]]

    def fold(self, summarise: Summarise[S], merge: Merge[S], **_: Any) -> S | None:
        derive = self.derive
        return self.source.fold(lambda n, items: summarise(n, derive(n, items)), merge)

    def shuffle(self, send: Send, partitions: int, _: Sequence[str]) -> Shuffle:
        derive = self.derive
        return self.source.shuffle(lambda n, items: send(n, derive(n, items)), partitions)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.table, name)


@dataclass(frozen=True)
class Side:
    table: Table
    ids: Sequence[str]
    format: RowFormat
    #: Bad ones included.
    n_rows: int

    def named(self) -> Side:
        """Number the rows if they have no ids, at the cost of a pass."""
        if self.ids:
            return self
        counts: dict[int, int] = self.table.fold(
            lambda number, rows: {number: sum(matrix.shape[0] for (matrix,) in rows)}, operator.or_
        )
        stops = np.cumsum(list(counts.values())).tolist()
        places = {n: range(stop - counts[n], stop) for n, stop in zip(counts, stops, strict=True)}
        numbered = DerivedTable(self.table, self.table, partial(_numbered, places))
        return replace(self, table=cast(Table, numbered), ids=[ROW])

    def points(self, rows: Matrix) -> Matrix:
        return self.format.points(self.format.shipped(rows))


class Block:
    """Stored points in memory, sorted by cell."""

    def __init__(self, points: ShiftedPoints, ids: Sequence[pa.Array], homes: Array) -> None:
        self.points, self.ids = points, ids
        self._cells, starts = np.unique(homes, return_index=True)
        self._runs = list(map(range, starts.tolist(), [*starts[1:].tolist(), len(homes)]))

    def tiles(self, probes: Matrix) -> Tiles:
        """Pair each cell with the queries that probe it.

        Each query's nearest cell comes first, since what it finds there rules out most of the rest.
        """
        here = sparse.coo_matrix(probes[:, self._cells])
        nearest = np.full(here.shape[0], np.inf, here.dtype)
        np.minimum.at(nearest, here.row, here.data)
        is_later = here.data > nearest[here.row]
        for label, at in batches.grouped(here.col + is_later * len(self._runs)):
            yield here.row[at].astype(np.intp), self._runs[label % len(self._runs)]


def _numbered(places: dict[int, range], partition: int, rows: Iterator[Batch]) -> Iterator[Batch]:
    left = places.get(partition, range(0))
    for (matrix,) in rows:
        taken, left = left[: matrix.shape[0]], left[matrix.shape[0] :]
        if len(taken) < matrix.shape[0]:
            raise InputError(CHANGED_ORDER)
        yield matrix, pa.array(np.arange(taken.start, taken.stop))
    if left:
        raise InputError(CHANGED_ORDER)
