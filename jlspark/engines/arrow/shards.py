"""One schema for Parquet files that Python reads in Spark's place."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa

from jlspark.core.errors import InputError, NeedsSparkError
from jlspark.engines.arrow import int96, types
from jlspark.engines.arrow.columns import IS_TIME
from jlspark.engines.arrow.failures import explaining_read_errors
from jlspark.engines.arrow.logical_types import LOST_TYPE, SPARK_KEEPS
from jlspark.engines.arrow.parquet import SPARK_SCHEMA, Footer, ParquetFiles, distinct_footers

#: The key in a field's metadata for Spark's JSON description of it, which identifies ML vectors.
SPARK_FIELD = b"jlspark.spark"
_NANOSECONDS = "times finer than Spark's microseconds, so it becomes whole nanoseconds since 1970"
Files = Sequence[tuple[Footer, Mapping[str, Any]]]
_PLAIN = {pa.float32(), pa.float64(), pa.int8(), pa.int16(), pa.int32(), pa.int64()}
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


def spark_can_read(footers: Sequence[Footer]) -> bool:
    """Whether Spark's own scan takes these files, or else would refuse them for a good reason."""
    first, *others = distinct_footers(footers)
    needs_spark = any(SPARK_KEEPS in (field.metadata or {}) for field in first.schema)
    if not needs_spark and not all(footer.suits_spark for footer in footers):
        return False
    for field in first.schema:
        tags = field.metadata or {}
        if LOST_TYPE in tags and SPARK_KEEPS not in tags:
            return False  # Spark would refuse the column, or change it without a note
        columns = (footer.stored(field.name) for footer in (first, *others))
        stored = [column.type for column in columns if column]
        dtypes = {types.spark_equivalent(dtype) for dtype in stored}
        if not all(map(types.spark_can_read, stored)):
            return False
        widest = reduce(types.widest, dtypes)
        if len(dtypes) > 1 and all(types.can_widen(dtype, widest) for dtype in dtypes):
            return False
    return True


def open_shards(
    files: Files, partitions: list[pa.Field], carries: bool, merge: bool, *, on_spark: bool
) -> tuple[ParquetFiles, list[str]]:
    """Open the files as one table. Also return notes on columns that change type.

    As in Spark, the columns are the first file's, or with `merge` any file's, then `partitions`.
    `carries` says that other columns will be written out, so their values are checked too.
    """
    footers, notes = distinct_footers([footer for footer, _ in files]), []
    fields: dict[str, pa.Field] = {}
    naming = footers if merge else footers[:1]
    for name in (name for footer in naming for name in footer.schema.names):
        if name.lower() not in fields:
            field, changes = _column(name, footers, files, carries, on_spark)
            fields[name.lower()] = field
            if carries:
                notes += [f"The column {name!r} holds {change}." for change in changes]
    spark_schema = json.loads(footers[0].metadata.get(SPARK_SCHEMA, "{}"))
    for field in spark_schema.get("fields", []):
        if "_DEFAULT" in json.dumps(field):
            raise NeedsSparkError(f"the column {field['name']!r} has a default value")
        merged, stored = fields.get(field["name"].lower()), footers[0].stored(field["name"])
        if merged and stored and merged.type == types.spark_equivalent(stored.type):
            fields[merged.name.lower()] = merged.with_metadata({SPARK_FIELD: json.dumps(field)})
    fields |= {field.name.lower(): field for field in partitions}
    source = ParquetFiles(fields.values(), files)
    source.partition_names = [field.name for field in partitions]
    return source, notes


def _column(
    name: str, footers: list[Footer], files: Files, carries: bool, on_spark: bool
) -> tuple[pa.Field, list[str]]:
    """Return the column's field, and how its values change type on the way to an output."""
    stored = [(footer, column) for footer in footers if (column := footer.stored(name)) is not None]
    dtype = stored[0][1].type
    if dtype in _PLAIN and all(footer.has_plainly(column, dtype) for footer, column in stored):
        return pa.field(name, dtype), []  # as nearly all of a million columns are
    field = pa.field(name, _common_type(stored, whole_nanoseconds=False))
    if carries and any(footer.int96_columns_to_check(column) for footer, column in stored):
        _refuse_misread_times(name, files)
    leaves = [leaf for _, column in stored for leaf in types.leaves(column.type)]
    units = {leaf.unit for leaf in leaves if types.is_duration_or_time(leaf)}
    has_nanoseconds, changes = any(map(types.is_nanoseconds, leaves)), []
    if has_nanoseconds and not (carries and ParquetFiles([field], files).converts_exactly(0)):
        field = field.with_type(_common_type(stored, whole_nanoseconds=True))
        changes.append(_NANOSECONDS)
    if len(units) > 1 and len({column.type for _, column in stored}) > 1:
        raise InputError(f"The column {name!r} differs in its unit between files. Give it one.")
    if units:
        counts = " or ".join(_UNITS[unit] for unit in sorted(units))
        changes.append(f"durations or times of day, which become whole {counts}")
    first_footer, first_field = stored[0]
    tags = first_field.metadata or {}
    if changes or IS_TIME in tags:
        field = field.with_metadata({IS_TIME: "yes"})
    spark_restores = SPARK_KEEPS in tags and SPARK_SCHEMA in first_footer.metadata
    if LOST_TYPE in tags and (on_spark or not spark_restores):
        changes.append(tags[LOST_TYPE].decode())
    if types.UUID in leaves and on_spark:
        field = field.with_type(types.with_uuids_as(field.type, pa.string()))
        changes.append("UUIDs, which Spark has no type for, so they become text")
    elif types.UUID in leaves and not types.WRITES_UUIDS:
        changes.append("UUIDs, which become their 16 bytes: pyarrow 21 or later keeps the type")
    return field, changes


def _common_type(stored: list[tuple[Footer, pa.Field]], whole_nanoseconds: bool) -> pa.DataType:
    dtypes = [
        types.spark_equivalent(column.type, whole_nanoseconds=whole_nanoseconds, keep_uuids=True)
        for _, column in stored
    ]
    common = reduce(types.widest, dtypes)
    for (footer, column), dtype in zip(stored, dtypes, strict=True):
        if not types.can_widen(dtype, common):
            raise NeedsSparkError(
                f"the column {column.name!r} holds {column.type} in {footer.path}, and so "
                "differs in type from the other files'"
            )
        if reason := footer.why_only_spark_reads(column):
            raise NeedsSparkError(f"the column {column.name!r} of {footer.path} {reason}")
    return types.without_nulls(common)


def _refuse_misread_times(name: str, files: Files) -> None:
    for footer, _ in files:
        field = footer.stored(name)
        for column in footer.int96_columns_to_check(field) if field else ():
            with explaining_read_errors(footer.path):
                is_misread = int96.is_misread(footer.path, column)
            if is_misread:
                raise NeedsSparkError(
                    f"the column {name!r} of {footer.path} holds INT96 times from before 1970, "
                    "which pyarrow would read 584 years late"
                )
