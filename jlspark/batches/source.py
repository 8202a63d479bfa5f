"""Rows that Python reads itself, as Arrow, in pieces that can be read apart."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from jlspark.batches import vectors
from jlspark.batches.columns import Selection

#: For each of some rows, its width, and its count of stored values if it is sparse.
Sizes = list[tuple[int, int | None]]
#: So many vectors decide a table's width.
FIRST_ROWS = 16


class Source(ABC):
    #: In the types that Spark would give, so that both engines see the same.
    schema: pa.Schema
    #: The rows of each piece, and about its bytes.
    piece_rows: list[int]
    piece_bytes: list[int]
    in_memory = False

    @abstractmethod
    def read(
        self, pieces: Sequence[int], positions: Sequence[int], rows: int
    ) -> Iterator[dict[int, pa.Array]]:
        """Some columns of some pieces, by position, at most `rows` at a time."""

    def batches(
        self,
        pieces: Sequence[int],
        carried: Sequence[int],
        selections: Sequence[Selection],
        rows: int,
    ) -> Iterator[pa.RecordBatch]:
        """The carried columns and then the inputs, as a `Decoder` takes them."""
        needed = {*carried, *(at for selection in selections for at in selection.positions)}
        for columns in self.read(pieces, sorted(needed), rows):
            inputs = [selection.take(columns) for selection in selections]
            yield by_position([*(columns[at] for at in carried), *inputs])

    def runs(self, count: int) -> list[range]:
        """The pieces in order, cut into at most `count` runs of about equal size."""
        sizes = np.maximum(self.piece_bytes, 1)
        owners = ((np.cumsum(sizes) - sizes / 2) * count // max(1, sizes.sum())).astype(int)
        starts = [*np.flatnonzero(np.diff(owners, prepend=-1)).tolist(), len(sizes)]
        return list(map(range, starts, starts[1:])) or [range(0)]

    def first_sizes(self, selection: Selection, pieces: Sequence[int]) -> Sizes:
        # The first rows may be a million values wide, but a long run of nulls needs long strides.
        for rows, batches in ((FIRST_ROWS, 4), (4096, None)):
            found: Sizes = []
            for batch in islice(self.batches(pieces, [], [selection], rows), batches):
                found += _sizes(batch.column(0))
                if len(found) >= FIRST_ROWS:
                    return found[:FIRST_ROWS]
        return found


def by_position(columns: list[pa.Array]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(columns, [f"c{i}" for i in range(len(columns))])


def text_sizes(cells: list[str]) -> Sizes:
    """With none that parse, any width will do: the pass then says what is wrong with them."""
    widths = vectors.lengths(pa.array(cells, pa.string()))
    return [(int(width), None) for width in widths if width] or [(1, None)] * len(cells)


def _sizes(column: pa.Array) -> Sizes:
    if pa.types.is_string(column.type):
        return text_sizes([cell for cell in column.to_pylist() if re.search("[0-9]", cell or "")])
    stored = [None] * len(column)
    if pa.types.is_struct(column.type):
        kinds, _, _, values = column.flatten()
        counts = zip(kinds.to_pylist(), values.value_lengths().to_pylist(), strict=True)
        stored = [count if kind == 0 else None for kind, count in counts]
    widths = vectors.lengths(column).tolist()
    return [(width, count) for width, count in zip(widths, stored, strict=True) if width > 0]
