"""From a path or a table name to the reader for it."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.io.readers.delimited import read_delimited
from jlspark.io.readers.failures import explained
from jlspark.io.readers.files import (
    FILE_FORMATS,
    Source,
    find_source,
    format_named,
    no_files,
    not_found,
    some_files,
    unread,
)
from jlspark.io.readers.formats import detect_format
from jlspark.io.readers.json_lines import read_json
from jlspark.io.readers.libsvm import read_libsvm
from jlspark.io.readers.lines import TextFiles
from jlspark.io.readers.native import is_table, read_native, read_npy, read_table
from jlspark.io.readers.options import TEXT_FORMATS, Fitted, Input, ReadOptions

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_input(
    spark: SparkSession, source: str, options: ReadOptions, *, fitted: Fitted | None = None
) -> Input:
    """Open a file, folder, glob or table, and find its features.

    Pass `fitted` when a stored model will meet the rows, so that they are read as its own were.
    """
    format = format_named(options.format)
    with explained(source, options.options):
        if format == "table":
            return read_table(spark, source, options, fitted)
        if format is not None and format not in FILE_FORMATS:
            return _read_other(spark, options.format or format, source, options, fitted)
        found = find_source(spark, source)
        if found is None:
            if format is None and is_table(spark, source):
                return read_table(spark, source, options, fitted)
            raise not_found(spark, source)
        as_text = _with_spark_options(options)
        format = format or detect_format(spark, found, as_text)
        result = _read_files(
            spark, format, found, as_text if format in TEXT_FORMATS else options, fitted
        )
        notes = options.idle_flags(format)
        if format in FILE_FORMATS:
            notes += unread(found, as_text.options)
        return replace(result, notes=(*notes, *result.notes), paths=found.paths, glob=found.glob)


def _read_files(
    spark: SparkSession, format: str, source: Source, options: ReadOptions, fitted: Fitted | None
) -> Input:
    if format == "npy":
        return read_npy(spark, source, options)
    if format not in TEXT_FORMATS:
        if options.format and not source.glob and not some_files(source.root):
            raise no_files(source)
        return read_native(spark, format, source, options, fitted)
    text = TextFiles.open(spark, source, options)
    if format == "json":
        return read_json(text, fitted)
    if format == "libsvm":
        return read_libsvm(text, fitted)
    return read_delimited(text, format, fitted)


def _read_other(
    spark: SparkSession, format: str, source: str, options: ReadOptions, fitted: Fitted | None
) -> Input:
    """A connector's input can be a path, or a name that only the connector understands."""
    try:
        found = None if source == "-" else find_source(spark, source)
    except InputError:
        found = None
    result = read_native(spark, format, found or source, options, fitted)
    if found is not None:
        return replace(result, paths=found.paths, glob=found.glob)
    paths = [value for key, value in options.options.items() if key.lower() == "path"]
    return replace(result, paths=tuple(paths))


def _with_spark_options(options: ReadOptions) -> ReadOptions:
    """Take Spark's spellings of the text flags, such as --option sep=;, as those flags.

    The keys of the options that remain are in lower case, which the text readers rely on.
    """
    rest = {key.lower(): value for key, value in options.options.items()}
    encoding = rest.pop("encoding", None) or rest.pop("charset", None)
    delimiter = options.delimiter or rest.get("sep") or rest.get("delimiter")
    header = rest["header"].lower() == "true" if "header" in rest else None
    width = rest.get("numfeatures", "")
    return replace(
        options,
        options=rest,
        encoding=options.encoding or encoding,
        delimiter=_DELIMITER_NAMES.get(delimiter or "", delimiter),
        header=header if options.header is None else options.header,
        input_dim=options.input_dim or (int(width) if width.isdecimal() else None),
    )
