"""The grammar of a delimited record, and the splitting of many records at once.

A regular expression finds only the cells that may hold a delimiter: quoted ones, and bare vectors
such as [1,2]. All between them is split by Arrow, at a cost that is the same for any width.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.limits import MAX_TEXT_COLUMNS
from jlspark.core.matrix import Array
from jlspark.readers.text.sections import as_text, end_of_lines, split, with_plain_breaks

#: Bytes that UTF-8 never holds. They stand for an enclosed cell, a line break and a delimiter.
_ENCLOSED, _BREAK, _DELIMITER = b"\xfd", b"\xfe", b"\xff"


class Records(NamedTuple):
    #: Each record as it is written, and as a list of cells without their quotes. Both are binary.
    lines: pa.Array
    cells: pa.Array
    #: Whether each record opens a quote that it never closes.
    is_open: Array
    #: Whether any quote runs past the end of its line.
    spans_lines: bool


@dataclass(frozen=True)
class Dialect:
    """How cells are separated and quoted. A space as the delimiter means any run of blanks."""

    delimiter: str
    #: Empty if nothing is quoted.
    quote: str = '"'
    #: What stands before a quote inside a quoted cell: the quote itself, or a backslash.
    escape: str = '"'
    #: Whether a quoted cell may hold line breaks.
    is_multiline: bool = True
    #: What starts a line that is no row, and in which a quote means nothing.
    comment: str = ""

    def split(self, data: bytes) -> Records:
        """Split whole records in UTF-8."""
        pattern = self._enclosed(data)
        parts = pattern.split(data) if pattern else [data]
        bare, enclosed = with_plain_breaks(_ENCLOSED.join(parts[::2])), parts[1::2]
        is_open = self._open_quotes(bare)
        even, delimiter = self._with_single_spaces(bare), self.delimiter.encode()
        if enclosed:
            contents = self._unquoted(enclosed)
            lines = _joined(bare, enclosed)
            marked = _joined(even.replace(delimiter, _DELIMITER), contents)
            cells = pc.split_pattern(marked, _DELIMITER)
        else:
            lines = split(bare, b"\n")
            cells = pc.split_pattern(lines if even is bare else split(even, b"\n"), delimiter)
        inside = b"".join(enclosed)
        spans_lines = b"\n" in inside or b"\r" in inside or bool(is_open and self.is_multiline)
        return Records(lines, cells, np.isin(np.arange(len(lines)), is_open), spans_lines)

    def sample(self, text: str) -> Iterator[tuple[str, list[str]]]:
        """Yield each record of `text`, as it is written and as cells."""
        lines, cells, *_ = self.split(text.encode("utf-8", "replace"))
        for line, row in zip(as_text(lines), cells, strict=True):
            values = as_text(row.values[: MAX_TEXT_COLUMNS + 1])
            yield line.as_py(), values.to_numpy(zero_copy_only=False).tolist()

    def end_of_records(self, data: bytes) -> int:
        """Return the position after the last line break that is outside quotes, or 0."""
        end, pattern = end_of_lines(data), self._enclosed(data, may_be_open=True)
        spans = [match.span() for match in pattern.finditer(data, 0, end)] if pattern else []
        while spans and spans[-1][1] >= end:
            end = min(end, end_of_lines(data, spans.pop()[0]))
        return end

    def _enclosed(self, data: bytes, may_be_open: bool = False) -> re.Pattern[bytes] | None:
        """Compile the pattern of a whole quoted cell or vector, if `data` could hold one.

        Each alternative starts with a literal, to which `re` skips many times faster.
        """
        separator, spaces = self._separator, b"" if self.delimiter == " " else b" *"
        quote, end = self.quote.encode(), rb"%b(?=%b|[\r\n]|\Z)" % (spaces, separator)
        rests = {b"[": rb"[-+0-9.eE,; ]*\]" + end} if b"[" in data else {}
        if quote and quote in data:
            unclosed = rb"|\Z" if may_be_open and self.is_multiline else b""
            inside = self._inside(b"" if self.is_multiline else rb"\r\n")
            rests[quote] = b"%b(?:%b%b%b)" % (inside, re.escape(quote), end, unclosed)
        if spaces and any(b" " + opening in data for opening in rests):
            rests[b" "] = b" *(?:%b)" % b"|".join(re.escape(o) + rest for o, rest in rests.items())
        cells = [
            rb"%b(?:(?<![^\r\n]%b)|(?<=%b%b))%b" % (opening, opening, separator, opening, rest)
            for opening, rest in zip(map(re.escape, rests), rests.values(), strict=True)
        ]
        if cells and (comment := re.escape(self.comment.encode())):
            cells.insert(0, rb"%b(?<![^\r\n]%b)[^\r\n]*" % (comment, comment))
        return re.compile(b"(%b)" % b"|".join(cells)) if cells else None

    @property
    def _separator(self) -> bytes:
        return b"[ \t]" if self.delimiter == " " else re.escape(self.delimiter.encode())

    def _inside(self, barred: bytes) -> bytes:
        """Return the pattern of what lies between quotes, with none of the bytes `barred`."""
        quote, escape = re.escape(self.quote.encode()), re.escape(self.escape.encode())
        first_bytes = re.escape(self.quote.encode()[:1] + self.escape.encode()[:1])
        escaped = quote if escape == quote else b"[^%b\xff]" % barred
        plain = b"[^%b%b]*" % (first_bytes, barred)
        other_letter = b"(?!%b|%b)[%b]" % (quote, escape, first_bytes)
        return b"%b(?:(?:%b%b|%b)%b)*" % (plain, escape, escaped, other_letter, plain)

    def _open_quotes(self, bare: bytes) -> list[int]:
        """Number the lines in which a cell opens a quote that is not closed."""
        quote = self.quote.encode()
        if not quote or quote not in bare:
            return []
        start = rb"(?:^|%b) *%b" % (self._separator, re.escape(quote))
        unclosed = re.compile(rb"%b%b(?:%b)?\Z" % (start, self._inside(b""), self._lone_escape))
        lines = enumerate(bare.split(b"\n"))
        return [at for at, line in lines if quote in line and unclosed.search(line)]

    @property
    def _lone_escape(self) -> bytes:
        return b"" if self.escape == self.quote else re.escape(self.escape.encode())

    def _with_single_spaces(self, bare: bytes) -> bytes:
        if self.delimiter != " ":
            return bare
        bare = bare.replace(b"\t", b" ")
        while b"  " in bare:
            bare = bare.replace(b"  ", b" ")
        return bare.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")

    def _unquoted(self, enclosed: list[bytes]) -> list[bytes]:
        quote, escape = self.quote.encode() or _ENCLOSED, self.escape.encode()
        cells, size = ((cell, cell.strip(b" ")) for cell in enclosed), len(quote)
        joined = _ENCLOSED.join([c[size:-size] if c[:size] == quote else bare for bare, c in cells])
        if escape and escape != quote:  # an escape may itself be escaped
            joined = joined.replace(escape * 2, _BREAK)
        return joined.replace(escape + quote, quote).replace(_BREAK, escape).split(_ENCLOSED)


def _joined(bare: bytes, enclosed: list[bytes]) -> pa.Array:
    """Put the enclosed cells back, and split at the line breaks that were outside them."""
    parts = [b""] * (2 * len(enclosed) + 1)
    parts[::2], parts[1::2] = bare.replace(b"\n", _BREAK).split(_ENCLOSED), enclosed
    return split(b"".join(parts), _BREAK)
