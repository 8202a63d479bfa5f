"""Telling an embedding from a list of ids or of words, in text, which declares no types."""

from __future__ import annotations

import re
from collections.abc import Sequence
from statistics import mode

import pyarrow as pa
from pyspark.sql import Column, DataFrame

from jlspark.batches import vectors

_SAMPLE_ROWS = 100


def width_of(cells: Sequence[str]) -> int:
    """The usual length of these lists of numbers. 0 if most are not such, or could all be ids."""
    widths = [int(width) for width in vectors.lengths(pa.array(cells, pa.string())) if width]
    if 2 * len(widths) <= len(cells) or not any(re.search(r"\.|-[0-9]", cell) for cell in cells):
        return 0
    return mode(widths)


def sampled_width(frame: DataFrame, column: Column) -> int:
    """`width_of` the first rows of a column of text or of arrays."""
    cells = frame.select(column.cast("string").alias("cell")).where("cell RLIKE '[0-9]'")
    return width_of([row.cell for row in cells.head(_SAMPLE_ROWS)])
