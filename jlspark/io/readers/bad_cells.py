"""Finding what made a row of delimited text bad, in the words of the file itself."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from urllib.parse import unquote

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from jlspark.io.messages import scrub
from jlspark.io.readers import decimals
from jlspark.io.readers.cells import PADDING

_SHOWN = 80
_FAULTS = {
    "ragged": "has too few or too many cells",
    "open": "opens a quote that it never closes",
    "garbled": "is not in the encoding that was named",
}


def first_bad_cell(
    rows: DataFrame, numeric: Mapping[int, str], gappy: Collection[str], mark: str
) -> str | None:
    """`rows` are records with their `file`. `numeric` names the cells that must be numbers."""
    places = list(numeric)
    cells = F.expr(f"array({', '.join(f'cells[{at}]' for at in places)})")
    may_lack = F.expr(f"array({', '.join(str(name in gappy) for name in numeric.values())})")

    def is_bad(cell: Column, allowed: Column) -> Column:
        is_number = F.coalesce(decimals.is_number(cell, mark), F.lit(False))
        return ~is_number & ~(allowed & decimals.is_gap(cell))

    place = F.array_position(F.zip_with(cells, may_lack, is_bad), True) if places else F.lit(0)
    rows = rows.withColumn("place", F.when(F.col("cells").isNotNull(), place))
    found = rows.where((F.col("place") > 0) | F.col("status").isin(*_FAULTS)).first()
    if found is None:
        return None
    file, line = scrub(unquote(found.file).removeprefix("file://"), {}), _shown(found.line)
    if found.cells is None:
        return (
            f"a row of {file} could not be read from the line {line}, which {_FAULTS[found.status]}"
        )
    at = places[found.place - 1]
    cell = found.cells[at] or ""
    fault = f"holds {_shown(cell)}, which is no plain number"
    if not cell.strip(PADDING):
        fault = f"is empty ({cell!r})"
    return f"column {numeric[at]!r} {fault}, in the line {line} of {file}"


def _shown(text: str) -> str:
    return repr(text if len(text) <= _SHOWN else text[:_SHOWN] + "…")
