"""One schema for Parquet files that Python reads in Spark's place."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa

from jlspark.batches import types
from jlspark.batches.columns import IS_TIME
from jlspark.batches.parquet import SPARK_SCHEMA, Footer, ParquetFiles, distinct
from jlspark.core.errors import InputError, NeedsSparkError

#: The key in a field's metadata for Spark's own account of it, which marks an ML vector as one.
SPARK_FIELD = b"jlspark.spark"
Files = Sequence[tuple[Footer, Mapping[str, Any]]]


def spark_opens(footers: Sequence[Footer]) -> bool:
    """Whether Spark's own scan takes these files, or else would refuse them for a good reason."""
    first, *others = distinct(footers)
    for field in first.schema:
        stored = [own.type for footer in (first, *others) if (own := footer.stored(field.name))]
        kinds = {types.held(kind) for kind in stored}
        if not all(map(types.spark_opens, stored)):
            return False
        widest = reduce(types.widest, kinds)
        if len(kinds) > 1 and all(types.widens(kind, widest) for kind in kinds):
            return False
    return True


def open_shards(
    files: Files, partitions: Sequence[pa.Field], *, carries: bool, merge: bool = False
) -> tuple[ParquetFiles, list[str]]:
    """The files as one table, and notes on columns that change type.

    As in Spark, the columns are the first file's, or with `merge` any file's, then `partitions`.
    `carries` says that other columns will be written out, and so are worth a closer look.
    """
    footers, notes = distinct([footer for footer, _ in files]), []
    fields: dict[str, pa.Field] = {}
    for name in (n for footer in footers[: None if merge else 1] for n in footer.schema.names):
        if name.lower() not in fields:
            fields[name.lower()], note = _column(name, footers, files, carries)
            notes += [note] if note and carries else []
    stated = json.loads((footers[0].schema.metadata or {}).get(SPARK_SCHEMA, "{}"))
    for field in stated.get("fields", []):
        if "_DEFAULT" in json.dumps(field):
            raise NeedsSparkError(f"the column {field['name']!r} has a default value")
        own, stored = fields.get(field["name"].lower()), footers[0].stored(field["name"])
        if own is not None and stored is not None and own.type == types.held(stored.type):
            fields[own.name.lower()] = own.with_metadata({SPARK_FIELD: json.dumps(field)})
    fields |= {field.name.lower(): field for field in partitions}
    return ParquetFiles(pa.schema(list(fields.values())), files), notes


def _column(name: str, footers: list[Footer], files: Files, carries: bool) -> tuple[pa.Field, str]:
    stored = [(footer, own) for footer in footers if (own := footer.stored(name)) is not None]
    field = pa.field(name, _common_type(stored, whole_nanoseconds=False))
    inside = [leaf for _, own in stored for leaf in types.leaves(own.type)]
    counted = {leaf.unit for leaf in inside if pa.types.is_duration(leaf) or pa.types.is_time(leaf)}
    is_fine = any(pa.types.is_timestamp(leaf) and leaf.unit == "ns" for leaf in inside)
    note = ""
    if is_fine and not (carries and _fits(field, files)):
        field = field.with_type(_common_type(stored, whole_nanoseconds=True))
        note = "times finer than Spark's microseconds, so it becomes whole nanoseconds since 1970"
    elif len(counted) > 1 and len({own.type for _, own in stored}) > 1:
        raise InputError(f"The column {name!r} differs in its unit between files. Give it one.")
    elif counted:
        unit = {"s": "", "ms": "milli", "us": "micro", "ns": "nano"}[min(counted)]
        note = f"lengths of time, which become whole {unit}seconds"
    if not note:
        return field, ""
    return field.with_metadata({IS_TIME: "yes"}), f"The column {name!r} holds {note}."


def _common_type(stored: list[tuple[Footer, pa.Field]], whole_nanoseconds: bool) -> pa.DataType:
    kinds = [types.held(own.type, whole_nanoseconds=whole_nanoseconds) for _, own in stored]
    common = reduce(types.widest, kinds)
    for (footer, own), kind in zip(stored, kinds, strict=True):
        if not types.widens(kind, common):
            raise NeedsSparkError(
                f"the column {own.name!r} holds {own.type} in {footer.path}, and so differs in "
                "type from the other files'"
            )
        if not footer.is_plain(own):
            raise NeedsSparkError(
                f"the column {own.name!r} of {footer.path} has a twin or an old calendar"
            )
    return types.without_nulls(common)


def _fits(field: pa.Field, files: Files) -> bool:
    """Whether every time in the column is a whole microsecond."""
    source = ParquetFiles(pa.schema([field]), files)
    try:
        for _ in source.read(range(len(source.piece_rows)), [0], 2**14):
            pass
    except InputError:
        return False
    return True
