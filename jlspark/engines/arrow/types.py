"""Converting Arrow's many types to the fewer that Spark has, without changing a value."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pyarrow as pa

is_a = pa.types
#: Stands for Parquet's UUID. In a footer's schema, all other bytes of a fixed size are `binary`.
UUID = pa.binary(16)
PYARROW_VERSION = int(pa.__version__.partition(".")[0])
#: The first pyarrow that verifies the checksums of Parquet's pages.
OLDEST_PARQUET_READER = 15
#: Whether this pyarrow can mark a Parquet column as UUID, and can convert Polars' string views.
WRITES_UUIDS, READS_VIEWS = PYARROW_VERSION >= 21, PYARROW_VERSION >= 18
#: Where the text of a UUID has dashes, among its 32 digits.
_UUID_DASHES = [8, 12, 16, 20]
MAX_DECIMAL_DIGITS = 38  # in Spark
_WIDER = {
    pa.float16(): pa.float32(),
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
    pa.date64(): pa.date32(),
}


def is_number(dtype: pa.DataType) -> bool:
    tests = is_a.is_floating, is_a.is_integer, is_a.is_decimal, is_a.is_boolean
    return any(test(dtype) for test in tests)


def has_ml_fields(dtype: pa.DataType) -> bool:
    names = [field.name for field in dtype] if is_a.is_struct(dtype) else []
    return names == ["type", "size", "indices", "values"] and is_a.is_list(dtype[-1].type)


def is_duration_or_time(leaf: pa.DataType) -> bool:
    """Whether this is a duration or a time of day, which Spark has no type for."""
    return bool(is_a.is_duration(leaf) or is_a.is_time(leaf))


def is_nanoseconds(leaf: pa.DataType) -> bool:
    return bool(is_a.is_timestamp(leaf) and leaf.unit == "ns")


def spark_equivalent(
    dtype: pa.DataType, *, whole_nanoseconds: bool = False, keep_uuids: bool = False
) -> pa.DataType:
    """Return the Arrow type in which Spark holds `dtype`. Durations and times become integers."""

    def convert(leaf: pa.DataType) -> pa.DataType:
        if keep_uuids and leaf == UUID:
            return leaf
        if is_a.is_timestamp(leaf) and not whole_nanoseconds:
            return pa.timestamp("us", leaf.tz and "UTC")
        if is_a.is_timestamp(leaf) or is_duration_or_time(leaf):
            return pa.int64()
        if is_a.is_decimal(leaf) and leaf.precision <= MAX_DECIMAL_DIGITS:
            return pa.decimal128(leaf.precision, leaf.scale)
        if leaf.num_fields:  # a union, or run-end encoding
            return leaf
        if "string" in str(leaf):
            return pa.string()
        return pa.binary() if "binary" in str(leaf) else _WIDER.get(leaf, leaf)

    return with_leaves(dtype, convert)


def spark_can_read(dtype: pa.DataType) -> bool:
    """Whether every supported Spark reads a Parquet column of this type correctly."""
    unreadable = is_a.is_float16, UUID.equals, is_duration_or_time, is_nanoseconds
    return not any(test(leaf) for leaf in leaves(dtype) for test in unreadable)


@cache
def parquet_can_hold(dtype: pa.DataType) -> bool:
    """Whether pyarrow writes this type, as it does not an interval or a union."""
    import pyarrow.parquet as pq  # slow to import, and a worker may not need it

    try:
        pq.write_metadata(pa.schema([("column", dtype)]), pa.BufferOutputStream())
    except pa.ArrowException:
        return False
    return True


def widest(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    """Return a type that holds both, if they differ only in width. Otherwise return `first`."""
    if is_a.is_list(first) and is_a.is_list(second):
        return pa.list_(pa.field("element", widest(first.value_type, second.value_type)))
    if is_a.is_struct(first) and is_a.is_struct(second):
        others = {field.name: field.type for field in second}
        return pa.struct([(f.name, widest(f.type, others.get(f.name, f.type))) for f in first])
    candidates = (dtype for dtype in (first, second, pa.float64()) if can_widen(first, dtype))
    return next((dtype for dtype in candidates if can_widen(second, dtype)), first)


def without_nulls(dtype: pa.DataType) -> pa.DataType:
    """Replace the null type with int32 at any depth, as Spark reads it from Parquet."""
    return with_leaves(dtype, lambda leaf: pa.int32() if is_a.is_null(leaf) else leaf)


def can_widen(stored: pa.DataType, target: pa.DataType) -> bool:
    """Whether every value of `stored` is also a value of `target`. Both are types of Spark's."""
    if is_a.is_list(stored) and is_a.is_list(target):
        return can_widen(stored.value_type, target.value_type)
    if is_a.is_struct(stored) and is_a.is_struct(target):
        names = [[field.name for field in struct] for struct in (stored, target)]
        pairs = zip(stored, target, strict=False)
        return names[0] == names[1] and all(can_widen(a.type, b.type) for a, b in pairs)
    for family in (is_a.is_floating, is_a.is_integer):
        if family(stored) and family(target):
            return bool(stored.bit_width <= target.bit_width)
    if is_a.is_integer(stored) and is_a.is_float64(target):  # a cast that would round fails
        return True
    return bool(stored == target or is_a.is_null(stored))


