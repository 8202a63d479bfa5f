"""Telling a format from file names, or else from content."""

from __future__ import annotations

import re
from collections.abc import Mapping

from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.io.readers.files import Source, list_files, no_files, some_files
from jlspark.io.readers.heads import COMPRESSED, read_head
from jlspark.io.readers.options import ReadOptions
from jlspark.io.storage import Place

#: Other names of the formats, as extensions and as values of --format.
ALIASES = {
    "pq": "parquet",
    "parq": "parquet",
    "tab": "tsv",
    "jsonl": "json",
    "ndjson": "json",
    "svm": "libsvm",
    "svmlight": "libsvm",
}
FILE_FORMATS = ("parquet", "orc", "csv", "tsv", "json", "libsvm", "npy")
_MAGIC = {b"PAR1": "parquet", b"ORC\n": "orc", b"\x93NUMPY": "npy", b"Obj\x01": "avro"}
# These hold Parquet files, but reading those directly would bring back deleted rows.
_TABLE_MARKERS: Mapping[str, str] = {
    "_delta_log": "delta",
    ".hoodie": "hudi",
    "metadata/version-hint.text": "iceberg",
}


def detect_format(spark: SparkSession, source: Source, options: ReadOptions) -> str:
    """The format of the files in `source`."""
    if table_format := _table_format(source):
        return table_format
    filtered = source.glob or "pathglobfilter" in options.options
    files = list_files(spark, source, options.options) if filtered else some_files(source.root)
    if not files or not files[0].size():
        raise no_files(source)
    named = {_by_name(file): file for file in files}
    if len(named) > 1:
        raise InputError(
            f"{source.text} holds files of different kinds, such as "
            f"{' and '.join(file.name for file in named.values())}. Pick one kind with a glob "
            "such as 'FOLDER/*.csv', or give --format if they are all the same."
        )
    return next(iter(named)) or _by_content(spark, files[0], options)


def _table_format(source: Source) -> str | None:
    """The format of the table that `source` is. A part of one is refused."""
    root = source.root if source.root.is_dir() else source.root.parent
    while "=" in root.name:
        root = root.parent
    for marker, name in _TABLE_MARKERS.items():
        if (root / marker).exists():
            if source.is_folder and str(root) == str(source.root):
                return name
            raise InputError(
                f"{source.text} is part of the {name} table {root}, whose files can hold deleted "
                "rows. Read the table or a view of it, or give --format parquet for the raw files."
            )
    return None


def _by_name(file: Place) -> str | None:
    stem, _, suffix = file.name.lower().rpartition(".")
    if f".{suffix}" in COMPRESSED:
        suffix = stem.rpartition(".")[2]
    suffix = ALIASES.get(suffix, suffix)
    return suffix if suffix in (*FILE_FORMATS, "avro") else None


def _by_content(spark: SparkSession, file: Place, options: ReadOptions) -> str:
    start = file.read(8)
    for magic, name in _MAGIC.items():
        if start.startswith(magic):
            return name
    text = read_head(spark, file, options).text
    if text.lstrip().startswith(("{", "[")):
        return "json"
    pairs = r"(?m)^[-+0-9.,eE]*([ \t]+qid:\d+)?([ \t]+\d+:[-+0-9.eE]+)+[ \t]*(#.*)?\r?$"
    return "libsvm" if re.search(pairs, text) else "csv"
