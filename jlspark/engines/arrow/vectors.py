"""Arrow columns to matrices and back, with a reason for each row that is no vector."""

from __future__ import annotations

from collections import defaultdict
from enum import IntEnum

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.core.matrix import Array, Matrix, as_matrix, unusable_rows
from jlspark.core.table import Output, Role, RowMap


class Reason(IntEnum):
    """Why a row is bad. Its name in lower case is what users see."""

    GOOD = 0
    NULL = 1
    NULL_VALUE = 2
    NOT_FINITE = 3
    WRONG_LENGTH = 4
    BAD_INDEX = 5
    NOT_NUMBERS = 6
    ELIDED = 7
    UNREADABLE_LINE = 8
    NEGATIVE_WEIGHT = 9
    ZERO_VECTOR = 10


_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)"
# One kind of separator per cell: "1,5 2,5" could be two numbers or four.
_NUMBERS = "|".join(rf"{_NUMBER}(?:{gap}{_NUMBER})*" for gap in (r"\s*,\s*", r"\s*;\s*", r"\s+"))
_CELL = "|".join(
    rf"{left}\s*(?:{_NUMBERS})\s*{right}"
    for left, right in ((r"\[", r"\]"), (r"\(", r"\)"), (r"\{", r"\}"), ("", ""))
)


def decode(column: pa.Array, width: int, role: Role = "values") -> tuple[Matrix, Array]:
    """Return the good rows of `column` as a matrix, and a `Reason` for every row.

    Good dense rows are a view of the Arrow buffer. A batch with any sparse row becomes CSR.
    """
    reasons = np.zeros(len(column), np.int8)
    _mark(reasons, _nulls(column), Reason.NULL)
    if role == "bytes":
        return _from_bytes(column, width, reasons), reasons
    if role == "allows_missing":
        column = _with_nans(column)
    if pa.types.is_struct(column.type):
        matrix = _from_ml_vectors(column, width, reasons)
    else:
        matrix = _from_lists(_as_lists(column, reasons), width, reasons)
    unusable = unusable_rows(matrix, allow_nan=role == "allows_missing")
    matrix = _without(matrix, unusable, reasons, Reason.NOT_FINITE)
    if role == "weight":
        matrix = _without(matrix, np.flatnonzero(matrix[:, 0] < 0), reasons, Reason.NEGATIVE_WEIGHT)
    return matrix, reasons


def without_zeros(matrix: Matrix, reasons: Array, zero_test: RowMap) -> Matrix:
    """Drop from what `decode` gave the rows that stand for the zero vector, and mark them."""
    if not matrix.shape[0]:
        return matrix
    return _without(matrix, np.flatnonzero(zero_test(matrix)), reasons, Reason.ZERO_VECTOR)


def lengths(column: pa.Array) -> Array:
    """Return each row's width, or 0 where it has none."""
    if pa.types.is_binary(column.type):
        return np.array([len(cell or b"") for cell in column.to_pylist()], np.int64)
    if not pa.types.is_struct(column.type):
        return _lengths(_as_lists(column, np.zeros(len(column), np.int8)))
    kind, size, _, values = column.flatten()
    return np.where(_filled(kind) == 0, _filled(size), _lengths(values))


def encode(output: Output, values: Array, is_float32: bool) -> pa.Array:
    """Make the Arrow column of an output. An array is float32 if the input is, else float64."""
    if output.form == "vector":
        return encode_ml_vector(values)
    if output.form == "bytes":
        return encode_bytes(values)
    floats = np.float32 if is_float32 and output.form == "array" else np.float64
    dtype = np.int32 if output.form == "int" else floats
    return encode_array(values.astype(dtype, copy=False))


def encode_array(values: Array) -> pa.Array:
    """Convert a matrix to a list column, and a vector, such as predictions, to a plain one."""
    if values.ndim == 1:
        return pa.array(values)
    offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    flat = pa.array(np.ravel(values))
    kind = pa.list_(pa.field("element", flat.type, nullable=False))
    return pa.ListArray.from_arrays(pa.array(offsets), flat, kind)


