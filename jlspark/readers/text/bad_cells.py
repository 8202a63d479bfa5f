"""Finding what made a row of delimited text bad, in the words of the file itself."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jlspark.core.matrix import Array
from jlspark.core.messages import scrub
from jlspark.readers.text.decimals import number_forms
from jlspark.readers.text.forms import ABSENT, PADDING, among
from jlspark.readers.text.records import CellBlock
from jlspark.readers.text.sections import Fault

_SHOWN = 80
_FAULTS = {
    Fault.MALFORMED: "has too few or too many cells",
    Fault.OPEN_QUOTE: "opens a quote that it never closes",
    Fault.GARBLED: "is not in the encoding that was named",
}


def first_bad_cell(
    names: Sequence[str], numeric: Array, is_fillable: Array, mark: str, block: CellBlock
) -> str | None:
    """`numeric` are the positions of the columns that must hold numbers, unless they are filled."""
    cells = block.cells
    forms = cells.forms.take(cells.columns(numeric))
    is_bad = ~among(forms, *number_forms(mark)) & ~(is_fillable[numeric] & among(forms, *ABSENT))
    rows = np.flatnonzero(is_bad.any(axis=1) | (block.faults > 0))
    if not len(rows):
        return None
    row = int(rows[0])
    file = scrub(block.section.file.path.removeprefix("file:"), {})
    line = _shown(block.lines[row].as_py())
    if fault := _FAULTS.get(block.faults[row]):
        return f"a row of {file} could not be read from the line {line}, which {fault}"
    position = numeric[np.argmax(is_bad[row])]
    cell = cells.texts[int(cells.index[row, position])].as_py()
    fault = f"holds {_shown(cell)}, which is not a plain number"
    if not cell.strip(PADDING):
        fault = f"is empty ({cell!r})"
    return f"column {names[position]!r} {fault}, in the line {line} of {file}"


def _shown(text: str) -> str:
    return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "…")
