"""A text file's bytes, and its start, with the encoding that this shows."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from jlspark.core.errors import InputError, NeedsSparkError
from jlspark.core.limits import MAX_LINE_BYTES
from jlspark.core.outages import is_outage
from jlspark.readers.files import COMPRESSED
from jlspark.readers.globs import literal
from jlspark.readers.options import ReadOptions
from jlspark.readers.text.sections import too_long
from jlspark.storage.path import StoragePath

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

#: A head has this many lines. Where those would pass the bytes given, fewer will do.
_HEAD_LINES, _LONG_HEAD_BYTES, _LONG_LINES = 30, 2**20, 6
_CHUNK_BYTES = 2**16
_CODECS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "gz": ("gzip", gzip.open),
    "bz2": ("bzip2", bz2.open),
    "zst": ("Zstandard", partial(pa.CompressedInputStream, compression="zstd")),
}
#: The start of an array of JSON objects, in any Unicode encoding. It may be one huge line.
_JSON_ARRAY = re.compile(rb"[\s\0\xbb\xbf\xef\xfe\xff]*\[[\s\0]*\{")
# Numbers and delimiters are the same in nearly every code page, so only names hang on this guess.
_ASSUMED = "cp1252"
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x19]")
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"\x1f\x8b": "is compressed with gzip. Give it a name that ends in .gz",
    b"PK\x03\x04": "is a zip archive or a workbook. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook. Save it as CSV",
    b"\xfd7zXZ": "is compressed with xz, which is not read. Unpack it",
    b"PAR1": "is a Parquet file. Give --format parquet",
    b"\x93NUMPY": "is a NumPy file. Give --format npy",
}


@dataclass(frozen=True)
class Head:
    """The first whole lines of a file, with no byte-order mark."""

    file: StoragePath
    text: str
    encoding: str
    #: Whether the file holds no more.
    is_whole: bool
    #: Where the file proved not to be UTF-8, if `encoding` is only a guess.
    assumed_at: str | None = None

    @property
    def line_end(self) -> bytes:
        return b"\r" if "\r" in self.text and "\n" not in self.text else b"\n"


def read_head(spark: SparkSession | None, file: StoragePath, options: ReadOptions) -> Head:
    """Read enough of `file` to tell how it is laid out."""
    data, whole = _first_bytes(spark, file, options)
    for magic, problem in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{file} {problem}.")
    encoding, where = _encoding(data, options.encoding), None
    try:
        decoder = codecs.getincrementaldecoder(encoding)(
            "replace" if options.encoding else "strict"
        )
        text = decoder.decode(data, final=whole).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        where = f"Line {line} of {file}"
        if _BINARY.search(data) and re.match(rb"[0-9]+ [0-9]+\n", data):
            raise InputError(
                f"{file} holds word vectors in word2vec's binary form. Save them as text."
            ) from None
        if encoding != "utf-8" or data.startswith(codecs.BOM_UTF8) or _BINARY.search(data):
            raise unknown_encoding(where, encoding) from None
        text = data.decode("utf-8", "replace")
        # Unless this is UTF-8 with a stray byte, which another encoding would garble all through.
        if 2 * text.count("\ufffd") >= len(text) - len(text.encode("ascii", "ignore")):
            text, encoding = data.decode(_ASSUMED, "replace"), _ASSUMED
    if not whole:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text
    return Head(file, text, encoding, whole, where)


def unknown_encoding(where: str, tried: str) -> InputError:
    """The error for bytes that need a code page, which cannot be told from the bytes."""
    return InputError(
        f"{where} is not {tried.upper()} text. Name its encoding, such as --encoding cp1252 "
        f"(Western Windows), or give --encoding {tried} to treat such lines as bad rows. "
        "If it is not text, give --format."
    )


def content(file: StoragePath, size: int, start: int, stop: int) -> Iterator[bytes]:
    """Yield a range of a file's bytes, `size` at a time. A packed file must be read whole."""
    if (codec := _CODECS.get(file.name.rpartition(".")[2])) is None:
        yield from (file.read(min(size, stop - at), at) for at in range(start, stop, size))
        return
    name, unpack = codec
    try:
        with unpack(io.BufferedReader(_Stream(file), _CHUNK_BYTES)) as stream:
            yield from iter(partial(stream.read, size), b"")
    except (EOFError, OSError, zlib.error) as error:
        if getattr(error, "errno", None) or is_outage(str(error)):  # the store, not the file
            raise
        raise InputError(
            f"{file} is not a valid {name} file ({error}). Rename or replace it."
        ) from None


class _Stream(io.RawIOBase):
    """A file on any store, as the decompressors take it."""

    def __init__(self, file: StoragePath) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer), self._position)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def _first_bytes(
    spark: SparkSession | None, file: StoragePath, options: ReadOptions
) -> tuple[bytes, bool]:
    """Return the first lines and perhaps part of the next, and whether they are all there is."""
    skipped, line_end = options.skip_rows or 0, options.options.get("linesep", "").encode()
    if file.name.endswith(COMPRESSED) and file.name.rpartition(".")[2] not in _CODECS:
        if spark is None:
            raise NeedsSparkError(f"only Hadoop unpacks {file.name}")
        lines = spark.read.text(literal(file)).selectExpr("CAST(value AS BINARY)")
        rows = lines.head(skipped + _HEAD_LINES + 1)
        return b"".join(bytes(row[0]) + b"\n" for row in rows), len(rows) <= skipped + _HEAD_LINES
    data, due, stored = bytearray(), _CHUNK_BYTES, file.size()
    for chunk in content(file, _CHUNK_BYTES, 0, stored):
        # Spark splits at a separator that is given, and its workers then see line feeds.
        data += chunk.replace(line_end, b"\n") if line_end.strip(b"\r\n") else chunk
        if len(data) < due:
            continue
        lengths = list(map(len, data.splitlines()))
        if max(lengths) > MAX_LINE_BYTES:
            raise too_long(file)
        is_long = len(data) >= max(_LONG_HEAD_BYTES, _LONG_LINES * max(lengths))
        needed = skipped + (2 if is_long or len(data) > MAX_LINE_BYTES else _HEAD_LINES)
        if len(lengths) > needed or (len(data) >= _LONG_HEAD_BYTES and _JSON_ARRAY.match(data)):
            return bytes(data), False
        due = len(data) + min(len(data), MAX_LINE_BYTES // 4)
    return bytes(data), True


def _encoding(data: bytes, given: str | None) -> str:
    try:
        "".encode(given or "utf-8")
        name = codecs.lookup(given or "utf-8").name
    except LookupError:
        raise InputError(
            f"Unknown --encoding {given!r}. Give a name such as utf-8, utf-16, cp1252 or shift_jis."
        ) from None
    for mark, marked in _MARKS.items():
        if data.startswith(mark):
            return marked
    if given is None or name == "utf-16":
        if re.match(rb"(?:[^\0]\0){2}", data):
            return "utf-16-le"
        if re.match(rb"(?:\0[^\0]){2}", data):
            return "utf-16-be"
    return {"utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}.get(name, name)