def leaves(dtype: pa.DataType) -> list[pa.DataType]:
    """List the primitive types inside `dtype`, one for each column that Parquet stores."""
    if isinstance(dtype, pa.BaseExtensionType):
        return leaves(dtype.storage_type)
    if is_a.is_dictionary(dtype):
        return leaves(dtype.value_type)
    inner = [leaf for at in range(dtype.num_fields) for leaf in leaves(dtype.field(at).type)]
    return inner or [dtype]


def with_leaves(dtype: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """Return `dtype` with `change` applied to each of its `leaves`, in their order."""
    if isinstance(dtype, pa.BaseExtensionType):
        return with_leaves(dtype.storage_type, change)
    if is_a.is_dictionary(dtype):
        return with_leaves(dtype.value_type, change)
    if is_a.is_map(dtype):
        key = with_leaves(without_nulls(dtype.key_type), change)
        return pa.map_(key, with_leaves(dtype.item_type, change))
    if dtype.num_fields == 1 and hasattr(dtype, "value_type"):  # any kind of list
        return pa.list_(pa.field("element", with_leaves(dtype.value_type, change)))
    if is_a.is_struct(dtype):
        return pa.struct([(field.name, with_leaves(field.type, change)) for field in dtype])
    return change(dtype)


def with_uuids_as(dtype: pa.DataType, replacement: pa.DataType) -> pa.DataType:
    return with_leaves(dtype, lambda leaf: replacement if leaf == UUID else leaf)


def conform(column: pa.Array, dtype: pa.DataType) -> pa.Array:
    """Cast to a `spark_equivalent` type. A value that would change raises `ArrowInvalid`."""
    stored = column.type
    if stored == dtype:
        return column
    if is_a.is_null(stored):
        return pa.nulls(len(column), dtype)
    if isinstance(stored, pa.BaseExtensionType):
        return conform(column.storage, dtype)
    if is_a.is_dictionary(stored):
        return conform(column.dictionary, dtype).take(column.indices)  # views have no `take`
    nulls = column.is_null() if column.null_count else None
    if is_a.is_struct(dtype):
        parts = [conform(part, f.type) for part, f in zip(column.flatten(), dtype, strict=True)]
        return pa.StructArray.from_arrays(parts, fields=list(dtype), mask=nulls)
    if is_a.is_map(dtype):
        pairs = pa.struct([stored.key_field, stored.item_field])
        column = _with_list_type(column, pa.list_(pairs))
        keys, items = map(conform, column.flatten().flatten(), (dtype.key_type, dtype.item_type))
        return pa.MapArray.from_arrays(offsets_of(column), keys, items)
    if is_a.is_list(dtype) and is_a.is_list(stored) and stored.value_type == dtype.value_type:
        return _with_list_type(column, dtype)
    if is_a.is_list(dtype):
        values = conform(column.flatten(), dtype.value_type)
        return pa.ListArray.from_arrays(offsets_of(column), values, dtype)
    if is_a.is_float16(stored):  # older pyarrow has no such cast
        halves = column.view(pa.uint16()).fill_null(0).to_numpy().view(np.float16)
        return pa.array(halves.astype(np.float32), mask=nulls and np.asarray(nulls)).cast(dtype)
    if stored == UUID and is_a.is_string(dtype):
        return _uuid_text(column)
    if is_a.is_time32(stored):
        return column.view(pa.int32()).cast(dtype)
    if is_a.is_timestamp(stored) and is_a.is_integer(dtype):
        column = column.cast(pa.timestamp("ns", stored.tz))
    return column.cast(dtype)


def _uuid_text(uuids: pa.Array) -> pa.Array:
    size = UUID.byte_width
    stored = memoryview(uuids.buffers()[1])[uuids.offset * size :][: len(uuids) * size]
    digits = np.frombuffer(stored.hex().encode(), np.uint8).reshape(-1, 2 * size)
    text = np.insert(digits, _UUID_DASHES, ord("-"), axis=1)
    cells = np.ascontiguousarray(text).view(f"S{text.shape[1]}").ravel()
    return pa.array(cells, pa.binary(), mask=np.asarray(uuids.is_null())).cast(pa.string())


def _with_list_type(lists: pa.Array, dtype: pa.DataType) -> pa.Array:
    buffers = lists.buffers()[:2]
    return pa.Array.from_buffers(dtype, len(lists), buffers, -1, lists.offset, [lists.values])


def offsets_of(lists: pa.Array) -> pa.Array:
    """Return where each list starts in `lists.flatten()`, or null for a null list."""
    nulls = lists.is_null().to_numpy(zero_copy_only=False)
    if is_a.is_fixed_size_list(lists.type):
        lengths = np.full(len(lists), lists.type.list_size)
    elif hasattr(lists, "sizes"):  # a list view
        lengths = lists.sizes.to_numpy()
    else:
        lengths = np.diff(lists.offsets.to_numpy())
    starts = np.concatenate([[0], np.cumsum(np.where(nulls, 0, lengths))])
    return pa.array(starts, pa.int32(), mask=np.append(nulls, False) if nulls.any() else None)