def encode_ml_vector(values: Array) -> pa.Array:
    """Convert a matrix to the struct behind dense ML vectors."""
    count, lists = len(values), encode_array(values.astype(np.float64, copy=False))
    indices = pa.list_(pa.field("element", pa.int32(), nullable=False))
    fields = [
        pa.field("type", pa.int8(), nullable=False),
        pa.field("size", pa.int32()),
        pa.field("indices", indices),
        pa.field("values", lists.type),
    ]
    kinds = pa.array(np.ones(count, np.int8))
    parts = [kinds, pa.nulls(count, pa.int32()), pa.nulls(count, indices), lists]
    return pa.StructArray.from_arrays(parts, fields=fields)


def encode_bytes(codes: Array) -> pa.Array:
    offsets = np.arange(len(codes) + 1, dtype=np.int32) * codes.shape[1]
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(np.ravel(codes))]
    return pa.Array.from_buffers(pa.binary(), len(codes), buffers)


def from_scalars(columns: list[pa.Array], is_float32: bool) -> pa.Array:
    """Join several columns into one of lists. A cell that is not a number becomes a null."""
    count, dtype = len(columns[0]), np.float32 if is_float32 else np.float64
    values, missing = np.empty((len(columns), count), dtype), np.zeros((len(columns), count), bool)
    by_type = defaultdict(list)
    for at, column in enumerate(columns):
        by_type[column.type].append(at)
    for positions in by_type.values():  # a call for each column would cost more than its values
        joined = as_numbers(pa.concat_arrays([columns[at] for at in positions]))
        shape = len(positions), count
        values[positions] = _filled(joined).reshape(shape)
        if joined.null_count:
            missing[positions] = _nulls(joined).reshape(shape)
    flat = pa.array(values.T.ravel(), mask=missing.T.ravel() if missing.any() else None)
    return pa.ListArray.from_arrays(np.arange(count + 1, dtype=np.int32) * len(columns), flat)


def as_numbers(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type) or pa.types.is_integer(column.type):
        return column
    if pa.types.is_string(column.type):
        import pyarrow.compute as pc

        text = pc.utf8_trim_whitespace(column)
        valid = pc.match_substring_regex(text, f"^{_NUMBER}$", ignore_case=True)
        column = pc.if_else(valid, pc.replace_substring(text, "+", ""), pa.scalar(None, text.type))
    return column.cast(pa.float64())


def _without(matrix: Matrix, rows: Array, reasons: Array, reason: Reason) -> Matrix:
    """Mark and drop some of the rows that were good so far."""
    if len(rows) == 0:
        return matrix
    reasons[np.flatnonzero(reasons == 0)[rows]] = reason
    return matrix[np.setdiff1d(np.arange(matrix.shape[0]), rows)]


def _with_nans(column: pa.Array) -> pa.Array:
    """Replace each null value in lists with NaN. ML vectors and text hold none."""
    if not pa.types.is_list(column.type) or column.values.null_count == 0:
        return column
    values = column.values
    values = values if pa.types.is_floating(values.type) else values.cast(pa.float64(), safe=False)
    return pa.ListArray.from_arrays(column.offsets, values.fill_null(np.nan))


def _from_bytes(column: pa.Array, width: int, reasons: Array) -> Array:
    import pyarrow.compute as pc

    _mark(reasons, _filled(pc.binary_length(column)) != width, Reason.WRONG_LENGTH)
    good = column.filter(pa.array(reasons == 0)).cast(pa.binary(width))
    size, start = len(good) * width, good.offset * width
    return np.frombuffer(good.buffers()[1] or b"", np.uint8, size, start).reshape(-1, width)


def _mark(reasons: Array, where: Array, reason: Reason) -> None:
    reasons[where & (reasons == 0)] = reason


def _nulls(column: pa.Array) -> Array:
    if column.null_count == 0:
        return np.zeros(len(column), bool)
    return np.asarray(column.is_null().to_numpy(zero_copy_only=False))


def _filled(column: pa.Array) -> Array:
    """Convert to NumPy, with 0 for null."""
    filled = column.fill_null(pa.scalar(0).cast(column.type)) if column.null_count else column
    return np.asarray(filled.to_numpy(zero_copy_only=False))


