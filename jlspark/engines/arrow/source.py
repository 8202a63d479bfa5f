"""Rows that Python reads itself, as Arrow, in pieces that can be read apart."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from jlspark.core.errors import InputError
from jlspark.core.matrix import slices
from jlspark.engines.arrow import types, vectors
from jlspark.engines.arrow.columns import IS_TIME, TYPE_NAME, Selection, type_name

#: For each of some rows, its width, and its count of stored values if it is sparse.
Sizes = list[tuple[int, int | None]]
#: So many vectors decide a table's width.
FIRST_ROWS = 16
#: The rows in a batch, where a few columns are searched.
_SEARCH_ROWS = 4096
#: Each column of a batch has a fixed cost, so a column for each feature needs this many rows.
_SCALAR_ROWS = 128
#: Text formats add this column: the raw line where it could not be parsed, and null elsewhere.
UNREADABLE = "_unreadable"


class BatchSource(ABC):
    #: In the types that Spark would give, so that both engines see the same.
    schema: pa.Schema
    #: The rows of each piece, and about its bytes.
    piece_rows: list[int]
    piece_bytes: list[int]
    #: Whether the rows are a Python object, which no SQL filter could search for a bad row.
    in_memory = False
    #: Whether every read gives the rows in the same order.
    keeps_order = True
    #: The columns whose values come from the names of folders.
    partition_names: Sequence[str] = ()
    #: Whether the last column is `UNREADABLE`, with which every one of `batches` then ends.
    has_unreadable = False

    @property
    def pieces(self) -> range:
        return range(len(self.piece_rows))

    @abstractmethod
    def read(
        self, pieces: Sequence[int], positions: Sequence[int], rows: int
    ) -> Iterator[dict[int, pa.Array]]:
        """Yield some columns of some pieces, by position, at most `rows` at a time."""

    def batches(
        self, pieces: Sequence[int], carried: Sequence[int], inputs: Sequence[Selection], rows: int
    ) -> Iterator[pa.RecordBatch]:
        """Yield the carried columns and then the inputs, as a `Decoder` takes them."""
        needed = {*carried, *(path[0] for selection in inputs for path in selection.paths)}
        least = _SCALAR_ROWS if inputs and inputs[0].form == "scalars" else 1
        for columns in self.read(pieces, sorted(needed), max(rows, least)):
            taken = [selection.take(columns) for selection in inputs]
            batch = by_position([*(columns[at] for at in carried), *taken])
            yield from (batch[part] for part in slices(len(batch), rows))

    def first_sizes(self, selection: Selection) -> Sizes:
        # The first rows may be a million values wide, so they are read in a few small batches.
        # Only after a long run of nulls are large ones worth their memory.
        for rows, batches in ((FIRST_ROWS, 4), (_SEARCH_ROWS, None)):
            sizes: Sizes = []
            for batch in islice(self.batches(self.pieces, [], [selection], rows), batches):
                sizes += sizes_of(batch.column(0))
                if len(sizes) >= FIRST_ROWS:
                    return sizes[:FIRST_ROWS]
        return sizes

    def converts_exactly(self, position: int) -> bool:
        """Whether a column's type in `schema` holds all its values, such as every nanosecond."""
        try:
            deque(self.read(self.pieces, [position], _SEARCH_ROWS), maxlen=0)
        except (pa.ArrowInvalid, InputError):
            return False
        return True


