"""A block's cells as a matrix of positions in one list of texts, so that no step is by column."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from jlspark.core.matrix import Array
from jlspark.readers.text import decimals
from jlspark.readers.text.forms import forms_of
from jlspark.readers.text.sections import as_text

#: Cells that are shorter on average, as pixels and counts are, repeat, and are read only once.
_REPEATED_BYTES = 5


@dataclass
class Cells:
    #: The last one is empty, and stands for any cell that is absent.
    texts: pa.Array
    #: For each text, its form, and its value if the decimal mark is a point.
    forms: Array
    with_points: pa.Array
    #: For each cell, the position of its text.
    index: Array

    @classmethod
    def of(cls, cells: pa.Array) -> Cells:
        """Read binary cells. `index` is flat, until the caller arranges it in rows."""
        if cells.nbytes < (4 + _REPEATED_BYTES) * len(cells):  # with 4 bytes for each offset
            encoded = cells.dictionary_encode()
            cells, index = encoded.dictionary, encoded.indices.to_numpy()
        else:
            index = np.arange(len(cells), dtype=np.int32)
        texts = pa.concat_arrays([as_text(cells), pa.array([""])])
        forms = forms_of(texts)
        index = index.astype(np.min_scalar_type(len(texts)))
        return cls(texts, forms, decimals.numbers(texts, forms, "."), index)

    @property
    def absent(self) -> int:
        return len(self.texts) - 1

    def numbers(self, mark: str) -> pa.Array:
        """Return the value of each text, or null."""
        return self.with_points if mark == "." else decimals.numbers(self.texts, self.forms, mark)

    def column(self, position: int) -> pa.Array:
        return self.texts.take(np.ascontiguousarray(self.index[:, position]))

    def columns(self, positions: Array) -> Array:
        """Return part of `index`."""
        if len(positions) and (np.diff(positions) == 1).all():
            return self.index[:, positions[0] : positions[-1] + 1]
        return self.index.take(positions, axis=1)

    def add_column(self, cells: pa.Array) -> None:
        """Append a column of text, in which a null is absent."""
        texts = pa.concat_arrays([cells.fill_null(""), pa.array([""])])
        forms, start = forms_of(texts), len(self.texts)
        self.texts = pa.concat_arrays([self.texts, texts])
        self.forms = np.concatenate([self.forms, forms])
        self.with_points = pa.concat_arrays([self.with_points, decimals.numbers(texts, forms, ".")])
        self.index = np.column_stack([self.index, np.arange(start, start + len(cells))])
