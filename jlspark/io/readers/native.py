"""Sources that carry their own schema, which Spark reads as they are."""

from __future__ import annotations

import re
from collections.abc import Collection
from urllib.parse import unquote

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession

from jlspark.io.readers.columns import Kind, choose_features, kind_of
from jlspark.io.readers.files import Source
from jlspark.io.readers.options import Fitted, Input, ReadOptions

_TABLE_NAME = re.compile(r"(\w+|`[^`]+`)(\.(\w+|`[^`]+`))*")


def is_table(spark: SparkSession, name: str) -> bool:
    """Whether the catalog has a table or view of this name."""
    try:
        return bool(_TABLE_NAME.fullmatch(name)) and spark.catalog.tableExists(name)
    except (AnalysisException, ParseException):
        return False


def read_table(
    spark: SparkSession, name: str, options: ReadOptions, fitted: Fitted | None
) -> Input:
    """Read a catalog table or view."""
    frame = spark.read.options(**options.options).table(name)
    partitions = [column.name for column in spark.catalog.listColumns(name) if column.isPartition]
    # A view has no location, and a partition can lie outside its table's.
    paths = {unquote(uri).rpartition("/")[0] for uri in frame.inputFiles()}
    described = spark.sql("DESCRIBE TABLE EXTENDED IDENTIFIER(:name)", args={"name": name})
    for key, value, *_ in described.collect():
        if key == "Location" and "/" in value:
            location = unquote(value)
            paths = {location, *(path for path in paths if not _under(path, location))}
    return _input(frame, "table", partitions, sorted(paths), options, fitted)


def read_native(
    spark: SparkSession,
    format: str,
    source: Source | str,
    options: ReadOptions,
    fitted: Fitted | None,
) -> Input:
    """Read files, or hand a source's own kind of name to Spark. "-" stands for no name."""
    reader = spark.read.format(format).options(**options.options)
    if isinstance(source, str):
        frame = reader.load() if source == "-" else reader.load(source)
        return _input(frame, format, (), (), options, fitted)
    frame = reader.load(source.pattern)
    folders = unquote(next(iter(frame.inputFiles()), "")).split("/")[:-1]
    partitions = [unquote(name.partition("=")[0]) for name in folders if "=" in name]
    return _input(frame, format, partitions, (), options, fitted)


def _under(path: str, folder: str) -> bool:
    path, folder = (re.sub(r"^file:/+", "/", text).rstrip("/") + "/" for text in (path, folder))
    return path.startswith(folder)


def _input(
    frame: DataFrame,
    format: str,
    partitions: Collection[str],
    paths: Collection[str],
    options: ReadOptions,
    fitted: Fitted | None,
) -> Input:
    kinds = {
        field.name: Kind.PARTITION if field.name in partitions else kind_of(field.dataType)
        for field in frame.schema.fields
    }
    features, notes = choose_features(kinds, options, fitted)
    return Input(frame, features, format, notes=tuple(notes), paths=tuple(paths))
