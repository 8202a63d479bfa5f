"""The forms that a cell of text can have, and their counts in each column."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jlspark.core.matrix import Array
from jlspark.readers.columns import ColumnKind
from jlspark.readers.text.sections import matches

PADDING = " \t\u00a0\u202f"
_SIGN = "[-+\u2212]?"
_EXPONENT = "([eE][-+]?[0-9]+)"
#: What can separate thousands whatever the decimal mark.
GAPS = " \u00a0\u202f'\u2019"
_UNIT = "[$€£¥%]"
# Several points must group thousands, or the cell is a date or a version: 05.01.2024.
_AMOUNT = "([0-9][0-9,]*([.][0-9]*)?|[0-9]{1,3}([.][0-9]{3})+(,[0-9]*)?)"


def plain_number(mark: str) -> str:
    """The pattern of a number whose decimal mark is `mark`."""
    return f"{_SIGN}([0-9]+([{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}?"


def _grouped(mark: str) -> str:
    """The pattern of a number with separators between its thousands."""
    other = "," if mark == "." else "."
    groups = f"([{other}][0-9]{{3}})+|([{GAPS}][0-9]{{3}})+"
    return f"{_SIGN}[1-9][0-9]{{0,2}}({groups})([{mark}][0-9]+)?"


def _exact(mark: str) -> str:
    """A fraction that a double gives back as written: no spare zeros, at most 17 digits."""
    fractions = [f"[1-9][0-9]{{{n}}}[{mark}](0|[0-9]{{0,{15 - n}}}[1-9])" for n in range(15)]
    small = f"0[{mark}](0|0*[0-9]{{0,16}}[1-9])|[1-9]([{mark}][0-9]{{0,15}}[1-9])?e-[0-9]{{2}}"
    return f"-?({'|'.join(fractions)}|{small})"


#: The forms of a cell. The first pattern that matches the trimmed cell names its form. None of
#: them tells one non-zero digit from another.
FORMS = {
    "blank": "",
    "integer": "0|-?[1-9][0-9]{0,14}",
    "long": "-?[1-9][0-9]{15,17}",
    "zero-padded": "0[0-9]+",
    "other integer": f"{_SIGN}[0-9]+{_EXPONENT}?",
    "unsure exact .": "-?[1-9][0-9]{0,2}[.][0-9]{2}[1-9]",
    "unsure exact ,": "-?[1-9][0-9]{0,2},[0-9]{2}[1-9]",
    "unsure .": f"{_SIGN}[1-9][0-9]{{0,2}}[.][0-9]{{3}}",
    "unsure ,": f"{_SIGN}[1-9][0-9]{{0,2}},[0-9]{{3}}",
    "exact .": _exact("."),
    "exact ,": _exact(","),
    "plain .": plain_number("."),
    "plain ,": plain_number(","),
    "spaced": f"{_SIGN}[1-9][0-9]{{0,2}}([{GAPS}][0-9]{{3}})+",
    "grouped .": _grouped("."),
    "grouped ,": _grouped(","),
    "nan": "(?i:[-+]?nan)",
    "infinite": "(?i:[-+]?(inf|infinity))",
    "missing": r"(?i:na|n/a|null|none|\\n|#[a-z/0-9]+[!?]?|[-?.])",
    # Not readable, but a sign that the column is meant to be numeric.
    "decorated": rf"[-+(<>']?({_UNIT} ?)?-?{_AMOUNT}[{PADDING}]?{_UNIT}?[-)]?",
    "vector": r"(?s:[\[(][^0-9]*[0-9].*[\])])",
    "text": "(?s:.*)",
}
#: The forms of a value that is absent, and so can be filled.
ABSENT = ("blank", "missing", "nan")
_NOT_NUMBERS = (*ABSENT, "infinite", "vector", "text")
_COMPILED = {form: re.compile(pattern) for form, pattern in FORMS.items()}
#: A column of whole numbers holds codes if more than one in this many is padded with zeros.
_PADDED_SHARE = 20


def form_of(cell: str) -> str:
    """Name the form that `cell` has."""
    trimmed = cell.strip(PADDING)
    return next(form for form, pattern in _COMPILED.items() if pattern.fullmatch(trimmed))


def is_number(form: str) -> bool:
    """Whether a cell of this form is meant as a number."""
    return form not in _NOT_NUMBERS


def forms_of(cells: pa.Array) -> Array:
    """Return the position in `FORMS` of each cell's form. A null is blank."""
    if not len(cells):
        return np.zeros(0, np.uint8)
    # With every non-zero digit made a 1, a million numbers have only a few thousand shapes.
    _, offsets, data = (cells := cells.fill_null("")).buffers()
    letters = np.frombuffer(data or b"", np.uint8)
    above_one = letters - np.uint8(ord("1"))
    buffers = [None, offsets, pa.py_buffer(letters - above_one * (above_one < 9))]
    encoded = pa.Array.from_buffers(cells.type, len(cells), buffers, offset=cells.offset)
    encoded = encoded.dictionary_encode()
    shapes = pc.utf8_trim(encoded.dictionary, PADDING)
    forms, unknown = np.zeros(len(shapes), np.uint8), np.arange(len(shapes))
    for position, pattern in enumerate(FORMS.values()):
        if len(unknown) and (is_form := matches(shapes, f"^(?:{pattern})$")).any():
            forms[unknown[is_form]] = position
            shapes, unknown = pc.filter(shapes, ~is_form), unknown[~is_form]
    return np.asarray(forms.take(encoded.indices.to_numpy()))


def among(forms: Array, *names: str) -> Array:
    """Tell which results of `forms_of` are of the named forms."""
    return np.asarray(np.array([name in names for name in FORMS]).take(forms))


@dataclass(frozen=True)
class Tally:
    """How many cells of each form each column has."""

    width: int
    #: For each form that occurs, a count for each column.
    counts: dict[str, Array]

    @classmethod
    def count(cls, forms: Array) -> Tally:
        """Tally a matrix of the results of `forms_of`."""
        present = np.flatnonzero(np.bincount(forms.ravel()))
        names = list(FORMS)
        return cls(forms.shape[1], {names[at]: (forms == at).sum(axis=0) for at in present})

    def __add__(self, other: Tally) -> Tally:
        return Tally(self.width, {f: self.of(f) + other.of(f) for f in self.counts | other.counts})

    def of(self, *forms: str) -> Array:
        """Count, for each column, the cells of any of these forms."""
        present = (self.counts[form] for form in forms if form in self.counts)
        return sum(present, np.zeros(self.width, np.int64))

    def without(self, *forms: str) -> Array:
        """Count, for each column, the cells of all other forms."""
        return self.of(*(form for form in self.counts if form not in forms))

    def columns(self, positions: Array) -> Tally:
        return Tally(len(positions), {f: counts[positions] for f, counts in self.counts.items()})

    def kinds(self) -> list[ColumnKind]:
        """Tell each column's kind. Stray cells do not change it: they become bad rows later."""
        numbers, vectors, texts = self.without(*_NOT_NUMBERS), self.of("vector"), self.of("text")
        is_whole = self.of("zero-padded", "integer", "long") == numbers
        tests = {
            ColumnKind.VECTOR: (vectors > 0) & (vectors >= np.maximum(numbers, texts)),
            ColumnKind.TEXT: numbers < texts,
            ColumnKind.EMPTY: numbers == 0,
            ColumnKind.CODE: is_whole & (_PADDED_SHARE * self.of("zero-padded") > numbers),
            ColumnKind.NUMBER: np.ones(self.width, bool),
        }
        return list(np.array(list(tests))[np.argmax(list(tests.values()), axis=0)])
