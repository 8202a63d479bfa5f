"""Arrays, sparse matrices, and pandas and Arrow tables as sources. Little is ever copied."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.batches import types, vectors
from jlspark.batches.columns import IS_TIME, TYPE_NAME
from jlspark.batches.source import Source
from jlspark.core.errors import InputError
from jlspark.core.matrix import Matrix, as_matrix, dense, is_one_vector, slices

#: Enough pieces to share the rows evenly among any number of cores.
_PIECES = 1024


class Columns(Source):
    """Named columns, each an Arrow array or a matrix with a vector a row."""

    in_memory = True

    def __init__(self, columns: Sequence[tuple[pa.Field, Any]]) -> None:
        self.schema = pa.schema(field for field, _ in columns)
        self._columns = [column for _, column in columns]
        lengths = set(map(_length, self._columns))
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

    def read(
        self, pieces: Sequence[int], positions: Sequence[int], rows: int
    ) -> Iterator[dict[int, pa.Array]]:
        if not pieces:
            return
        start, stop = self._pieces[pieces[0]].start, self._pieces[pieces[-1]].stop
        for first in range(start, stop, rows):
            part = slice(first, min(first + rows, stop))
            yield {at: _as_arrow(self._columns[at][part], self.schema[at].type) for at in positions}


def is_table(data: Any) -> bool:
    """Whether `data` has named columns."""
    return hasattr(data, "column_names") or (hasattr(data, "columns") and hasattr(data, "dtypes"))


def of_table(data: Any, beside: Mapping[str, Any]) -> Columns:
    """The table's columns, then those of `of_arrays(beside)`."""
    if hasattr(data, "iloc"):
        own = [_pandas_column(str(name), series) for name, series in data.items()]
    else:
        table = pa.table(data)
        own = list(map(_arrow_column, table.column_names, table.columns))
    return Columns([*own, *(_array_column(name, values) for name, values in beside.items())])


def of_arrays(arrays: Mapping[str, Any]) -> Columns:
    """A matrix gives a column of vectors. An array with one axis gives a column of numbers."""
    return Columns([_array_column(name, values) for name, values in arrays.items()])


def _array_column(name: str, values: Any) -> tuple[pa.Field, Any]:
    if hasattr(values, "iloc") and values.ndim == 1:
        return _pandas_column(name, values)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _arrow_column(name, values)
    is_plain = type(values) in (np.ndarray, np.memmap) and values.dtype.kind in "biuf"
    if not (is_plain and values.ndim == 2 and values.shape[1]):  # those convert a batch at a time
        given, values = values, as_matrix(values)
        if is_one_vector(given):
            return _arrow_column(name, pa.array(dense(values)[0]))
    return pa.field(name, _vectors(values[:0]).type), values


def _arrow_column(name: str, column: Any) -> tuple[pa.Field, Any]:
    kind = types.held(column.type, whole_nanoseconds=True)
    is_time = any(map(pa.types.is_temporal, types.leaves(column.type)))
    return pa.field(name, kind, metadata={IS_TIME: "yes"} if is_time else None), column


def _pandas_column(name: str, series: Any) -> tuple[pa.Field, Any]:
    try:
        return _arrow_column(name, pa.array(series, from_pandas=True))
    except (pa.ArrowException, TypeError):
        with suppress(InputError):  # such as vectors of floats of two widths
            if not is_one_vector(series):
                return _array_column(name, as_matrix(series))
    field = pa.field(name, pa.large_binary(), metadata={TYPE_NAME: str(series.dtype)})
    return field, pa.nulls(len(series))


def _length(column: Any) -> int:
    return int(column.shape[0]) if hasattr(column, "shape") else len(column)


def _as_arrow(part: Any, kind: pa.DataType) -> pa.Array:
    if isinstance(part, pa.ChunkedArray):
        part = part.chunk(0) if part.num_chunks == 1 else part.combine_chunks()
    return types.conform(part, kind) if isinstance(part, pa.Array) else _vectors(part)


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
