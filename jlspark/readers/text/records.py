"""Parsing delimited text into blocks of cells, with each file read by its own header."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jlspark.core.matrix import Array
from jlspark.readers.text import json_values, totals, words
from jlspark.readers.text.cells import Cells
from jlspark.readers.text.dialect import Dialect, Records
from jlspark.readers.text.forms import among
from jlspark.readers.text.sections import BLANK, Block, Fault, Section, flags, matches


@dataclass
class CellBlock(Block):
    #: Every cell of a row with a fault is absent.
    cells: Cells
    #: Whether each row is labelled as a total.
    is_total: Array
    #: How many lines were skipped for having only empty cells.
    empty_rows: int


class FileRules(NamedTuple):
    """What a worker needs of one file's layout."""

    dialect: Dialect
    #: The number of records above the data.
    skipped: int
    #: Where this file has each of the first file's columns.
    order: Array
    has_words: bool
    may_have_totals: bool


@dataclass(frozen=True)
class DelimitedParser:
    #: By path. A file that has none holds no rows.
    rules: Mapping[str, FileRules]
    #: Fields inside cells that hold JSON, read as further columns: a position, and a path.
    nested: Sequence[tuple[int, Sequence[str]]]
    comment: str | None
    null_value: str | None

    def __call__(self, section: Section, chunks: Iterable[bytes]) -> Iterator[CellBlock]:
        if (rules := self.rules.get(section.file.path)) is None:
            return
        to_skip = rules.skipped if section.is_first else 0
        block = None
        for data in section.blocks(chunks, rules.dialect.end_of_records):
            if block is not None:
                yield block
            records = rules.dialect.split(data)
            skipped = min(to_skip, len(records.lines))
            to_skip -= skipped
            block = self._block(section, rules, records, skipped)
        if block is not None:
            block.needs_whole_file |= to_skip > 0  # the header is in a later section
            yield block

    def _block(self, section: Section, rules: FileRules, records: Records, skip: int) -> CellBlock:
        lists, width = records.cells[skip:], len(rules.order)
        if rules.has_words:
            lists = words.with_whole_words(lists, width)
        lines, faults = section.decoded_lines(records.lines[skip:])
        cells, offsets = Cells.of(lists.flatten()), lists.offsets.to_numpy().astype(np.int64)
        starts, stops = offsets[:-1] - offsets[0], offsets[1:] - offsets[0]

        is_line = ~matches(lines, BLANK)
        if self.comment:
            is_line &= ~flags(pc.starts_with(lines, self.comment))
        is_filled = ~among(cells.forms, "blank")
        is_row, has_extra = is_line, stops - starts > width
        if not is_filled[:-1].all():  # empty cells make no row, and no row too long
            filled = np.concatenate([[0], np.cumsum(is_filled.take(cells.index), dtype=np.int32)])
            is_row = is_line & (filled[stops] > filled[starts])
            has_extra = filled[stops] > filled[np.minimum(starts + width, stops)]
        faults[(faults == Fault.NONE) & records.is_open[skip:]] = Fault.OPEN_QUOTE
        faults[(faults == Fault.NONE) & (has_extra | (stops - starts < width))] = Fault.MALFORMED

        lines, faults, starts = pc.filter(lines, is_row), faults[is_row], starts[is_row]
        is_sound = faults == Fault.NONE
        if is_sound.all() and len(cells.index) == len(starts) * width:
            cells.index = cells.index.reshape(-1, width)
        else:
            flat, shape = cells.index, (len(starts), width)
            cells.index = np.full(shape, cells.absent, flat.dtype)
            cells.index[is_sound] = flat[starts[is_sound, None] + np.arange(width)]
        is_total = totals.is_labelled(cells) & rules.may_have_totals
        cells.index = cells.columns(rules.order)
        if self.null_value is not None:
            is_null = flags(pc.equal(cells.texts, self.null_value))
            cells.index[is_null[cells.index]] = cells.absent
        for position, path in self.nested:
            cells.add_column(json_values.field_of(cells.column(position), path))
        empty_rows = int(is_line.sum()) - len(lines)
        return CellBlock(
            section,
            lines,
            faults,
            cells,
            is_total,
            empty_rows,
            needs_whole_file=records.spans_lines,
        )
