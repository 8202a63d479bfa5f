"""Sources that carry their own schema, which Spark reads as they are."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql import DataFrame, SparkSession

from jlspark.core.errors import InputError
from jlspark.core.reporter import QUIET
from jlspark.engines.arrow import shards
from jlspark.engines.arrow.columns import ColumnNames
from jlspark.engines.arrow.parquet import read_footer
from jlspark.engines.spark.rows import FileTasks
from jlspark.engines.spark.schema import arrow_schema, with_positional_names
from jlspark.engines.spark.session import parallelism, setting, size_setting
from jlspark.engines.spark.table import open_table
from jlspark.engines.spark.table_metadata import TableDescription, locations_of
from jlspark.readers import lakes, local, sinks
from jlspark.readers.columns import SAMPLE_ROWS, choose_features, float_width, kinds_of
from jlspark.readers.files import TABLE_NAME, InputPath, footer_metadata, list_files
from jlspark.readers.options import Input, ReadOptions
from jlspark.readers.spark_index import local_files
from jlspark.storage.locate import locate

#: The pieces of .npy or Arrow files in a task, and the tasks that a small input is cut into.
_TASK_PIECES = 8
_UNREADABLE = "Spark's own reader might refuse or misread them"
#: Spark takes longer to plan a scan of more columns than this than Python takes to read them.
_MOST_PLANNED_COLUMNS = 500
_CALENDARS = ("datetimeRebaseMode", "int96RebaseMode")


def is_table(spark: SparkSession, name: str) -> bool:
    """Whether the catalog has a table or view of this name."""
    try:
        return bool(TABLE_NAME.fullmatch(name)) and spark.catalog.tableExists(name)
    except (AnalysisException, ParseException):
        return False


def read_table(spark: SparkSession, name: str, options: ReadOptions) -> Input:
    """Read a catalog table or view."""
    frame = spark.read.options(**options.options).table(name)
    partitions = TableDescription.of(spark, name).partition_columns
    result = input_of(frame, "table", options, partitions)
    return replace(result, paths=tuple(locations_of(frame)))


def read_native(
    spark: SparkSession, format: str, source: InputPath | str, options: ReadOptions
) -> Input:
    """Read files, or hand a source's own kind of name to Spark. "-" stands for no name."""
    if isinstance(source, str):
        reader = spark.read.format(format).options(**options.options)
        frame = reader.load() if source == "-" else reader.load(source)
        return input_of(frame, format, options)
    reader = spark.read.format(format)
    if format == "parquet":
        index = _index(spark, source, options)
        on_disk = _with_footers(index)
        if result := _read_in_workers(index, on_disk, source, options):
            return result
        if on_disk and all(footer.has_known_calendar for footer, _ in on_disk):
            # Spark 3 would refuse old dates, in case Hive wrote them. A file's own mark still wins.
            unset = (m for m in _CALENDARS if not setting(spark, f"spark.sql.parquet.{m}InRead"))
            reader = reader.options(**dict.fromkeys(unset, "CORRECTED"))
    frame = reader.options(**options.options).load(source.pattern)
    files = [unquote(uri) for uri in frame.inputFiles()]
    if format in ("parquet", "orc", "avro"):
        _refuse_dead_files(spark, source, files, options)
    has_keys = any("=" in path for path in files)
    partitions = _partition_names(frame, source, options) if has_keys else []
    metadata = footer_metadata(locate(min(files), spark)) if format == "parquet" and files else {}
    return input_of(frame, format, options, partitions, metadata)


