"""Telling a delimited file's delimiter, title and header from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import TypeVar

from jlspark.core.errors import InputError
from jlspark.core.limits import check_text_columns
from jlspark.readers.columns import is_id_like, refuse_repeats
from jlspark.readers.options import ReadOptions
from jlspark.readers.text.dialect import Dialect
from jlspark.readers.text.forms import PADDING, form_of, is_number
from jlspark.readers.text.heads import Head
from jlspark.readers.text.words import sniff_words

T = TypeVar("T")
_SAMPLE_ROWS = 40
_SAMPLE_COLUMNS = 200


@dataclass(frozen=True)
class FileLayout:
    """How one file is laid out."""

    dialect: Dialect
    #: Column names. One that the file does not name is _c0, _c1 and so on, by position.
    names: tuple[str, ...]
    has_header: bool
    #: The records above the data, as written: any title, then any header.
    preamble: tuple[str, ...]
    #: Whether these are word vectors, whose first cell is text whatever it looks like.
    has_words: bool = False

    def fits(self, head: Head) -> bool:
        """Whether another file starts with the same title and header."""
        start = islice(self.dialect.sample(head.text), len(self.preamble))
        return self.has_header and tuple(raw for raw, _ in start) == self.preamble


def sniff(head: Head, options: ReadOptions) -> FileLayout | None:
    """The layout of a file, or None if it has no rows."""
    skip = options.skip_rows or 0
    if word_vectors := sniff_words(head, options):
        above, width = word_vectors
        check_text_columns(width + 1, head.file)
        # Only a line of sizes says for sure that the first column holds words.
        names = ["word" if len(above) > skip else "_c0", *(f"_c{at + 1}" for at in range(width))]
        return FileLayout(Dialect(" ", "", ""), tuple(names), False, above, has_words=True)
    dialect = _dialect(head, options)
    records = list(islice(dialect.sample(head.text), skip + 10 * _SAMPLE_ROWS))
    comment = options.options.get("comment")
    rows = [
        (position, _trimmed(cells))
        for position, (raw, cells) in enumerate(records)
        if position >= skip and _trimmed(cells) and not (comment and raw.startswith(comment))
    ][:_SAMPLE_ROWS]
    if not rows:
        return None
    width = _usual([len(cells) for _, cells in rows])
    check_text_columns(max(len(cells) for _, cells in rows), head.file)
    first = 0
    while options.skip_rows is None and first < len(rows) - 1:
        if not _is_title(records[rows[first][0]][0], rows[first][1], width):
            break
        first += 1
    position, cells = rows[first]
    has_header = options.header
    if has_header is None:
        has_header = _is_header(cells, [cells for _, cells in rows[first + 1 :]], head)
    if has_header:
        names = [cell.strip(PADDING) or f"_c{at}" for at, cell in enumerate(cells)]
        if len(names) < width and len(records[position][1]) < width:
            raise InputError(
                f"Line {position + 1} of {head.file} names {len(names)} column(s), but the rows "
                f"have {width}. Fix the header, or give --skip-rows or --delimiter."
            )
        names += [f"_c{at}" for at in range(len(names), width)]
        refuse_repeats(names, str(head.file))
        skip = position + 1
    else:
        written = _usual([len(records[position][1]) for position, _ in rows])
        filled = max(len(cells) for at, cells in rows if len(records[at][1]) == written)
        # A delimiter at the end of every line opens no column.
        names = [f"_c{at}" for at in range(filled if filled == written - 1 else written)]
        # With no header below it, a title cannot be told from a damaged row, unless it is marked.
        if first and all(records[at][0].startswith(("#", "sep=")) for at, _ in rows[:first]):
            skip = position
    return FileLayout(dialect, tuple(names), has_header, tuple(raw for raw, _ in records[:skip]))


def _dialect(head: Head, options: ReadOptions) -> Dialect:
    quote, escape = options.options.get("quote", '"').strip("\0"), options.options.get("escape")
    if len(quote) > 1 or len(escape or "") > 1:
        raise InputError("--option quote and escape must each be one character.")
    # Spark's own writer puts a backslash before an inner quote, where others double it.
    backslashed = rf'\\"[^",;|\t\r\n{re.escape(options.delimiter or "")}]'
    escape = escape or ("\\" if re.search(backslashed, head.text) else quote)
    is_multiline = options.options.get("multiline", "").lower() != "false"
    comment = options.options.get("comment", "")
    separated_by = partial(
        Dialect, quote=quote, escape=escape, is_multiline=is_multiline, comment=comment
    )
    if options.delimiter is not None:
        return separated_by(options.delimiter)
    dialects = [separated_by(delimiter) for delimiter in ",\t;|" if delimiter in head.text]
    scores = {d: score for d in dialects if (score := _score(d, head, options)) is not None}
    if scores:
        return max(scores, key=lambda dialect: scores[dialect])
    score = _score(separated_by(" "), head, options)
    return separated_by(" " if score and score[0] else ",")


def _score(dialect: Dialect, head: Head, options: ReadOptions) -> tuple[int, int] | None:
    """How much of the sample this delimiter turns into numbers, then into rows of one width."""
    skip = options.skip_rows or 0
    sample = islice(dialect.sample(head.text), skip, skip + _SAMPLE_ROWS)
    rows = [cells for _, cells in sample if _trimmed(cells)]
    width = _usual([len(cells) for cells in rows]) if rows else 0
    if width < 2:
        return None
    even = [cells for cells in rows if len(cells) == width]
    cells = (cell for row in even[-4:] for cell in _ends(row))
    return sum(len(cell.strip()) for cell in cells if _is_data(cell)), len(even)


def _ends(items: Sequence[T]) -> list[T]:
    """Sample the columns of a wide row: the first ones and the last."""
    half = _SAMPLE_COLUMNS // 2
    return [*items[:half], *items[max(half, len(items) - half) :]]


def _is_title(raw: str, cells: Sequence[str], width: int) -> bool:
    filled = [cell for cell in cells if cell.strip(PADDING)]
    if raw.startswith(("# ", "sep=")):
        return True
    is_short = len(cells) < width and 2 * len(filled) <= width
    return is_short and 2 * sum(map(_is_data, filled)) <= len(filled)


def _is_header(first: Sequence[str], body: Sequence[Sequence[str]], head: Head) -> bool:
    """Compare the first row with the rest, in the columns where the rest holds numbers."""
    positions = _ends(range(len(first)))
    if body:
        positions = [at for at in positions if _is_numeric_column(body, at)]
    forms = [form_of(first[at]) for at in positions]
    words = forms.count("text")
    numbers = sum(_is_data(first[at]) for at in positions)
    if not numbers:
        return bool(words) or not positions or not body
    # A name such as "id" marks a header, unless it is one of many such values below it.
    named = first[0].isalpha() and is_id_like(first[0])
    if words > numbers or (named and not any(is_id_like(row[0]) for row in body)):
        return True
    if not body:
        return False
    counting = _counts_up([cell for cell in first if form_of(cell) == "integer"], numbers)
    if counting is not None and not first[0].strip():
        return True
    fractions = any("." in cell for row in body for cell in row)
    if words or (counting is not None and (counting != 1 or fractions) and _could_name(counting)):
        raise InputError(
            f"Cannot tell whether the first row of {head.file} ({', '.join(first[:5])}) is a "
            "header or data. Give --header or --no-header."
        )
    return False


def _counts_up(cells: Sequence[str], numbers: int) -> int | None:
    """The first of `cells` if they count up by one, as positions and years in a header do."""
    values = [int(cell.strip(PADDING)) for cell in cells]
    if len(values) < max(2, numbers) or values != list(range(values[0], values[0] + len(values))):
        return None
    return values[0]


def _could_name(start: int) -> bool:
    return start in (0, 1) or 1800 <= start <= 2200


def _is_numeric_column(rows: Sequence[Sequence[str]], at: int) -> bool:
    cells = [row[at] for row in rows[:10] if at < len(row) and row[at].strip()]
    return bool(cells) and 2 * sum(map(_is_data, cells)) >= len(cells)


def _is_data(cell: str) -> bool:
    form = form_of(cell)
    return is_number(form) or form == "vector"


def _trimmed(cells: list[str]) -> list[str]:
    """`cells` without the blank ones at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip(PADDING + "\x1a"):
        end -= 1
    return cells[:end]


def _usual(widths: Sequence[int]) -> int:
    """The commonest width. Titles, which have one cell, count only when most lines have one."""
    counts = Counter(widths)
    if len(counts) > 1 and widths[-1] > 1 and counts[1] <= 10:
        del counts[1]
    return counts.most_common(1)[0][0]
