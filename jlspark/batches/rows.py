"""On executors: sorting each batch into matrices of good rows and counts of bad ones."""

from __future__ import annotations

import gc
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from zipimport import zipimporter

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

from jlspark.batches import vectors
from jlspark.batches.vectors import Reason
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix, slices

#: The size that batches are kept near, to and from Python.
BATCH_BYTES = 2**23

_FAULTS = {
    Reason.NULL: "is null",
    Reason.NULL_VALUE: "holds a null value, or a cell that is no number",
    Reason.NOT_FINITE: "holds a NaN, an infinity or a value too large to square",
    Reason.WRONG_LENGTH: "has length {length:,} where {width:,} was expected",
    Reason.BAD_INDEX: "has a sparse index outside its {width:,} columns, or one without a value",
    Reason.NOT_NUMBERS: "holds text that is not a list of numbers like [1, 2.5, 3]: {text}",
    Reason.ELIDED: "holds text shortened with '...', so values are lost; export it in full: {text}",
    Reason.UNREADABLE_LINE: "could not be read from the line {text}",
}


@dataclass(frozen=True)
class Vectors:
    """One input of a job: a vector column, or scalar columns taken together."""

    #: How messages name it.
    label: str
    width: int
    #: The mean count of stored values a row, if the first rows are sparse.
    nonzeros: float | None = None
    #: For each reason, a Spark SQL condition that finds such rows; `{width}` is to be filled in.
    finders: dict[Reason, str] = field(default_factory=dict)


@dataclass
class Counts:
    rows: int = 0
    bad: Counter[str] = field(default_factory=Counter)

    @property
    def good(self) -> int:
        return self.rows - sum(self.bad.values())

    def __add__(self, other: Counts) -> Counts:
        return Counts(self.rows + other.rows, self.bad + other.bad)

    @property
    def reasons(self) -> str:
        return ", ".join(f"{count:,} {reason}" for reason, count in self.bad.most_common())

    def require_some_good(self) -> None:
        if self.rows and not self.good:
            raise InputError(f"Every row is bad ({self.reasons}). Check the input columns.")

    def require_same(self, again: Counts) -> None:
        """Refuse a later pass that met other rows."""
        if self != again:
            raise InputError(
                f"The input changed between passes, from {self.rows:,} rows ({self.good:,} good) "
                f"to {again.rows:,} ({again.good:,} good). Run again on input that stays as it is."
            )


@dataclass(frozen=True)
class Sorted:
    """A batch's carried columns and reasons for all rows, and each input's good rows."""

    carried: list[pa.Array]
    reasons: Array
    matrices: tuple[Matrix, ...]


@dataclass(frozen=True)
class Decoder:
    """Reads batches laid out as: carried columns, the inputs, then any unreadable lines."""

    inputs: tuple[Vectors, ...]
    skip_bad_rows: bool
    has_unreadable: bool

    def sort(
        self, batches: Iterable[pa.RecordBatch], counts: Counts, most_rows: int = 2**31
    ) -> Iterator[Sorted]:
        for whole in batches:
            for part in slices(whole.num_rows, most_rows):
                yield self._sort(whole[part].columns, counts)
        _speed_up_later_tasks()

    def _sort(self, columns: list[pa.Array], counts: Counts) -> Sorted:
        lines = columns.pop() if self.has_unreadable else None
        carried, sources = columns[: -len(self.inputs)], columns[-len(self.inputs) :]
        decoded = [vectors.decode(c, v.width) for c, v in zip(sources, self.inputs, strict=True)]
        reasons = np.zeros(len(columns[0]), np.int8)
        if lines is not None:
            reasons[lines.is_valid().to_numpy(zero_copy_only=False)] = Reason.UNREADABLE_LINE
        for _, own in decoded:
            reasons = np.where(reasons == 0, own, reasons)
        if reasons.any() and not self.skip_bad_rows:
            row = int(np.flatnonzero(reasons)[0])
            at = next((i for i, (_, own) in enumerate(decoded) if own[row]), 0)
            reason = Reason(reasons[row])
            source: pa.Array = lines if reason is Reason.UNREADABLE_LINE else sources[at]
            raise _bad_row(self.inputs[at], reason, source[row : row + 1], counts.rows + row)
        counts.rows += len(reasons)
        for code, count in zip(*np.unique(reasons[reasons > 0], return_counts=True), strict=True):
            counts.bad[Reason(code).name.lower()] += int(count)
        matrices = tuple(
            matrix if np.array_equal(own, reasons) else matrix[reasons[own == 0] == 0]
            for matrix, own in decoded
        )
        return Sorted(carried, reasons, matrices)


def partition_id() -> int:
    context = TaskContext.get()
    return context.partitionId() if context else 0


def _speed_up_later_tasks() -> None:
    """Spare a reused worker two chores that pyspark repeats for every task."""
    if TaskContext.get() is None:
        return
    # It has each cached importer read its archive's index again. They are remade on demand.
    for path, importer in list(sys.path_importer_cache.items()):
        if isinstance(importer, zipimporter):
            del sys.path_importer_cache[path]
    _freeze_imports()


@cache
def _freeze_imports() -> None:
    """Once: keep the modules' objects out of the full collection that follows each task."""
    gc.freeze()


def _bad_row(source: Vectors, reason: Reason, cell: pa.Array, row: int) -> InputError:
    text = repr(str(cell[0].as_py())[:80]) if "{text}" in _FAULTS[reason] else ""
    length = int(vectors.lengths(cell)[0]) if reason is Reason.WRONG_LENGTH else 0
    fault = _FAULTS[reason].format(length=length, width=source.width, text=text)
    finder = source.finders.get(reason)
    find = f" Find such rows with the filter: {finder} ." if finder else ""
    return InputError(
        f"Bad row: {source.label} {fault} (row {row + 1:,} of partition {partition_id()}).{find}"
        " Mend the input, or set such rows aside with --on-bad-rows skip or quarantine"
        " (onBadRows='skip' or on_bad_rows='skip' in Python)."
    )
