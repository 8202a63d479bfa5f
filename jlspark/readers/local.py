"""Files for the local engine, found as Spark would find them.

Wherever Spark might read something else, this raises `NeedsSparkError` instead.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from jlspark.core.errors import NeedsSparkError
from jlspark.engines.arrow import shards
from jlspark.engines.arrow.columns import NULL_PARTITION, ColumnNames
from jlspark.engines.arrow.parquet import read_footer
from jlspark.engines.arrow.source import BatchSource
from jlspark.engines.local.table import open_table
from jlspark.readers import files, lakes, npy, sinks
from jlspark.readers.arrow_files import ArrowFiles
from jlspark.readers.columns import SAMPLE_ROWS, choose_features, float_width, kinds_of
from jlspark.readers.files import FILE_FORMATS, InputPath
from jlspark.readers.formats import format_of_files, read_text
from jlspark.readers.options import TEXT_FORMATS, Input, ReadOptions
from jlspark.readers.orc import OrcFiles
from jlspark.storage.locate import is_remote, locate
from jlspark.storage.path import StoragePath

#: The options of Spark's text readers that jlspark applies itself, in lower case.
_TEXT_OPTIONS = {
    *("sep", "delimiter", "header", "quote", "escape", "comment", "nullvalue", "multiline"),
    *("numfeatures", "inferschema", "primitivesasstring", "allowsinglequotes", "allowcomments"),
    *("allowunquotedfieldnames", "allownumericleadingzeros", "allownonnumericnumbers"),
    "allowbackslashescapinganycharacter",
}
#: A file, with the key=value folders on the way to it.
_ListedFile = tuple[StoragePath, tuple[str, ...]]
#: Text that Spark might take for a number or a time.
_TYPED = re.compile(
    r"(?i)\s*([-+]?(nan|infinity|0x.*|[\d.]+(e[-+]?\d+)?[df]?)|[-+]?\d+-\d+-\d+(\W.*|t.*)?"
    r"|\d+(:|%3a)\d+.*)\s*"
)


def read_local(text: str, options: ReadOptions) -> Input:
    given_format, as_text = files.format_named(options.format), options.for_text()
    for_spark = NeedsSparkError("--option is for Spark's reader")
    if as_text.options.keys() - _TEXT_OPTIONS:
        raise for_spark
    if is_remote(text) or given_format not in (None, *FILE_FORMATS):
        raise NeedsSparkError(f"the input is {given_format or 'not on this machine'}")
    if (source := files.find_source(None, text)) is None:
        is_name = files.TABLE_NAME.fullmatch(text) and not files.format_by_name(locate(text))
        if given_format is None and is_name:
            raise NeedsSparkError(f"{text} is no file or folder, and may be a catalog table")
        raise files.not_found(None, text)
    if given_format is None and (table_format := lakes.format_of(source)):
        raise NeedsSparkError(f"the input is a {table_format} table")
    if given_format is None:
        files.refuse_unsupported(source)
    listing = _list(source)
    paths = [file for file, _ in listing]
    format = given_format or format_of_files(None, source, paths, as_text)
    if format in TEXT_FORMATS:
        result = _read_text(format, source, listing, as_text)
    elif options.options:
        raise for_spark
    elif format in ("parquet", "orc"):
        lakes.refuse_raw(source, paths, given_format is not None)
        result = (_read_parquet if format == "parquet" else _read_orc)(listing, options)
    elif format in FILE_FORMATS:
        result = read_arrays(format, source, paths, options)
    else:
        raise NeedsSparkError(f"the input is {format}")
    notes = (*options.idle_flags(format), *files.unread(source, {}), *result.notes)
    return replace(result, notes=notes, paths=source.paths, glob=source.glob)


def read_arrays(
    format: str, source: InputPath, paths: list[StoragePath], options: ReadOptions
) -> Input:
    """Open .npy or Arrow files, which Python reads on both engines."""
    if format == "npy":
        return npy.read(source, paths, options)
    rows = ArrowFiles(source, paths)
    notes = rows.prepare_to_carry() if options.carries else ()
    return input_of(rows, format, options, notes)


def input_of(
    rows: BatchSource,
    format: str,
    options: ReadOptions,
    notes: Sequence[str] = (),
    metadata: Mapping[bytes, bytes] | None = None,
) -> Input:
    """Choose the features of these rows. `metadata` is a file's, which may mark an index."""

    def first_cells(names: list[str]) -> list[list[Any]]:
        positions = list(map(ColumnNames(rows.schema.names).position, names))
        first = next(rows.read(rows.pieces, sorted(positions), SAMPLE_ROWS), None)
        return [first[at].to_pylist() for at in positions] if first else []

    schema = rows.schema.with_metadata(metadata) if metadata else rows.schema
    kinds = kinds_of(schema, rows.partition_names, options)
    width_of = partial(float_width, schema, partial(open_table, rows))
    features, choice_notes = choose_features(kinds, options, width_of, first_cells)
    return Input(rows, features, format, notes=(*notes, *choice_notes))


