"""Reading Parquet files inside the Python workers, which skips the costly hop through the JVM.

Files are cut and packed into tasks as Spark would do it, and batches come out with Spark's types,
so a job cannot tell this route from the DataFrame one.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from jlspark.core.errors import InputError
from jlspark.spark.session import setting, size_setting

# Dates and timestamps are missing because only Spark knows each file's calendar and time zone.
_PLAIN = (T.NumericType, T.BooleanType, T.BinaryType)
# Settings that change what Spark's own reader returns.
_SPECIAL = (
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.fieldId.read.enabled",
    "spark.sql.caseSensitive",
)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Split:
    """The row groups of a file whose middles lie in a range of bytes."""

    path: str
    start: int
    stop: int


@dataclass(frozen=True)
class ParquetTasks:
    tasks: list[list[Split]]
    #: For each folder, the values that its name=value path gives to partition columns.
    partitions: dict[str, dict[str, Any]]

    def can_read(self, field: T.StructField) -> bool:
        from_path = all(field.name in values for values in self.partitions.values())
        return from_path or _is_plain(field.dataType)

    def estimated_rows(self) -> float:
        """From the footers of a few files, scaled up by size."""
        sizes = {split.path: split.stop for split in sorted(self._splits(), key=lambda s: s.stop)}
        some = list(sizes)[:: -max(1, len(sizes) // 8)]
        rows = sum(pq.read_metadata(path).num_rows for path in some)
        return float(rows * sum(sizes.values()) / sum(sizes[path] for path in some))

    def _splits(self) -> list[Split]:
        return [split for task in self.tasks for split in task]

    def read(self, task: int, schema: pa.Schema, batch_rows: int) -> Iterator[pa.RecordBatch]:
        for split in self.tasks[task]:
            try:
                yield from self._read_split(split, schema, batch_rows)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
                if getattr(error, "errno", None):  # the disk, not the file: worth a retry
                    raise
                raise InputError(
                    f"Cannot read {split.path}: {str(error).splitlines()[0]}. The file is damaged, "
                    "or its columns differ in type from the others'. Replace or remove it."
                ) from None

    def _read_split(self, split: Split, schema: pa.Schema, rows: int) -> Iterator[pa.RecordBatch]:
        given = self.partitions[os.path.dirname(split.path)]
        with pq.ParquetFile(split.path, buffer_size=2**20, pre_buffer=False) as file:
            groups = [
                i
                for i in range(file.num_row_groups)
                if split.start <= _middle(file.metadata.row_group(i)) < split.stop
            ]
            types = {field.name: field.type for field in file.schema_arrow}
            stored = {name.lower(): name for name in types} | {name: name for name in types}
            found = {
                name: stored.get(name, stored.get(name.lower()))
                for name in schema.names
                if name not in given
            }
            wanted = [name for name in found.values() if name is not None]
            for name, spelled in found.items():
                if spelled and not _reads_as(types[spelled], schema[schema.names.index(name)].type):
                    raise pa.ArrowInvalid(f"its column {name!r} holds {types[spelled]}")
            for group in groups:  # one at a time, or pyarrow holds on to those it has read
                for batch in file.iter_batches(rows, [group], wanted, use_threads=False):
                    columns = [
                        batch.column(name).cast(field.type)
                        if (name := found.get(field.name))
                        else pa.repeat(pa.scalar(given.get(field.name), field.type), len(batch))
                        for field in schema
                    ]
                    yield pa.RecordBatch.from_arrays(columns, schema.names)


def plan(frame: DataFrame) -> ParquetTasks | None:
    """Tasks for a frame that only scans Parquet files, if workers can open them.

    That means `file:` paths, which Spark itself needs on every executor. Other stores are reached
    with credentials that only the JVM holds.
    """
    spark, from_folders = frame.sparkSession, _plain_scan(frame)
    if from_folders is None or any((setting(spark, k) or "").lower() == "true" for k in _SPECIAL):
        return None
    urls = [urlsplit(name) for name in frame.inputFiles()]
    if any(url.scheme != "file" for url in urls):
        return None
    paths = sorted(unquote(url.path) for url in urls)
    fields = {f.name.lower(): f for f in frame.schema.fields if f.name.lower() in from_folders}
    try:
        sizes = {path: os.path.getsize(path) for path in paths}
        folders = {os.path.dirname(path) for path in paths}
        partitions = {folder: _partition_values(folder, fields) for folder in folders}
    except (OSError, pa.ArrowException):
        return None

    opening = size_setting(spark, "spark.sql.files.openCostInBytes", "4m")
    largest = size_setting(spark, "spark.sql.files.maxPartitionBytes", "128m")
    cores = int(
        setting(spark, "spark.sql.files.minPartitionNum")
        or setting(spark, "spark.sql.leafNodeDefaultParallelism")
        or spark.sparkContext.defaultParallelism
    )
    limit = min(largest, max(opening, sum(size + opening for size in sizes.values()) // cores))
    splits = [
        Split(path, start, min(start + limit, size))
        for path, size in sizes.items()
        for start in range(0, size, limit)
    ]
    tasks: list[list[Split]] = []
    filled = limit
    for split in sorted(splits, key=lambda s: s.start - s.stop):
        if filled + split.stop - split.start > limit:
            tasks.append([])
            filled = 0
        tasks[-1].append(split)
        filled += split.stop - split.start + opening
    return ParquetTasks(tasks, partitions) if tasks else None


def _plain_scan(frame: DataFrame) -> set[str] | None:
    """The partition columns of a frame that is Parquet files, or some of their columns, as is.

    No public call shows a plan. Where these private ones fail, as on Spark Connect, the frame
    simply keeps the DataFrame route.
    """
    with suppress(Exception):
        node = frame._jdf.queryExecution().optimizedPlan()
        if node.nodeName() == "Project" and node.outputSet().subsetOf(node.child().outputSet()):
            node = node.child()
        if node.nodeName() != "LogicalRelation" or node.catalogTable().isDefined():
            return None
        scan = node.relation()
        classes = [part.getClass().getSimpleName() for part in (scan.fileFormat(), scan.location())]
        options = scan.options().keys().mkString(" ").lower()
        if classes == ["ParquetFileFormat", "InMemoryFileIndex"] and options in ("", "path"):
            return {name.lower() for name in scan.partitionSchema().fieldNames()}
    return None


def arrow_schema(fields: list[T.StructField]) -> pa.Schema:
    return pa.schema([(field.name, _arrow_type(field.dataType)) for field in fields])


def _arrow_type(kind: T.DataType) -> pa.DataType:
    """The type that Spark would send, but with every part free to be null."""
    if isinstance(kind, T.UserDefinedType):
        return _arrow_type(kind.sqlType())
    if isinstance(kind, T.ArrayType):
        return pa.list_(pa.field("element", _arrow_type(kind.elementType)))
    if isinstance(kind, T.StructType):
        return pa.struct([(field.name, _arrow_type(field.dataType)) for field in kind.fields])
    return to_arrow_type(kind)


def _reads_as(stored: pa.DataType, wanted: pa.DataType) -> bool:
    """Whether Spark would read it so. Arrow alone would also parse text, and round doubles."""
    is_a = pa.types
    if isinstance(stored, pa.BaseExtensionType):
        return _reads_as(stored.storage_type, wanted)
    if is_a.is_dictionary(stored):
        return _reads_as(stored.value_type, wanted)
    if is_a.is_list(wanted) and hasattr(stored, "value_type"):
        return _reads_as(stored.value_type, wanted.value_type)
    if is_a.is_struct(wanted) and is_a.is_struct(stored):
        inner = {field.name: field.type for field in stored}
        return all(f.name in inner and _reads_as(inner[f.name], f.type) for f in wanted)
    if is_a.is_floating(stored):
        return bool(is_a.is_floating(wanted) and stored.bit_width <= wanted.bit_width)
    if is_a.is_integer(stored) or is_a.is_decimal(stored):  # a cast that loses digits fails
        return bool(is_a.is_integer(wanted) or is_a.is_decimal(wanted) or is_a.is_float64(wanted))
    if "string" in str(stored) or "binary" in str(stored):
        return wanted in (pa.string(), pa.binary())
    return stored in (wanted, pa.null())


def _is_plain(kind: T.DataType) -> bool:
    if isinstance(kind, T.ArrayType):
        return _is_plain(kind.elementType)
    return isinstance(kind, _PLAIN) or kind == T.StringType()


def _partition_values(folder: str, fields: dict[str, T.StructField]) -> dict[str, Any]:
    values = {}
    for key, text in re.findall(r"/([^/=]+)=([^/]*)", folder):
        if (field := fields.get(unquote(key).lower())) is not None:
            name, kind = field.name, field.dataType
            if not (_is_plain(kind) or isinstance(kind, T.DateType)):
                raise pa.ArrowNotImplementedError(kind.simpleString())
            value = None if text == _NULL_PARTITION else unquote(text)
            values[name] = pa.scalar(value, pa.string()).cast(_arrow_type(kind)).as_py()
    return values


def _middle(group: Any) -> int:
    first = group.column(0)
    start = first.data_page_offset
    if first.has_dictionary_page and 0 < first.dictionary_page_offset < start:
        start = first.dictionary_page_offset
    size = sum(group.column(i).total_compressed_size for i in range(group.num_columns))
    return int(start + size // 2)
