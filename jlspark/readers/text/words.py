"""Word vectors as text: word2vec's and fastText's, under a line of sizes, and GloVe's, without.

Each line is a word and its numbers. Nothing is quoted, so `"` and `#` are words like any other.
"""

from __future__ import annotations

import re
from itertools import pairwise
from statistics import mode

import numpy as np
import pyarrow as pa

from jlspark.readers.options import ReadOptions
from jlspark.readers.text.forms import form_of, is_number, plain_number
from jlspark.readers.text.heads import Head

_SAMPLE_LINES = 40
_SIZES = re.compile(r"[ \t]*([0-9]{1,18})[ \t]+([0-9]{1,9})[ \t]*")


def sniff_words(head: Head, options: ReadOptions) -> tuple[tuple[str, ...], int] | None:
    """The lines above the vectors and their width, or None if this is some other table."""
    if options.header or options.delimiter not in (None, " ") or "quote" in options.options:
        return None
    every = re.split(r"\r\n|\r|\n", head.text, maxsplit=(options.skip_rows or 0) + _SAMPLE_LINES)
    start = options.skip_rows or 0
    start = next((at for at in range(start, len(every)) if every[at].strip()), start)
    lines = [line for line in every[start : start + _SAMPLE_LINES - 1] if line.strip()]
    rows = [re.split("[ \t]+", line.strip(" \t")) for line in lines]
    if len(rows) > 1 and (sizes := _SIZES.fullmatch(lines[0])):
        width = int(sizes[2])
        # Under sizes of 1, lines of two numbers are more likely a table with two columns.
        if _most([_is_vector(row, width) and (width > 1 or _is_word(row[0])) for row in rows[1:]]):
            return tuple(every[: start + 1]), width
    if not rows or (width := mode(map(len, rows)) - 1) < 2 or not _is_vector(rows[0], width):
        return None
    is_lone = [line.startswith('"') and line.count('"') == 1 for line in lines]
    is_quoted = [bool(re.match(r'\s*"[^"]+"\s', line)) for line in lines]
    if (
        _could_name(rows[0][1:])
        or _most(is_quoted)
        or any(quoted and len(row) > width + 1 for quoted, row in zip(is_quoted, rows, strict=True))
        or (_most([line.count("\t") > 1 for line in lines]) and not any(is_lone))
    ):
        return None
    is_plain = _most([_is_vector(row, width) and _is_word(row[0]) for row in rows])
    return (tuple(every[: options.skip_rows or 0]), width) if is_plain else None


def declared_rows(preamble: tuple[str, ...]) -> int | None:
    sizes = _SIZES.fullmatch(preamble[-1]) if preamble else None
    return int(sizes[1]) if sizes else None


def with_whole_words(rows: pa.Array, width: int) -> pa.Array:
    """Some of GloVe's words hold spaces. A line with a number too many stays too long."""
    long = np.flatnonzero(rows.value_lengths().to_numpy() > width)
    if not len(long):
        return rows
    mended = rows.take(long).to_pylist()
    for cells in mended:
        word = cells[: len(cells) - width + 1]
        if not re.fullmatch(plain_number(".,"), word[-1].decode("utf-8", "replace")):
            cells[: len(word)] = [b" ".join(word)]
    order = np.arange(len(rows))
    order[long] = len(rows) + np.arange(len(long))
    return pa.concat_arrays([rows, pa.array(mended, rows.type)]).take(order)


def _is_vector(cells: list[str], width: int) -> bool:
    return len(cells) == width + 1 and _most([is_number(form_of(cell)) for cell in cells[1:20]])


def _is_word(cell: str) -> bool:
    """Not a number, and not the first cells of a table with another delimiter."""
    return not is_number(form_of(cell)) and not re.search(r".[,;|]", cell)


def _could_name(cells: list[str]) -> bool:
    """Whether these count up, as the years or positions in a header do."""
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    return len(numbers) == len(cells) and all(b == a + 1 for a, b in pairwise(numbers))


def _most(answers: list[bool]) -> bool:
    return 2 * sum(answers) > len(answers)
