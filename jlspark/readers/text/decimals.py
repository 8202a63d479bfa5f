"""Decimal marks and thousands separators: which a table uses, and how to undo them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.readers.text.forms import ABSENT, GAPS, Tally, among
from jlspark.readers.text.sections import matches, only

_OTHER = {".": ",", ",": "."}
# One cell in this many may use the other mark and still be taken for a slip, and so a bad row.
_STRAY = 20
#: What other programs would read as a number: 3d, 0x1p3, or 1.5 among decimal commas.
_LOOKALIKE = r"^\s*[-+]?(([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]+)?[dDfF]?|0[xX].*[pP].*)\s*$"


def _sure_forms(mark: str) -> list[str]:
    return [f"exact {mark}", f"plain {mark}", f"grouped {mark}"]


def number_forms(mark: str) -> list[str]:
    """Name the forms that are numbers if the decimal mark is `mark`."""
    unsure = [f"{form} {either}" for form in ("unsure", "unsure exact") for either in ".,"]
    return [
        "integer",
        "long",
        "zero-padded",
        "other integer",
        "spaced",
        *unsure,
        *_sure_forms(mark),
    ]


def decimal_mark(tally: Tally, names: Sequence[str], delimiter: str) -> str:
    """Tell the decimal mark of the feature columns. This refuses to guess what 1,234 means."""
    sure = {mark: tally.of(*_sure_forms(mark)) for mark in ".,"}
    mark = "," if sure[","].sum() > sure["."].sum() else "."
    other = _OTHER[mark]
    if sure[other].sum() * _STRAY > sure[mark].sum():
        point, comma = (names[int(np.argmax(sure[either] > 0))] for either in ".,")
        raise InputError(
            f"Column {point!r} has decimal points and column {comma!r} has decimal commas. "
            "Give --decimal . or --decimal , and cells written the other way become bad rows."
        )
    doubts = [] if tally.of(f"grouped {mark}").any() else [other]
    if delimiter == ";" and not sure[mark].any():
        doubts.append(mark)
    for doubt in doubts:
        if (is_unsure := tally.of(f"unsure {doubt}", f"unsure exact {doubt}") > 0).any():
            name = names[int(np.argmax(is_unsure))]
            raise InputError(
                f"Column {name!r} has numbers written like 1{doubt}234, "
                "which can be a little over one or over a thousand. Name the decimal mark: "
                "--decimal . or --decimal ,"
            )
    return mark


def lossless_types(tally: Tally, mark: str) -> tuple[Array, Array]:
    """Tell which columns keep every cell as 64-bit integers, and which as doubles."""
    has_values = tally.without("blank") > 0
    is_whole = tally.without("blank", "integer", "long") == 0
    fits = tally.without("blank", "integer", f"exact {mark}", f"unsure exact {mark}") == 0
    # Without a sure cell in the column itself, 1.234 could still be a grouped integer.
    is_sure = (tally.of(f"exact {mark}") > 0) | (mark == ".")
    return has_values & is_whole, has_values & fits & is_sure


def numbers(cells: pa.Array, forms: Array, mark: str) -> pa.Array:
    """Read cells of these forms as doubles, with a null for any that is not a number."""
    is_readable = among(forms, *number_forms(mark), "nan", "infinite")
    return respelled(only(cells, is_readable), mark).cast(pa.float64())


def respelled(cells: pa.Array, mark: str) -> pa.Array:
    """Rewrite numbers in the spelling that a cast reads."""
    data = bytes(cells.buffers()[2] or b"")
    for old, new in {
        **dict.fromkeys(f"{GAPS}\t{_OTHER[mark]}", ""),
        mark: ".",
        "\u2212": "-",
    }.items():
        if old != new and old.encode()[:1] in data:
            cells = pc.replace_substring(cells, old, new)
    return cells


def spoils_row(cells: pa.Array, forms: Array, mark: str, allows_missing: bool) -> Array:
    """Tell which cells must not pass for empty: they would be filled, or look like numbers."""
    is_stray = ~among(forms, *number_forms(mark), *ABSENT)
    if not allows_missing and is_stray.any():
        is_stray[is_stray] = matches(pc.filter(cells, is_stray), _LOOKALIKE)
    return is_stray
