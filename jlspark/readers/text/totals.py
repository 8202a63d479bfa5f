"""A spreadsheet's row of totals, which would otherwise pass for one huge point."""

from __future__ import annotations

import numpy as np

from jlspark.core.matrix import Array
from jlspark.readers.text.cells import Cells
from jlspark.readers.text.sections import matches

_LABEL = r"(?i)^\s*((grand |sub-?)?totals?|sum|summe|gesamt|somme|totale|totaal|suma)\s*:?\s*$"
_LABEL_CELLS = 3
#: The share by which a total may differ from the sum, as when cells are shown rounded.
_ROUNDING = 1e-3


def is_labelled(cells: Cells) -> Array:
    """Tell which rows have a word such as Total among their first cells."""
    first = cells.index[:, :_LABEL_CELLS]
    is_label = matches(cells.texts.take(first.ravel()), _LABEL)
    return np.asarray(is_label.reshape(first.shape).any(axis=1))


def sums(cells: Cells, is_total: Array, positions: Array, mark: str) -> Array:
    """Add up these columns over the labelled rows, and over the rest."""
    numbers = cells.numbers(mark).fill_null(0).to_numpy()
    values = np.where(np.isfinite(numbers), numbers, 0).take(cells.columns(positions))
    with np.errstate(all="ignore"):
        return np.stack([values[is_total].sum(axis=0), values[~is_total].sum(axis=0)])


def add_up(both_sums: Array) -> bool:
    """Whether the labelled rows are sums of the rest. In a table of words, "total" is data."""
    total, rest = both_sums[:, both_sums.all(axis=0)]
    # Subtotals and a grand total together count every row twice.
    agree = np.isclose(total, rest, _ROUNDING, 0) | np.isclose(total / 2, rest, _ROUNDING, 0)
    return bool(agree.any() and 2 * agree.sum() >= len(agree))
