"""From a stretch of a file's bytes to blocks of whole records in UTF-8, which a format parses."""

from __future__ import annotations

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.errors import InputError, byte_size
from jlspark.core.limits import MAX_LINE_BYTES
from jlspark.core.matrix import Array

#: Stands for bytes that did not decode. It is a lone surrogate, which no valid text holds.
_UNDECODED = "\udcff".encode("utf-8", "surrogatepass")
codecs.register_error("jlspark.mark", lambda error: ("\udcff", getattr(error, "end", 0)))
#: What files that were joined end to end leave in their lines: a byte-order mark, and Ctrl-Z.
_LEFTOVERS = re.compile(rb"(?m)^\xef\xbb\xbf|(?<!\x1a)\x1a+$")
BLANK = "^[\\s\x0b\u00a0\x1a]*$"


class Fault(IntEnum):
    """Why a record could not be read."""

    NONE = 0
    #: It did not decode, or only by a guess.
    GARBLED = 1
    OPEN_QUOTE = 2
    MALFORMED = 3


@dataclass(frozen=True)
class TextFile:
    """What a worker must know to decode a file."""

    path: str
    encoding: str
    line_end: bytes
    #: Whether the encoding is only a guess, which puts every line that is not ASCII in doubt.
    is_guess: bool
    #: Whether garbled lines are faults: if text is carried, or the encoding was named.
    is_checked: bool
    #: About how much is parsed at a time.
    block_bytes: int

    @property
    def can_be_split(self) -> bool:
        """Whether any line can be found and decoded without those before it."""
        has_state = self.encoding.startswith(("utf-7", "iso2022", "hz"))
        return not has_state and "\n".encode(self.encoding) == b"\n"


@dataclass(frozen=True)
class Section:
    """Consecutive whole lines of a file, which one task reads."""

    file: TextFile
    #: The values of the partition columns.
    keys: tuple[pa.Scalar, ...] = ()
    is_first: bool = True
    #: Whether this is only the file's head, which may end inside a record.
    is_sample: bool = False
    #: Its position among the local engine's pieces.
    number: int = 0

    def blocks(self, chunks: Iterable[bytes], end_of: Callable[[bytes], int]) -> Iterator[bytes]:
        """Decode and regroup its bytes. `end_of` finds the end of the last whole record."""
        pending, size, due = list[bytes](), 0, self.file.block_bytes
        for chunk in self._as_utf8(chunks):
            pending.append(chunk)
            if (size := size + len(chunk)) < due:
                continue
            data = b"".join(pending)
            if end := end_of(data):
                yield data[:end]
            pending, size = [data[end:]], len(data) - end
            if size > MAX_LINE_BYTES:
                raise too_long(self.file.path)
            # Doubling keeps the search for the end of a long record linear.
            due = min(max(self.file.block_bytes, 2 * size), MAX_LINE_BYTES + 1)
        data = b"".join(pending)
        if data := data[: end_of(data)] if self.is_sample else data:
            yield data

    def decoded_lines(self, lines: pa.Array) -> tuple[pa.Array, Array]:
        """Return binary lines as text, and for each a `Fault` that says whether it is garbled."""
        text, is_garbled = as_text(lines), np.zeros(len(lines), bool)
        if self.file.is_checked and self.file.is_guess and self.file.encoding != "utf-8":
            is_garbled = ~flags(pc.string_is_ascii(text))
        elif self.file.is_checked and not text.view(pa.binary()).equals(lines):
            is_garbled = flags(pc.match_substring(lines, _UNDECODED))
        return text, np.where(is_garbled, Fault.GARBLED, Fault.NONE).astype(np.int8)

    def _as_utf8(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        decoder = codecs.getincrementaldecoder(self.file.encoding)("jlspark.mark")
        mark = codecs.BOM_UTF8 if self.is_first else b""
        for chunk in chunks:
            if self.file.encoding != "utf-8" or not chunk.isascii() or decoder.getstate()[0]:
                chunk = decoder.decode(chunk).encode("utf-8", "surrogatepass")
            yield chunk.removeprefix(mark)
            mark = b"" if chunk else mark
        if decoder.getstate()[0] != self.file.line_end:  # Spark's lines end in one that is added
            yield decoder.decode(b"", final=True).encode("utf-8", "surrogatepass")


@dataclass
class Block:
    """Parsed rows. Each format adds what it has found in them."""

    section: Section
    #: Each row as it is written.
    lines: pa.Array
    #: A `Fault` for each row.
    faults: Array
    #: Whether the file would be misread if it were split at any line's end.
    needs_whole_file: bool = field(default=False, kw_only=True)


B = TypeVar("B", bound=Block)
#: Takes a section and its bytes. It is sent to Spark's workers.
Parser = Callable[[Section, Iterable[bytes]], Iterator[B]]


def too_long(path: object) -> InputError:
    return InputError(
        f"{path} has a line or a record of more than {byte_size(MAX_LINE_BYTES)}, which is the "
        "limit. Check --format. If a stray quote runs on past its line, give --option "
        "multiLine=false. Write rows that wide as Parquet or .npy."
    )


def end_of_lines(data: bytes, stop: int | None = None) -> int:
    """Return the position after the last line break before `stop`, or 0."""
    end = data.rfind(b"\n", 0, stop) + 1
    # A carriage return at the very end may be half of a line break.
    return max(end, data.rfind(b"\r", end, len(data) - 1 if stop is None else stop) + 1)


def with_plain_breaks(data: bytes) -> bytes:
    """Separate the lines by line feeds alone, with none after the last."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\x1a" in data or (b"\xef" in data and codecs.BOM_UTF8 in data):
        data = _LEFTOVERS.sub(b"", data)
    return data.removesuffix(b"\n")


def split(data: bytes, separator: bytes) -> pa.Array:
    """Split at one byte. For long parts, NumPy finds it several times faster than Arrow."""
    marks = np.flatnonzero(np.frombuffer(data, np.uint8) == ord(separator))
    offsets = np.concatenate([[0], np.column_stack([marks, marks + 1]).ravel(), [len(data)]])
    buffers = [None, pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(data)]
    with_separators = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, buffers)
    return with_separators.take(np.arange(0, len(with_separators), 2))


def as_text(cells: pa.Array) -> pa.Array:
    """Convert binary cells, with U+FFFD for bytes that did not decode."""
    try:
        return cells.cast(pa.string())
    except pa.ArrowInvalid:
        marked = pc.replace_substring(cells, _UNDECODED, "\ufffd".encode()).to_pylist()
        return pa.array([cell.decode("utf-8", "replace") for cell in marked], pa.string())


def matches(texts: pa.Array, pattern: str) -> Array:
    return flags(pc.match_substring_regex(texts, pattern))


def flags(booleans: pa.Array) -> Array:
    """Convert to NumPy, with False for null."""
    return np.asarray(booleans.fill_null(False).to_numpy(zero_copy_only=False))


def only(values: pa.Array, keep: Array) -> pa.Array:
    """Make every value null where `keep` is false."""
    if not keep.any():
        return pa.nulls(len(values), values.type)
    return values if keep.all() else pc.if_else(keep, values, pa.scalar(None, values.type))


def spread(values: pa.Array, has_value: Array) -> pa.Array:
    """Give the values, in order, to the rows that have one. The others are null."""
    if has_value.all():
        return values
    return values.take(pa.array(np.cumsum(has_value) - 1, mask=~has_value))
