"""Rows as the algorithms take them: a float ndarray or a CSR matrix, checked once."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jlspark.core.errors import InputError

Array: TypeAlias = NDArray[Any]
#: An ndarray or a `scipy.sparse.csr_matrix`, of float32 or float64, one point per row.
Matrix: TypeAlias = Any

#: Larger values overflow float64 when they are squared and summed.
LARGEST_VALUE = 1e140
#: Elementwise work goes this many values at a time, which stay in the processor's cache.
CACHED_VALUES = 2**15
#: Every library's table has one of these attributes.
_TABLE_SIGNS = ("columns", "column_names", "count_rows", "to_pyarrow_dataset", "__arrow_c_stream__")


def as_matrix(rows: Any, width: int | None = None) -> Matrix:
    """Return `rows` as a matrix, without a copy where possible. One vector becomes one row."""
    if is_spark(rows):
        raise InputError("This takes arrays. For a Spark DataFrame, use jlspark.spark.transform.")
    if isinstance(rows, str | os.PathLike):
        raise InputError("This takes rows in memory. For a path, use jlspark.transform.")
    if is_instance(rows, "duckdb", "DuckDBPyConnection"):
        raise InputError("This is a connection. Pass the relation that its sql() gives.")
    if sparse.issparse(rows):
        matrix = sparse.csr_matrix(rows.reshape(1, -1) if rows.ndim == 1 else rows)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
    else:
        if np.ma.is_masked(rows):  # type: ignore[no-untyped-call, unused-ignore]
            raise InputError("The rows have masked values. Fill them or drop those rows first.")
        try:
            matrix = np.asarray(_with_nans(rows))
            if matrix.dtype == object:
                matrix = _from_objects(matrix)
        except (TypeError, ValueError):
            raise InputError(
                f"Rows must be numbers, and all of one length, unlike this {type(rows).__name__}. "
                "Convert it to a NumPy array of numbers."
            ) from None
        if matrix.ndim == 1:
            matrix = matrix[np.newaxis]
    if matrix.ndim != 2 or matrix.shape[1] == 0:
        raise InputError(f"Expected a 2-D array with one point per row, not shape {matrix.shape}.")
    if matrix.dtype.kind not in "biuf":
        raise InputError(
            f"Rows must be real numbers, not {matrix.dtype}. Convert them first. To read files, "
            "give one path, which may be a folder or a pattern."
        )
    if width is not None and matrix.shape[1] != width:
        raise InputError(
            f"The rows are {matrix.shape[1]:,} wide, but {width:,} was expected. "
            "Pass the same columns as before, one point per row."
        )
    is_float32 = matrix.dtype.kind == "f" and matrix.dtype.itemsize <= 4
    return matrix.astype(np.float32 if is_float32 else np.float64, copy=False)


def is_one_vector(rows: Any) -> bool:
    """Whether `rows` is one point, as opposed to a matrix or a column whose cells are points."""
    if sparse.issparse(rows) or is_table(rows):
        return getattr(rows, "ndim", 2) == 1
    values = np.asarray(rows)
    return values.ndim == 1 and not _holds_rows(values)


def is_table(data: Any) -> bool:
    """Whether `data` has named columns. A single column may offer an Arrow stream too."""
    kind = type(data)
    is_column = hasattr(kind, "dtype") or hasattr(kind, "chunks")
    return not is_column and any(hasattr(kind, name) for name in _TABLE_SIGNS)


def has_names(data: Any) -> bool:
    """Whether `data` is a table on this machine, or one or more rows with named fields."""
    if isinstance(data, np.ndarray) or is_spark(data):
        return False
    if is_instance(data, "polars", "Series"):
        return hasattr(data.dtype, "fields")
    row = data[0] if type(data) in (list, tuple) and data else data
    return is_table(data) or is_instance(data, "pandas", "Series") or bool(row_names(row))


def is_spark(data: Any) -> bool:
    return hasattr(type(data), "mapInArrow")


def is_instance(data: Any, module: str, name: str) -> bool:
    """Do as `isinstance`, for a class of an optional library, without importing that."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def row_names(row: Any) -> list[str]:
    """List the names in a named tuple, a Spark Row or a pandas row. Other data has none."""
    if is_instance(row, "pandas", "Series"):
        return list(row.index) if row.index.inferred_type == "string" else []
    if not isinstance(row, tuple):
        return []
    return list(getattr(row, "_fields", None) or getattr(row, "__fields__", ()))


