"""CSV, TSV and their kin: from blocks of cells to typed columns, and the choice of features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.engines.arrow.columns import Selection, listed
from jlspark.readers.columns import (
    SAMPLE_ROWS,
    ColumnKind,
    choose_features,
    holds_vectors,
    label_names,
    requested_names,
)
from jlspark.readers.files import no_files
from jlspark.readers.options import Input
from jlspark.readers.text import decimals, embeddings, totals, words
from jlspark.readers.text.bad_cells import first_bad_cell
from jlspark.readers.text.forms import ABSENT, PADDING, Tally, among
from jlspark.readers.text.layout import FileLayout, sniff
from jlspark.readers.text.records import CellBlock, DelimitedParser, FileRules
from jlspark.readers.text.rows import TextColumns
from jlspark.readers.text.scan import Scan, TextFiles
from jlspark.readers.text.sections import flags, only

_NOT_APPLIED = ("mode", "nanvalue", "emptyvalue", "dateformat", "timestampformat", "locale")
_TYPES = (pa.string(), pa.float64(), pa.int64())
_TEXT, _DOUBLE, _INTEGER = range(3)
_SAMPLE_ROWS = 30


class _Counts(NamedTuple):
    tally: Tally
    totals: int = 0
    empty_rows: int = 0

    @staticmethod
    def of(block: CellBlock) -> _Counts:
        tally = Tally.count(block.cells.forms.take(block.cells.index[block.faults == 0]))
        return _Counts(tally, int(block.is_total.sum()), block.empty_rows)

    def merged(self, other: _Counts) -> _Counts:
        return _Counts(*map(add, self, other))


@dataclass
class _Columns(TextColumns[CellBlock]):
    mark: str
    #: For each column, the position of its type in `_TYPES`.
    types: Array
    #: Whether each column must hold numbers, and whether its gaps will be filled.
    is_numeric: Array
    is_fillable: Array
    #: Whether each numeric column has cells that are not numbers.
    has_strays: Array
    totals_are_bad: bool

    def own_column(self, block: CellBlock, position: int) -> pa.Array:
        texts, kind = block.cells.column(position), self.types[position]
        forms = block.cells.forms[block.cells.index[:, position]]
        if kind != _TEXT:
            return decimals.respelled(only(texts, ~among(forms, "blank")), self.mark).cast(
                _TYPES[kind]
            )
        if self.is_numeric[position]:
            is_number = among(forms, *decimals.number_forms(self.mark))
            texts = pc.if_else(is_number, decimals.respelled(texts, self.mark), texts)
        return only(texts, flags(pc.not_equal(texts, "")))

    def input(self, block: CellBlock, selection: Selection) -> pa.Array:
        """Take feature columns straight into a matrix."""
        if selection.form != "scalars" or selection.positions.max() >= self.width:
            return super().input(block, selection)
        index = block.cells.columns(selection.positions)
        offsets = np.arange(len(index) + 1, dtype=np.int32) * index.shape[1]
        return pa.ListArray.from_arrays(offsets, block.cells.numbers(self.mark).take(index.ravel()))

    def is_unreadable(self, block: CellBlock) -> Array:
        cells, is_bad = block.cells, (block.faults > 0) | (block.is_total & self.totals_are_bad)
        for fills in (False, True):
            if len(positions := np.flatnonzero(self.has_strays & (self.is_fillable == fills))):
                spoils = decimals.spoils_row(cells.texts, cells.forms, self.mark, fills)
                is_bad |= spoils.take(cells.columns(positions)).any(axis=1)
        return np.asarray(is_bad)


def read_delimited(text: TextFiles, format: str) -> Input:
    """Read every file by its own header, and type the columns from all of their cells."""
    options, layouts = text.options, _layouts(text)
    layout = next(iter(layouts.values()))
    nested = _nested_fields(layout.names, requested_names(options))
    names = [*layout.names, *nested]
    settings = options.options
    parser = DelimitedParser(
        _rules(layouts), list(nested.values()), settings.get("comment"), settings.get("nullvalue")
    )
    scan, counts = text.survey(parser, _Counts.of, _Counts.merged)
    counts = counts or _Counts(Tally(len(names), {}))
    tally = counts.tally

    def float_width(name: str) -> int:
        cells = scan.first(partial(_first_cells, names.index(name)), SAMPLE_ROWS)
        return embeddings.width_of(cells)

    kinds = _kinds(scan, layout, names, tally)
    features, picked = choose_features(kinds, options, float_width)
    chosen = set() if isinstance(features, str) else set(features)
    numeric = {*chosen, *label_names(kinds, options)}
    if options.carries and not all(n.isascii() or n in numeric or n == features for n in names):
        text.refuse_assumed()
    is_numeric = np.array([name in numeric for name in names])
    is_fillable = np.array([options.allows_missing and name in chosen for name in names])
    positions = np.flatnonzero(is_numeric)
    mark = options.decimal or decimals.decimal_mark(
        tally.columns(positions), [names[at] for at in positions], layout.dialect.delimiter
    )
    if mark == "," and isinstance(features, str):
        raise InputError("Vectors in text cells must use decimal points. Leave out --decimal.")

    notes = _word_notes(layouts, tally) if layout.has_words else _notes(text, layout, mark, counts)
    notes = [*text.notes, *notes, *picked, *_gaps(names, tally, is_numeric, is_fillable, mark)]
    totals_are_bad = False
    if counts.totals and len(positions):
        sums = scan.fold(lambda b: totals.sums(b.cells, b.is_total, positions, mark), add)
        totals_are_bad = sums is not None and totals.add_up(sums)
        verdict = "labelled as totals do not add up, so stay as data"
        if totals_are_bad:
            verdict = "of totals add up the others, and so are bad rows"
        notes.append(f"{counts.totals:,} row(s) {verdict}.")

    has_strays = is_numeric & (tally.without("blank", *decimals.number_forms(mark)) > 0)
    is_integer, is_double = decimals.lossless_types(tally, mark)
    types = np.select([is_integer, is_double | (is_numeric & ~has_strays)], [_INTEGER, _DOUBLE])
    if isinstance(features, str) and features in names:
        types[names.index(features)] = _TEXT
    if layout.has_words and not is_numeric[0]:
        types[0] = _TEXT
    columns = _Columns(
        mark, types, is_numeric, is_fillable, has_strays, totals_are_bad, width=len(names)
    )
    fields = list(map(pa.field, names, map(_TYPES.__getitem__, types.tolist())))
    describe = partial(first_bad_cell, names, positions, is_fillable, mark)
    return replace(
        scan.input(columns, fields, features, format),
        notes=tuple(notes),
        find_bad_cell=lambda: scan.fold(describe, lambda first, second: first or second),
    )


def _layouts(text: TextFiles) -> dict[str, FileLayout]:
    """Tell the layout of each file that has rows, by its path."""
    layouts: dict[str, FileLayout] = {}
    for head in text.heads:
        path, first = next(iter(layouts.items()), ("", None))
        layout = first if first and first.fits(head) else sniff(head, text.options)
        if layout is None:
            continue
        layouts[str(head.file)] = layout
        if first is None or layout.names == first.names:
            continue
        if odd := set(map(str.lower, layout.names)) ^ set(map(str.lower, first.names)):
            raise InputError(
                f"{path} and {head.file} have different columns: only one has "
                f"{listed(sorted(odd))}. Give them the same header, or read them separately."
            )
    if not layouts:
        raise no_files(text.source)
    return layouts


def _rules(layouts: dict[str, FileLayout]) -> dict[str, FileRules]:
    first = next(iter(layouts.values()))
    in_order, rules = np.arange(len(first.names)), {}
    for path, layout in layouts.items():
        order = in_order
        if layout.names != first.names:
            positions = {name.lower(): at for at, name in enumerate(layout.names)}
            order = np.array([positions[name.lower()] for name in first.names])
        is_counted = layout.has_words and words.declared_rows(layout.preamble) is not None
        skipped = len(layout.preamble)
        rules[path] = FileRules(layout.dialect, skipped, order, layout.has_words, not is_counted)
    return rules


def _nested_fields(names: Sequence[str], asked: list[str]) -> dict[str, tuple[int, list[str]]]:
    """Find the names that stand for a field of the JSON in a column, and not for a column."""
    positions = {name.lower(): at for at, name in enumerate(names)}
    dotted = (name for name in asked if name.lower() not in positions and "*" not in name)
    paths = {name: name.split(".") for name in dotted}
    return {
        name: (positions[column.lower()], steps)
        for name, (column, *steps) in paths.items()
        if column.lower() in positions
    }


def _first_cells(position: int, block: CellBlock) -> list[str]:
    return embeddings.first_cells(block.cells.column(position))


def _kinds(
    scan: Scan[CellBlock], layout: FileLayout, names: list[str], tally: Tally
) -> dict[str, ColumnKind]:
    options, no_rows = scan.text.options, not tally.counts
    # With no rows, the names are all there is to go by.
    kinds = [ColumnKind.NUMBER] * len(names) if no_rows else tally.kinds()
    if not (options.input_cols or options.decimal or options.fitted.columns):
        # Where vectors are expected, 1,2,3 and 100 200 300 are lists, and not grouped digits.
        are_lists = 2 * tally.of("decorated", "grouped .", "spaced") > tally.without()
        for at in np.flatnonzero(are_lists | no_rows).tolist():
            kinds[at] = ColumnKind.VECTOR if holds_vectors(names[at], options) else kinds[at]
        # An embedding need have no brackets: 0.1 0.2 0.3. Two numbers are more often a place.
        for at in (at for at, kind in enumerate(kinds) if kind is ColumnKind.TEXT):
            first = (b.cells.column(at)[:_SAMPLE_ROWS].to_pylist() for b in scan.head_blocks[:1])
            if embeddings.width_of([cell for cell in next(first, []) if cell.strip()]) > 2:
                kinds[at] = ColumnKind.VECTOR
    if layout.has_words:
        kinds[0] = ColumnKind.TEXT
    by_name, has_values = dict(zip(names, kinds, strict=True)), tally.without("blank")
    if layout.has_header and by_name.get("_c0") is ColumnKind.NUMBER:  # pandas' index
        by_name["_c0"] = ColumnKind.CODE
    for at in range(len(layout.names), len(names)):
        if not (no_rows or has_values[at]):  # no cell has such a field
            del by_name[names[at]]
    return by_name | dict.fromkeys(scan.text.partition_names, ColumnKind.PARTITION)


def _gaps(
    names: list[str], tally: Tally, is_numeric: Array, is_fillable: Array, mark: str
) -> list[str]:
    """Say which columns make rows bad."""
    others = tally.without(*decimals.number_forms(mark)) - is_fillable * tally.of(*ABSENT)
    positions = np.flatnonzero(is_numeric & (others > 0))
    if not len(positions):
        return []
    fault = "not a plain number" if is_fillable[positions].all() else "empty or not a plain number"
    return [
        f"{others[positions].sum():,} cell(s) in {listed([names[at] for at in positions])} are "
        f"{fault}, which makes their rows bad. Fix them, or leave a column out with --exclude-cols."
    ]


def _word_notes(layouts: dict[str, FileLayout], tally: Tally) -> list[str]:
    word, *values = next(iter(layouts.values())).names
    notes = [f"Read as word vectors: the column {word!r}, then {len(values):,} numbers."]
    stated = [words.declared_rows(layout.preamble) for layout in layouts.values()]
    if None not in stated and (total := sum(filter(None, stated))) != (read := tally.without()[0]):
        notes.append(f"The first line promises {total:,} words, but {read:,} can be read.")
    return notes


def _notes(text: TextFiles, layout: FileLayout, mark: str, counts: _Counts) -> list[str]:
    notes = []
    if layout.dialect.delimiter not in (",", "\t"):
        notes.append(f"Columns are separated by {layout.dialect.delimiter!r}.")
    if mark == ",":
        notes.append("Numbers have decimal commas.")
    titles = layout.preamble[:-1] if layout.has_header else layout.preamble
    if any(raw.strip(PADDING) for raw in titles):
        notes.append(f"Skipped {len(titles)} line(s) above the table. Change with --skip-rows.")
    if not layout.has_header:
        notes.append(
            "Read with no header (see --header), so the columns are _c0, _c1 and so on. "
            "If one is an id or a label, name it in --exclude-cols. "
            "Skip a title with --skip-rows."
        )
    if counts.empty_rows:
        notes.append(f"Skipped {counts.empty_rows:,} row(s) in which every cell is empty.")
    if ignored := [key for key in text.options.options if key in _NOT_APPLIED]:
        notes.append(f"--option {', '.join(ignored)} has no effect on delimited text.")
    return notes
