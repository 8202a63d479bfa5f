"""Telling an embedding from a list of ids or of words, in text, which declares no types."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice
from statistics import mode

import pyarrow as pa

from jlspark.readers.columns import SAMPLE_ROWS, holds_bytes
from jlspark.readers.text.forms import form_of, is_number

_SAMPLE_VALUES = 20
# NumPy shortens arrays longer than this with an ellipsis.
_ELIDED = 1000


def width_of(cells: Sequence[str]) -> int:
    """The usual length of these lists of numbers. 0 if most are not such, or could all be ids."""
    widths = [width for width in map(_length, cells) if width]
    is_embedding = re.search(r"\.|-[0-9]", " ".join(cells)) or holds_bytes(cells)
    return mode(widths) if is_embedding and 2 * len(widths) > len(cells) else 0


def _length(cell: str) -> int:
    """A damaged list counts too, so that it becomes a bad row and no other column is chosen."""
    text = cell.strip()
    values = re.findall(r"[^\s,;\[\](){}]+", text)
    forms = [form_of(value) for value in values[:_SAMPLE_VALUES]]
    numbers = sum(map(is_number, forms))
    if not text.startswith(("[", "(", "{")):
        return len(values) if numbers == len(forms) else 0
    if numbers <= forms.count("text"):
        return 0
    return _ELIDED if "..." in values or "…" in values else len(values)


def first_cells(column: pa.Array) -> list[str]:
    """Return the first cells that hold a digit, of a column of text or of lists, as text."""
    values = (cell.as_py() for cell in column.drop_null())
    texts = (v if isinstance(v, str) else f"[{', '.join(map(str, v))}]" for v in values)
    return list(islice(filter(re.compile("[0-9]").search, texts), SAMPLE_ROWS))