class ArrowSource(BatchSource):
    """Rows that are stored in any of Arrow's types, and converted to Spark's as they are read."""

    def __init__(self, stored_schema: pa.Schema) -> None:
        self.stored_schema = stored_schema
        self.schema = pa.schema(map(_as_read, stored_schema), stored_schema.metadata)

    def stored_batches(self, pieces: Sequence[int], positions: Sequence[int]) -> Iterator[Any]:
        """Yield Arrow batches or tables of the columns at these ascending positions."""
        raise NotImplementedError

    def read(
        self, pieces: Sequence[int], positions: Sequence[int], rows: int
    ) -> Iterator[dict[int, pa.Array]]:
        for field in map(self.stored_schema.field, positions):
            if not types.READS_VIEWS and any("_view" in str(t) for t in types.leaves(field.type)):
                raise InputError(f"To read the column {field.name!r}, install pyarrow 18 or later.")
        for batch in self.stored_batches(pieces, positions):
            for part in slices(batch.num_rows, rows):
                pairs = zip(positions, batch[part].columns, strict=True)
                yield {at: self.converted(at, column) for at, column in pairs}

    def converted(self, position: int, column: pa.Array | pa.ChunkedArray) -> pa.Array:
        if isinstance(column, pa.ChunkedArray):
            column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        return types.conform(column, self.schema.field(position).type)

    def prepare_to_carry(self) -> tuple[str, ...]:
        """Keep times as times, for a job that writes every column. Returns notes on any changes."""
        notes, as_read = [], self.schema
        for field in as_read:
            if TYPE_NAME in (field.metadata or {}) or not types.parquet_can_hold(field.type):
                raise InputError(
                    f"The column {field.name!r} holds {type_name(field)} values that cannot be "
                    "written as Parquet. Drop it, or convert it to text."
                )
        stored_types = self.stored_schema.types
        pairs = zip(as_read, stored_types, strict=True)
        fields = [field.with_type(types.spark_equivalent(stored)) for field, stored in pairs]
        self.schema = pa.schema(fields, as_read.metadata)
        for at, stored in enumerate(stored_types):
            is_exact = not any(map(types.is_duration_or_time, types.leaves(stored)))
            has_nanoseconds = any(map(types.is_nanoseconds, types.leaves(stored)))
            if has_nanoseconds and not self.converts_exactly(at):
                fields[at], is_exact = as_read.field(at), False
            if not is_exact:
                notes.append(
                    f"The column {fields[at].name!r} holds {stored} values, which Spark has no "
                    "type for, so they become whole numbers in their own unit."
                )
        self.schema = pa.schema(fields, as_read.metadata)
        return tuple(notes)


def even_runs(piece_bytes: Sequence[int], count: int) -> list[range]:
    """Cut some pieces, in order, into at most `count` runs of about equal size."""
    sizes = np.maximum(piece_bytes, 1)
    owners = ((np.cumsum(sizes) - sizes / 2) * count // max(1, sizes.sum())).astype(int)
    starts = [*np.flatnonzero(np.diff(owners, prepend=-1)).tolist(), len(sizes)]
    return list(map(range, starts, starts[1:])) or [range(0)]


def cheapest_column(schema: pa.Schema) -> int:
    """Pick a column by which to count rows: one that is not nested, if there is any."""
    return min(range(len(schema)), key=lambda at: schema.field(at).type.num_fields)


def _as_read(stored: pa.Field) -> pa.Field:
    marks = {key: value for key, value in (stored.metadata or {}).items() if key == TYPE_NAME}
    if any(map(pa.types.is_temporal, types.leaves(stored.type))):
        marks[IS_TIME] = "yes"
    kind = types.spark_equivalent(stored.type, whole_nanoseconds=True)
    return pa.field(stored.name, kind, metadata=marks or None)


def by_position(columns: list[pa.Array]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(columns, [f"c{i}" for i in range(len(columns))])


def text_sizes(cells: list[str]) -> Sizes:
    """Measure vectors in text. If none parses, any width will do: a pass then says why."""
    widths = vectors.lengths(pa.array(cells, pa.string()))
    return [(int(width), None) for width in widths if width] or [(1, None)] * len(cells)


def sizes_of(column: pa.Array) -> Sizes:
    """Measure the rows that hold a vector."""
    if pa.types.is_string(column.type):
        return text_sizes([cell for cell in column.to_pylist() if re.search("[0-9]", cell or "")])
    stored = [None] * len(column)
    if pa.types.is_struct(column.type):
        kinds, _, _, values = column.flatten()
        counts = zip(kinds.to_pylist(), values.value_lengths().to_pylist(), strict=True)
        stored = [count if kind == 0 else None for kind, count in counts]
    widths = vectors.lengths(column).tolist()
    return [(width, count) for width, count in zip(widths, stored, strict=True) if width > 0]
