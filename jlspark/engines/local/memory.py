"""Arrays, sparse matrices, and pandas and Arrow tables as sources. Little is ever copied."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import starmap
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.core.errors import InputError
from jlspark.core.matrix import Matrix, as_matrix, dense, is_instance, is_one_vector, slices
from jlspark.engines.arrow import vectors
from jlspark.engines.arrow.columns import TYPE_NAME, ColumnNames
from jlspark.engines.arrow.source import ArrowSource

#: Enough pieces to share the rows evenly among any number of cores.
_PIECES = 1024


class MemorySource(ArrowSource):
    """Named columns, each an Arrow array, a sparse pandas array, or a matrix of vectors."""

    in_memory = True

    def __init__(self, columns: Sequence[tuple[pa.Field, Any]], metadata: Any = None) -> None:
        super().__init__(pa.schema((field for field, _ in columns), metadata))
        self._columns = [column for _, column in columns]
        lengths = {c.shape[0] if sparse.issparse(c) else len(c) for c in self._columns}
        if len(lengths) > 1:
            raise InputError(
                f"The arrays have {min(lengths):,} and {max(lengths):,} rows. Give each one row "
                "for every point."
            )
        count = max(lengths, default=0)
        self._pieces = list(slices(count, -(-count // _PIECES)))
        size = sum(c.data.nbytes if sparse.issparse(c) else c.nbytes for c in self._columns)
        self.piece_rows = [piece.stop - piece.start for piece in self._pieces]
        self.piece_bytes = [size * rows // count for rows in self.piece_rows]

    def numbered(self, name: str) -> MemorySource:
        """Add a column with each row's position."""
        numbers = _array_column(name, pa.array(np.arange(sum(self.piece_rows))))
        columns = zip(self.stored_schema, self._columns, strict=True)
        return MemorySource([*columns, numbers], self.stored_schema.metadata)

    def read(
        self, pieces: Sequence[int], positions: Sequence[int], rows: int
    ) -> Iterator[dict[int, pa.Array]]:
        if not pieces:
            return
        start, stop = self._pieces[pieces[0]].start, self._pieces[pieces[-1]].stop
        for first in range(start, stop, rows):
            part = slice(first, min(first + rows, stop))
            yield {at: self.converted(at, _as_arrow(self._columns[at][part])) for at in positions}


def of_arrow(table: pa.Table | pa.RecordBatch, beside: Mapping[str, Any]) -> MemorySource:
    """Wrap the table's columns, then those of `of_arrays(beside)`."""
    columns = [*zip(table.schema, table.columns, strict=True)]
    return MemorySource([*columns, *starmap(_array_column, beside.items())], table.schema.metadata)


def of_pandas(frame: Any, beside: Mapping[str, Any]) -> MemorySource:
    """Wrap the frame's columns, then any named index, then those of `of_arrays(beside)`."""
    taken = ColumnNames(["features", *map(str, frame.columns)])
    levels = enumerate(frame.index.names)
    index = {name: level for level, name in levels if isinstance(name, str) and name not in taken}
    series = [*frame.items(), *((n, frame.index.get_level_values(at)) for n, at in index.items())]
    columns = [_pandas_column(str(name), values) for name, values in series]
    metadata = {"pandas": json.dumps({"index_columns": list(index)})}  # as in pandas' own files
    return MemorySource([*columns, *starmap(_array_column, beside.items())], metadata)


def of_arrays(arrays: Mapping[str, Any]) -> MemorySource:
    """Wrap each matrix as a column of vectors, and each 1-D array as a column of numbers."""
    return MemorySource(list(starmap(_array_column, arrays.items())))


def _array_column(name: str, values: Any) -> tuple[pa.Field, Any]:
    if hasattr(values, "iloc") and values.ndim == 1:
        return _pandas_column(name, values)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return pa.field(name, values.type), values
    is_plain = type(values) in (np.ndarray, np.memmap) and values.dtype.kind in "biuf"
    if not (is_plain and values.ndim == 2 and values.shape[1]):  # those convert a batch at a time
        given, values = values, as_matrix(values)
        if is_one_vector(given):
            return _array_column(name, pa.array(dense(values)[0]))
    return pa.field(name, _vectors(values[:0]).type), values


def _pandas_column(name: str, series: Any) -> tuple[pa.Field, Any]:
    if is_instance(series.dtype, "pandas", "SparseDtype"):  # made dense a batch at a time
        return pa.field(name, _as_arrow(series.array[:0]).type), series.array
    try:
        return _array_column(name, pa.array(series, from_pandas=True))
    except (pa.ArrowException, TypeError, OverflowError):
        with suppress(InputError):  # such as vectors of floats of two widths
            if not is_one_vector(series):
                return _array_column(name, as_matrix(series))
    field = pa.field(name, pa.large_binary(), metadata={TYPE_NAME: str(series.dtype)})
    return field, pa.nulls(len(series))


def _as_arrow(part: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(part, pa.Array | pa.ChunkedArray):
        return part
    return pa.array(np.asarray(part), from_pandas=True) if part.ndim == 1 else _vectors(part)


def _vectors(rows: Matrix) -> pa.Array:
    if not sparse.issparse(rows):
        return vectors.encode_array(as_matrix(rows))
    count, starts = rows.shape[0], pa.array(rows.indptr, pa.int32())
    parts = {
        "type": pa.array(np.zeros(count, np.int8)),
        "size": pa.array(np.full(count, rows.shape[1], np.int32)),
        "indices": pa.ListArray.from_arrays(starts, pa.array(rows.indices, pa.int32())),
        "values": pa.ListArray.from_arrays(starts, pa.array(rows.data)),
    }
    return pa.StructArray.from_arrays(list(parts.values()), list(parts))