def _lengths(lists: pa.Array) -> Array:
    return np.where(_nulls(lists), 0, np.diff(lists.offsets.to_numpy()))


def _good_values(lists: pa.Array, reasons: Array) -> Array:
    """Return the good rows' values, end to end. `flatten` respects the offset of a slice."""
    return _filled((lists.filter(pa.array(reasons == 0)) if reasons.any() else lists).flatten())


def _mark_null_values(lists: pa.Array, reasons: Array) -> None:
    if lists.values.null_count:
        _mark(reasons, _any_in_list(lists, _nulls(lists.values)), Reason.NULL_VALUE)


def _any_in_list(lists: pa.Array, flags: Array) -> Array:
    """Tell, for each list, whether any of its values is flagged."""
    before = np.concatenate([[0], np.cumsum(flags)])
    return np.asarray(np.diff(before[lists.offsets.to_numpy()]) > 0)


def _from_lists(lists: pa.Array, width: int, reasons: Array) -> Matrix:
    _mark(reasons, _lengths(lists) != width, Reason.WRONG_LENGTH)
    _mark_null_values(lists, reasons)
    return as_matrix(_good_values(lists, reasons).reshape(-1, width))


def _from_ml_vectors(column: pa.Array, width: int, reasons: Array) -> Matrix:
    kind, _, indices, values = column.flatten()
    is_sparse = (_filled(kind) == 0) & (reasons == 0)
    if not is_sparse.any():
        return _from_lists(values, width, reasons)
    counts = _lengths(values)
    _mark(reasons, lengths(column) != width, Reason.WRONG_LENGTH)
    _mark(reasons, is_sparse & (_lengths(indices) != counts), Reason.BAD_INDEX)
    for lists in (values, indices):
        _mark_null_values(lists, reasons)
    # scipy trusts its indices, so one out of range would read or write the wrong memory.
    all_indices = _filled(indices.values)
    if len(all_indices) and not 0 <= all_indices.min() <= all_indices.max() < width:
        has_bad_index = _any_in_list(indices, (all_indices < 0) | (all_indices >= width))
        _mark(reasons, is_sparse & has_bad_index, Reason.BAD_INDEX)
    good = reasons == 0
    columns = _good_values(indices, ~(good & is_sparse))
    if not is_sparse[good].all():
        from_sparse, given = np.repeat(is_sparse[good], counts[good]), columns
        columns = np.empty(len(from_sparse), np.int32)
        columns[from_sparse] = given
        columns[~from_sparse] = np.tile(np.arange(width), int((good & ~is_sparse).sum()))
    starts = np.concatenate([[0], np.cumsum(counts[good])])
    parts = _good_values(values, reasons), columns, starts
    return as_matrix(sparse.csr_matrix(parts, (int(good.sum()), width)))


def _as_lists(column: pa.Array, reasons: Array) -> pa.Array:
    """Parse text cells such as "[1, 2]" and "[1 2]" into lists. Other columns are unchanged."""
    if column.type not in (pa.string(), pa.large_string()):
        return column
    import pyarrow.compute as pc

    text = pc.utf8_trim_whitespace(column.fill_null(""))
    valid = pc.match_substring_regex(text, f"^(?:{_CELL})$", ignore_case=True)
    for matches, reason in (
        (pc.equal(text, ""), Reason.NULL),
        (pc.match_substring_regex(text, r"\.\.\.|…"), Reason.ELIDED),
        (pc.invert(valid), Reason.NOT_NUMBERS),
    ):
        _mark(reasons, matches.to_numpy(zero_copy_only=False), reason)
    text = pc.if_else(valid, text, pa.scalar(None, text.type))
    for mark in ",;+":  # a plus sign is never needed, even in an exponent
        text = pc.replace_substring(text, mark, "" if mark == "+" else " ")
    words = pc.ascii_split_whitespace(pc.ascii_trim(text, "[](){} \t\n\r\f"))
    return words.cast(pa.list_(pa.float64()))
