"""A folder of Parquet files, laid out and typed as Spark would write it."""

from __future__ import annotations

import json
import re
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jlspark.batches import types
from jlspark.batches.parquet import SPARK_SCHEMA
from jlspark.batches.shards import SPARK_FIELD
from jlspark.core.errors import NeedsSparkError

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
#: A thread gathers so much before it writes row groups.
_GATHERED_BYTES = 2**23
_OPEN_FILES = 64
_ESCAPED = re.compile(r"""[\x01-\x1f"#%'*/:=?\\\x7f{\[\]^]""")
_SPARK_NAMES = {"int32": "integer", "int64": "long", "date32[day]": "date"}


def check_partitions(fields: Iterable[pa.Field]) -> None:
    """Java has its own ways to write other values as a folder's name."""
    for field in fields:
        plain = field.type in (pa.string(), pa.date32(), pa.bool_())
        if not (plain or pa.types.is_integer(field.type)):
            raise NeedsSparkError(f"--partition-by names {field.name!r}, of type {field.type}")


class Folder:
    """Threads write their partitions' rows into it, each to files of its own."""

    def __init__(self, path: str, fields: list[pa.Field], partition_by: Sequence[str]) -> None:
        self._root, self._keys, self._id = (
            Path(path.removeprefix("file:")),
            list(partition_by),
            uuid.uuid4(),
        )
        self._fields = fields
        self._schema = pa.schema(field.remove_metadata() for field in fields)
        check_partitions(map(self._schema.field, self._keys))
        self._root.mkdir(parents=True)

    def write(self, number: int, batches: Iterable[list[pa.Array]]) -> int:
        """Write one partition, and return its count of rows."""
        writers: dict[Path, pq.ParquetWriter] = {}
        opened = rows = 0
        try:
            for gathered in self._gathered(batches):
                rows += len(gathered)
                for folder, part in self._split(gathered):
                    if folder not in writers:
                        if len(writers) == _OPEN_FILES:
                            writers.pop(next(iter(writers))).close()
                        writers[folder] = self._open(folder, number, opened, self._keys)
                        opened += 1
                    writers[folder].write_table(part)
        finally:
            for writer in writers.values():
                writer.close()
        return rows

    def finish(self) -> None:
        if not any(self._root.iterdir()):  # with no rows, a file must still hold the schema
            self._open(self._root, 0, 0, []).close()
        (self._root / "_SUCCESS").touch()

    def _gathered(self, batches: Iterable[list[pa.Array]]) -> Iterable[pa.Table]:
        held, size = list[pa.RecordBatch](), 0
        for columns in batches:
            if len(columns[-1]):
                held.append(pa.RecordBatch.from_arrays(columns, schema=self._schema))
                size += held[-1].nbytes
            if size >= _GATHERED_BYTES:
                yield pa.Table.from_batches(held)
                held, size = [], 0
        if held:
            yield pa.Table.from_batches(held)

    def _split(self, rows: pa.Table) -> Iterable[tuple[Path, pa.Table]]:
        """Each folder's rows, without the columns that its name gives."""
        if not self._keys:
            yield self._root, rows
            return
        codes = [
            rows[key].combine_chunks().dictionary_encode("encode").indices for key in self._keys
        ]
        owners = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()
        order, rest = np.argsort(owners, kind="stable"), rows.drop_columns(self._keys)
        rest = rest.combine_chunks()
        for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            names = (f"{_escaped(key)}={_spelled(rows[key][own[0]])}" for key in self._keys)
            yield self._root.joinpath(*names), rest.take(own)

    def _open(self, folder: Path, number: int, count: int, keys: list[str]) -> pq.ParquetWriter:
        fields = [field for field in self._fields if field.name not in keys]
        schema = pa.schema([field.remove_metadata() for field in fields], _spark_schema(fields))
        inside = [leaf for field in fields for leaf in types.leaves(field.type)]
        zones = {leaf.tz for leaf in inside if pa.types.is_timestamp(leaf)}
        folder.mkdir(parents=True, exist_ok=True)
        return pq.ParquetWriter(
            folder / f"part-{number:05}-{self._id}-c{count:03}.snappy.parquet",
            schema,
            use_dictionary=[f.name for f in fields if not pa.types.is_nested(f.type)],
            # Spark writes instants so. pyarrow can do that only for every time in a file.
            use_deprecated_int96_timestamps=zones == {"UTC"},
            write_page_checksum=True,
        )


def _spelled(cell: pa.Scalar) -> str:
    text = cell.cast(pa.string()).as_py()
    return _escaped(text) if text else NULL_PARTITION


def _escaped(text: str) -> str:
    return _ESCAPED.sub(lambda found: f"%{ord(found[0]):02X}", text)


def _spark_schema(fields: list[pa.Field]) -> dict[bytes, str] | None:
    """Spark's account of the columns, if it gave one for those that are carried."""
    stated = [(field.metadata or {}).get(SPARK_FIELD) for field in fields]
    if not any(stated):
        return None
    every = [
        json.loads(own)
        if own
        else {"name": field.name, "type": _spark_type(field.type), "nullable": True, "metadata": {}}
        for field, own in zip(fields, stated, strict=True)
    ]
    if any(field["type"] is None for field in every):
        return None
    return {SPARK_SCHEMA: json.dumps({"type": "struct", "fields": every})}


def _spark_type(kind: pa.DataType) -> Any:
    """For the types of new columns and of partition columns."""
    if pa.types.is_list(kind) and (element := _spark_type(kind.value_type)):
        return {"type": "array", "elementType": element, "containsNull": kind.value_field.nullable}
    name = str(kind)
    return name if name in ("float", "double", "string", "binary") else _SPARK_NAMES.get(name)