def _partitions(listing: list[_ListedFile]) -> tuple[list[pa.Field], list[dict[str, Any]]]:
    """Return the partition columns, and each file's values of them."""
    levels = zip(*(folders for _, folders in listing), strict=True)
    columns = [_partition_column(folders) for folders in levels]
    by_file = [{key.name: values[at] for key, values in columns} for at in range(len(listing))]
    return [key for key, _ in columns], by_file


def _read_text(
    format: str, source: InputPath, listing: list[_ListedFile], options: ReadOptions
) -> Input:
    from jlspark.readers.text.local_scan import open_text

    paths = [file for file, _ in listing]
    return read_text(open_text(source, paths, *_partitions(listing), options), format)


def _read_orc(listing: list[_ListedFile], options: ReadOptions) -> Input:
    rows = OrcFiles([str(file.local) for file, _ in listing], *_partitions(listing))
    return input_of(rows, "orc", options, rows.prepare_to_carry() if options.carries else ())


def _read_parquet(listing: list[_ListedFile], options: ReadOptions) -> Input:
    keys, values = _partitions(listing)
    footers = list(zip((read_footer(str(file.local)) for file, _ in listing), values, strict=True))
    rows, notes = shards.open_shards(footers, keys, options.carries, merge=False, on_spark=False)
    return input_of(rows, "parquet", options, notes, footers[0][0].schema.metadata)


def _list(source: InputPath) -> list[_ListedFile]:
    """List the files that Spark reads: those in key=value folders, or else the top ones."""
    roots = source.glob.matches if source.glob else [source.root]
    roots = [root for root in roots if root.is_dir() or not files.is_hidden(root.name)]
    every = [listed for root in roots for listed in _walk(root, ())]
    committed = set(map(str, sinks.committed(source, [file for file, _ in every])))
    every = [(file, way) for file, way in every if str(file) in committed]
    inner = [(file, way) for file, way in every if any("=" in name for name in way)]
    keys = {tuple(name[: name.find("=") + 1] for name in way) for _, way in inner}
    if inner:
        first, *others = keys
        named = {key.lower() for key in first if len(key) > 1}
        has_others = any(way and "=" not in "".join(way) for _, way in every)
        if others or has_others or source.glob or len(named) < len(first):
            lakes.refuse_raw(source, (file for file, _ in inner), asked=True)
            raise NeedsSparkError("the input's key=value folders are laid out in an unusual way")
    if not (chosen := inner or [(file, way) for file, way in every if not way]):
        raise files.no_files(source)
    return sorted(chosen, key=lambda pair: str(pair[0]))


def _walk(path: StoragePath, way: tuple[str, ...]) -> Iterator[_ListedFile]:
    if not path.is_dir():
        if path.size():
            yield path, way
        return
    for child in path.children():
        if not files.is_hidden(child.name):
            yield from _walk(child, (*way, child.name) if child.is_dir() else way)


def _partition_column(folders: Sequence[str]) -> tuple[pa.Field, list[Any]]:
    """Return the column that folders named key=value stand for, and each one's value."""
    name, texts = _unescaped(folders[0].partition("=")[0]), [f.partition("=")[2] for f in folders]
    present = set(texts) - {NULL_PARTITION}
    kind, parse = _partition_type(name, present)
    values = {text: parse(text) for text in present}
    return pa.field(name, kind), list(map(values.get, texts))


def _partition_type(name: str, texts: set[str]) -> tuple[pa.DataType, Any]:
    def all_match(pattern: str) -> bool:
        return bool(texts) and all(re.fullmatch(pattern, text, re.ASCII) for text in texts)

    if all_match(r"-?\d{1,18}"):
        return pa.int32() if all(-(2**31) <= int(t) < 2**31 for t in texts) else pa.int64(), int
    if all_match(r"-?\d{1,9}(\.\d+)?"):
        return pa.float64(), float
    if all_match(r"\d{4}-\d\d-\d\d"):
        with suppress(ValueError):
            return pa.date32(), {t: datetime.date.fromisoformat(t) for t in texts}.get
    if "" not in texts and not all(_TYPED.fullmatch(unquote(text)) for text in texts):
        return pa.string(), _unescaped
    raise NeedsSparkError(f"the type of the input's {name}=… folders is ambiguous")


def _unescaped(text: str) -> str:
    """Unescape as Spark does: each escape is one character, and not a byte of UTF-8."""
    return unquote(text, "latin-1")
