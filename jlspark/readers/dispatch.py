"""From a path or a table name to the reader for it, on Spark."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.readers import files, spark_json
from jlspark.readers.failures import explained
from jlspark.readers.files import FILE_FORMATS, InputPath
from jlspark.readers.formats import detect_format, read_text
from jlspark.readers.native import is_table, read_arrays, read_native, read_table
from jlspark.readers.options import TEXT_FORMATS, Input, ReadOptions
from jlspark.readers.text.spark_scan import open_text


def read_input(spark: SparkSession, source: str, options: ReadOptions) -> Input:
    """Open a file, folder, glob or table, and find its features."""
    format = files.format_named(options.format)
    with explained(source, options.options):
        if format == "table":
            return read_table(spark, source, options)
        if format is not None and format not in FILE_FORMATS:
            return _read_other(spark, options.format or format, source, options)
        path = files.find_source(spark, source)
        if path is None:
            if format is None and is_table(spark, source):
                return read_table(spark, source, options)
            raise files.not_found(spark, source)
        as_text = options.for_text()
        format = format or detect_format(spark, path, as_text)
        result = _read_files(spark, format, path, as_text if format in TEXT_FORMATS else options)
        notes = options.idle_flags(format)
        if format in FILE_FORMATS:
            notes += files.unread(path, as_text.options)
        return replace(result, notes=(*notes, *result.notes), paths=path.paths, glob=path.glob)


def _read_files(spark: SparkSession, format: str, source: InputPath, options: ReadOptions) -> Input:
    if format in ("npy", "arrow"):
        return read_arrays(spark, format, source, options)
    if format == "json" and spark_json.is_needed(options):
        return spark_json.read(spark, source, options)
    if format not in TEXT_FORMATS:
        if options.format and not source.glob and not files.some_files(source.root):
            raise files.no_files(source)
        return read_native(spark, format, source, options)
    return read_text(open_text(spark, source, options), format)


def _read_other(spark: SparkSession, format: str, source: str, options: ReadOptions) -> Input:
    """Read a connector's input: a path, or a name that only the connector understands."""
    try:
        path = None if source == "-" else files.find_source(spark, source)
    except InputError:
        path = None
    result = read_native(spark, format, path or source, options)
    if path is not None:
        return replace(result, paths=path.paths, glob=path.glob)
    paths = [value for key, value in options.options.items() if key.lower() == "path"]
    return replace(result, paths=tuple(paths))