def _with_nans(rows: Any) -> Any:
    """Replace NA with NaN, in a pandas table that has nullable columns."""
    kinds = rows.dtypes if hasattr(rows, "iloc") and rows.ndim == 2 else ()
    if any(not isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
        return rows.to_numpy(np.float64, na_value=np.nan)
    return rows


def _holds_rows(values: Array) -> bool:
    return values.dtype == object and values.size > 0 and hasattr(values.flat[0], "__len__")


def _from_objects(values: Array) -> Array:
    """Convert numbers held as objects, or a column with a vector in each cell."""
    if values.size == len(values) and _holds_rows(values):
        values = np.stack([np.asarray(cell) for cell in values.flat])
    if values.dtype == object and (pandas := sys.modules.get("pandas")):
        values = np.where(pandas.isna(values), np.nan, values)  # pd.NA does not convert to a float
    return values.astype(np.float64) if values.dtype == object else values


def unusable_rows(matrix: Matrix, *, allow_nan: bool = False) -> Array:
    """Return the indices of rows that hold a NaN, an infinity or a value too large to square."""
    values = matrix.data if sparse.issparse(matrix) else matrix
    flat = values.ravel(order="K")
    limit = np.float64(LARGEST_VALUE)
    with np.errstate(all="ignore"):
        if np.float64(flat @ flat) < limit**2:  # one BLAS pass clears ordinary data
            return np.empty(0, np.intp)
        bad = np.isinf(values) | (np.abs(values) > limit)
        if not allow_nan:
            bad |= np.isnan(values)
    if sparse.issparse(matrix):
        return np.unique(np.searchsorted(matrix.indptr, np.flatnonzero(bad), side="right") - 1)
    return np.flatnonzero(bad.any(axis=1))


def is_zero(rows: Matrix) -> Array:
    """Flag each row whose squared length is 0 in float64, so that it has no direction."""
    if sparse.issparse(rows):
        return np.asarray(squared_norms(rows) == 0)
    with np.errstate(over="ignore"):
        zero: Array = np.einsum("ij,ij->i", rows, rows) == 0
    zero[zero] = squared_norms(rows[zero]) == 0  # small squares vanish sooner in float32
    return zero


def require_usable(matrix: Matrix) -> None:
    bad = unusable_rows(matrix)
    if len(bad):
        raise InputError(
            f"Row {bad[0]} holds a NaN, an infinity or a value beyond {LARGEST_VALUE:g} "
            f"({len(bad):,} such rows in all). Drop, fill or rescale those rows first."
        )


def checked_result(result: Array, source: Matrix) -> Array:
    """Return a linear map's result if it is finite, or say what in `source` spoilt it.

    NaN and infinity spread to the narrow result, so the wide input need not be read again.
    """
    if not np.isfinite(result).all():
        require_usable(source)
        raise InputError(f"The result overflows {result.dtype}. Rescale the rows or use float64.")
    return result


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


def read_only(values: Array) -> Array:
    view = values.view()
    view.flags.writeable = False
    return view


def columns_in_use(matrix: Matrix) -> tuple[Array, Matrix]:
    """Return the non-empty columns of a CSR matrix, and the matrix on those columns alone."""
    if matrix.shape[1] > 16 * matrix.nnz:  # Sorting the few indices beats a flag for each column.
        used, indices = np.unique(matrix.indices, return_inverse=True)
    else:
        present = np.zeros(matrix.shape[1], bool)
        present[matrix.indices] = True
        used = np.flatnonzero(present)
        indices = (np.cumsum(present, dtype=matrix.indices.dtype) - 1)[matrix.indices]
    narrow = sparse.csr_matrix((matrix.data, indices, matrix.indptr), (matrix.shape[0], len(used)))
    return used.astype(np.int64), narrow


def slices(count: int, step: int) -> Iterator[slice]:
    """Cut `range(count)` into pieces of `step`, which is taken as at least 1."""
    step = max(1, step)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def values_per_row(rows: Matrix) -> int:
    """Return about how many values a row stores, and at least 1."""
    return max(1, int(rows.size // max(1, rows.shape[0])))


def squared_norm(values: Array) -> float:
    flat = values.ravel(order="K").astype(np.float64, copy=False)
    return float(flat @ flat)


def squared_norms(rows: Matrix) -> Array:
    """Return each row's squared length, in float64."""
    rows = rows.astype(np.float64, copy=False)
    if sparse.issparse(rows):
        return np.asarray(rows.multiply(rows).sum(axis=1)).ravel()
    return np.asarray(np.einsum("ij,ij->i", rows, rows))
