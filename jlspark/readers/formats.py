"""Telling a format from file names or else from content, and the reader of each text format.

The text readers are imported late, since a job on Parquet would only wait for them.
"""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from jlspark.core.errors import InputError
from jlspark.readers import files, lakes
from jlspark.readers.files import InputPath
from jlspark.readers.options import Input, ReadOptions
from jlspark.storage.path import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from jlspark.readers.text.scan import TextFiles


def detect_format(spark: SparkSession, source: InputPath, options: ReadOptions) -> str:
    """Return the format of the files in `source`."""
    if table_format := lakes.format_of(source):
        return table_format
    files.refuse_unsupported(source)
    filtered = source.glob or "pathglobfilter" in options.options
    listed = files.list_files(spark, source, options.options) if filtered else None
    paths = listed or files.some_files(source.root)
    if not paths or not paths[0].size():
        raise files.no_files(source)
    return format_of_files(spark, source, paths, options)


def format_of_files(
    spark: SparkSession | None, source: InputPath, paths: list[StoragePath], options: ReadOptions
) -> str:
    named = {files.format_by_name(file): file for file in paths}
    if len(named) > 1:
        raise InputError(
            f"{source.text} holds files of different kinds, such as "
            f"{' and '.join(file.name for file in named.values())}. Pick one kind with a glob "
            "such as 'FOLDER/*.csv', or give --format if they are all the same."
        )
    format = next(iter(named)) or files.format_by_magic(paths[0])
    return format or _text_format(spark, paths[0], options)


def read_text(text: TextFiles, format: str) -> Input:
    from jlspark.readers.text import delimited, json_lines, libsvm

    if format == "json":
        return json_lines.read_json(text)
    return (
        libsvm.read_libsvm(text) if format == "libsvm" else delimited.read_delimited(text, format)
    )


def _text_format(spark: SparkSession | None, file: StoragePath, options: ReadOptions) -> str:
    from jlspark.readers.text import heads, words

    head = heads.read_head(spark, file, options)
    if head.text.lstrip().startswith(("{", "[")) and not words.sniff_words(head, options):
        return "json"
    pairs = r"(?m)^[-+0-9.,eE]*([ \t]+qid:\d+)?([ \t]+\d+:[-+0-9.eE]+)+[ \t]*(#.*)?\r?$"
    return "libsvm" if re.search(pairs, head.text) else "csv"
