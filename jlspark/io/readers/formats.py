"""Telling a format from file names, or else from content."""

from __future__ import annotations

import re

from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.io.readers import lakes
from jlspark.io.readers.files import (
    Source,
    format_by_magic,
    format_by_name,
    list_files,
    no_files,
    some_files,
)
from jlspark.io.readers.heads import read_head
from jlspark.io.readers.options import ReadOptions
from jlspark.io.readers.words import sniff_words
from jlspark.io.storage import Place


def detect_format(spark: SparkSession, source: Source, options: ReadOptions) -> str:
    """The format of the files in `source`."""
    if table_format := lakes.format_of(source):
        return table_format
    filtered = source.glob or "pathglobfilter" in options.options
    files = list_files(spark, source, options.options) if filtered else some_files(source.root)
    if not files or not files[0].size():
        raise no_files(source)
    named = {format_by_name(file): file for file in files}
    if len(named) > 1:
        raise InputError(
            f"{source.text} holds files of different kinds, such as "
            f"{' and '.join(file.name for file in named.values())}. Pick one kind with a glob "
            "such as 'FOLDER/*.csv', or give --format if they are all the same."
        )
    return next(iter(named)) or _by_content(spark, files[0], options)


def _by_content(spark: SparkSession, file: Place, options: ReadOptions) -> str:
    if found := format_by_magic(file):
        return found
    head = read_head(spark, file, options)
    text = head.text
    if text.lstrip().startswith(("{", "[")) and not sniff_words(head, options):
        return "json"
    pairs = r"(?m)^[-+0-9.,eE]*([ \t]+qid:\d+)?([ \t]+\d+:[-+0-9.eE]+)+[ \t]*(#.*)?\r?$"
    return "libsvm" if re.search(pairs, text) else "csv"