def read_arrays(spark: SparkSession, format: str, source: InputPath, options: ReadOptions) -> Input:
    """Open .npy or Arrow files, for Python workers to read."""
    files = list_files(spark, source, options.options)
    result = local.read_arrays(format, source, files, options)
    pieces = len(result.frame.pieces)
    return _on_spark(spark, result, max(min(pieces, _TASK_PIECES), pieces // _TASK_PIECES))


def _on_spark(spark: SparkSession, opened: Input, tasks: int, why: str = _UNREADABLE) -> Input:
    return replace(opened, files=FileTasks.of(spark, opened.frame, tasks, why))


def _refuse_dead_files(
    spark: SparkSession, source: InputPath, paths: list[str], options: ReadOptions
) -> None:
    """Refuse files that a table's log, or a streaming query's, may not count among its rows."""
    some = paths
    if not source.root.local:  # finding a remote file is slow, and one a folder will do
        some = list({path.rpartition("/")[0]: path for path in paths}.values())
    files = [locate(path, spark) for path in some]
    lakes.refuse_raw(source, files, bool(options.format))
    sinks.refuse_uncommitted(spark, source, paths, files)


def _index(spark: SparkSession, source: InputPath, options: ReadOptions) -> DataFrame:
    """Have Spark list the files but open none. After a dummy come the partition columns."""
    return spark.read.options(**options.options).schema("`.` int").parquet(source.pattern)


def _partition_names(frame: DataFrame, source: InputPath, options: ReadOptions) -> list[str]:
    """List the columns of `frame` that Spark takes from the names of folders."""
    with suppress(Exception):  # the plan has them at no cost, but no public call shows it
        return list(frame._jdf.queryExecution().analyzed().relation().partitionSchema().names())
    with suppress(PySparkException, Py4JJavaError):  # a connector's folders may follow no rule
        return _index(frame.sparkSession, source, options).columns[1:]
    return []


def _with_footers(index: DataFrame) -> shards.Files:
    """Read the footers of local files. If any is unreadable, Spark's own scan will say why."""
    with suppress(InputError, OSError):
        return [(read_footer(path), values) for path, values in local_files(index)]
    return []


def _read_in_workers(
    index: DataFrame, files: shards.Files, source: InputPath, options: ReadOptions
) -> Input | None:
    """Open Parquet that pyarrow reads, and Spark cannot or only slowly. Otherwise return None."""
    spark, footers = index.sparkSession, [footer for footer, _ in files]
    try:
        is_wide = bool(footers) and len(footers[0].schema) > _MOST_PLANNED_COLUMNS
        if not footers or (not is_wide and shards.spark_can_read(footers)):
            return None
        partitions = list(arrow_schema(index.schema))[1:]
        lowered = {key.lower(): value.lower() for key, value in options.options.items()}
        merge = lowered.get("mergeschema") == "true"
        rows, notes = shards.open_shards(files, partitions, options.carries, merge, on_spark=True)
    except (InputError, OSError):  # Spark's own scan will say what is wrong
        return None
    _refuse_dead_files(spark, source, [f"file:{footer.path}" for footer in footers], options)
    result = local.input_of(rows, "parquet", options, notes, footers[0].schema.metadata)
    task_bytes = size_setting(spark, "spark.sql.files.maxPartitionBytes", "128m") or 2**27
    tasks = max(parallelism(spark), sum(rows.piece_bytes) // task_bytes)
    why = "Spark is slow to plan a scan of so many columns" if is_wide else _UNREADABLE
    return _on_spark(spark, result, tasks, why)


def input_of(
    frame: DataFrame,
    format: str,
    options: ReadOptions,
    partitions: Collection[str] = (),
    metadata: Mapping[bytes, bytes] | None = None,
) -> Input:
    """Choose the features of a DataFrame. `metadata` is a file's, which may mark an index."""

    def first_cells(names: list[str]) -> list[tuple[Any, ...]]:
        columns = [f"c{at}" for at in map(ColumnNames(frame.columns).position, names)]
        chosen = with_positional_names(frame).select(columns)
        return [] if frame.isStreaming else list(zip(*chosen.head(SAMPLE_ROWS), strict=True))

    schema = arrow_schema(frame.schema).with_metadata(metadata or {})
    kinds = kinds_of(schema, partitions, options)
    width_of = partial(float_width, schema, partial(open_table, frame, reporter=QUIET))
    features, notes = choose_features(kinds, options, width_of, first_cells)
    return Input(frame, features, format, notes=tuple(notes))
