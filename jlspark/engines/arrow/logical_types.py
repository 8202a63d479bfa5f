"""A Parquet file's schema, corrected for the logical types that pyarrow drops or changes."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq

from jlspark.engines.arrow import types
from jlspark.engines.arrow.columns import IS_TIME

#: The key in a field's metadata for a type that an output cannot keep. The value ends the sentence
#: "The column holds ...".
LOST_TYPE = b"jlspark.lost"
#: The key in a field's metadata that marks a lost type as one that Spark 4 does keep.
SPARK_KEEPS = b"jlspark.spark_keeps"
#: The key in a field's metadata for the numbers of its Parquet columns that are INT96, as JSON.
INT96_COLUMNS = b"jlspark.int96"

_INTERVALS = "intervals, which become their 12 stored bytes: months, days and milliseconds"
_INT128 = "128-bit integers, which become their 16 stored bytes, the lowest first"
_GEOMETRIES = "geometries, which become well-known binary (WKB)"
_VARIANTS = "variants, which become a struct of their stored parts"
_MAY_HAVE_LOGICAL_TYPE = pa.types.is_timestamp, pa.types.is_binary, pa.types.is_fixed_size_binary
_EXTENSION_NAME = b"ARROW:extension:name"


def schema_of(file: pq.ParquetFile, has_int128: bool) -> pa.Schema:
    """Return the file's schema, in the same types on every version of pyarrow.

    `has_int128` says that the file's Arrow schema names such integers, as Polars writes them.
    """
    metadata = file.metadata.metadata or {}
    geometries = _geoparquet_columns(metadata)
    fields, first_column = [], 0
    for field in file.schema_arrow:
        tags = {LOST_TYPE: _GEOMETRIES} if field.name in geometries else _lost_type_tags(field)
        leaves = types.leaves(field.type)
        if any(test(leaf) for leaf in leaves for test in _MAY_HAVE_LOGICAL_TYPE):
            numbers = range(first_column, first_column + len(leaves))
            dtype, stored_tags = _as_stored(field.type, file, numbers, has_int128)
            field = field.with_type(dtype)
            tags |= stored_tags
        fields.append(field.with_metadata(tags) if tags else field)
        first_column += len(leaves)
    return pa.schema(fields, metadata)


def _as_stored(
    dtype: pa.DataType, file: pq.ParquetFile, numbers: range, has_int128: bool
) -> tuple[pa.DataType, dict[bytes, str]]:
    """Return `dtype` as these Parquet columns declare it, and the metadata for its field."""
    tags: dict[bytes, str] = {}
    int96_columns, remaining = [], iter(numbers)

    def correct(leaf: pa.DataType) -> pa.DataType:
        number = next(remaining)
        column = file.schema.column(number)
        logical = column.logical_type.type
        if column.physical_type == "INT96":  # an instant to Spark, and a naive time to pyarrow
            int96_columns.append(number)
            return pa.timestamp("us", "UTC")
        if logical in ("ENUM", "JSON"):
            return pa.string()
        if logical == "UUID":
            return types.UUID
        if column.converted_type == "INTERVAL":
            tags[LOST_TYPE] = _INTERVALS
        elif has_int128 and leaf == pa.binary(16):
            tags[LOST_TYPE] = _INT128
        elif str(column.logical_type).startswith(("Geometry", "Geography")):
            tags.update({LOST_TYPE: _GEOMETRIES, SPARK_KEEPS: "yes"})
        return pa.binary() if pa.types.is_fixed_size_binary(leaf) else leaf

    corrected = types.with_leaves(dtype, correct)
    if int96_columns:
        tags[INT96_COLUMNS] = json.dumps(int96_columns)
    return corrected, tags


def _lost_type_tags(column: pa.Field) -> dict[bytes, str]:
    """Return the metadata for a variant, or for an extension type such as a pandas period."""
    for field in fields_within(column):
        dtype = getattr(field.type, "storage_type", field.type)
        if _is_variant(dtype):
            return {LOST_TYPE: _VARIANTS, SPARK_KEEPS: "yes"}
        name = getattr(field.type, "extension_name", None)
        name = name or (field.metadata or {}).get(_EXTENSION_NAME, b"").decode()
        is_tensor = pa.types.is_list(types.spark_equivalent(dtype)) if name else False
        if name and not is_tensor and name not in ("arrow.uuid", "arrow.json"):
            stored = types.spark_equivalent(dtype)
            tags = {LOST_TYPE: f"{name} values, which become their stored {stored}"}
            return tags | ({IS_TIME: "yes"} if name == "pandas.period" else {})
    return {}


def fields_within(field: pa.Field) -> Iterator[pa.Field]:
    yield field
    for at in range(field.type.num_fields):
        yield from fields_within(field.type.field(at))


def _is_variant(dtype: pa.DataType) -> bool:
    """Recognise a variant by its fields, since pyarrow hides a group's annotation."""
    if not pa.types.is_struct(dtype):
        return False
    parts = {field.name: field.type for field in dtype if field.name != "typed_value"}
    return parts == {"metadata": pa.binary(), "value": pa.binary()}


def _geoparquet_columns(metadata: dict[bytes, bytes]) -> set[str]:
    with suppress(KeyError, TypeError, ValueError):
        return set(json.loads(metadata[b"geo"])["columns"])
    return set()
