"""What both engines' tables share: finding the inputs in a schema, and mapping batches."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean, mode

import pyarrow as pa

from jlspark.core.counts import Counts
from jlspark.core.errors import EmptyInputError, InputError, one_of
from jlspark.core.table import Destination, Features, InputInfo, InputSpec, S, Table
from jlspark.engines.arrow import columns
from jlspark.engines.arrow.columns import Selection
from jlspark.engines.arrow.rows import BATCH_BYTES, Decoder
from jlspark.engines.arrow.source import BatchSource, Sizes

#: Narrow rows come in batches of this many, as they do from Spark by default.
MAX_BATCH_ROWS = 10_000
#: A matrix product is slow on fewer rows, so wide ones may fill this many times the usual bytes.
_PRODUCT_ROWS, _MOST_BATCHES = 128, 4


def rows_per_batch(values: float) -> int:
    """Return how many rows of this many values to decode at a time."""
    usual = BATCH_BYTES / (8 * max(1, values))
    return int(min(MAX_BATCH_ROWS, max(1, usual, min(_PRODUCT_ROWS, _MOST_BATCHES * usual))))


@dataclass(frozen=True)
class TableColumns:
    """A schema, and which of its columns are a job's inputs."""

    schema: pa.Schema
    selections: tuple[Selection, ...]
    decoder: Decoder
    #: The position of the column in which a text reader puts the lines that it could not parse.
    unreadable: int | None = None

    @property
    def batch_rows(self) -> int:
        values = sum(v.width if v.nonzeros is None else 2 * v.nonzeros for v in self.decoder.inputs)
        return rows_per_batch(values)

    @property
    def reason_column(self) -> str:
        name, taken = "_reason", {name.lower() for name in self.schema.names}
        while name in taken:  # the input may itself be a quarantine
            name = "_" + name
        return name

    def named(self, names: Sequence[str]) -> list[int]:
        return list(map(columns.ColumnNames(self.schema.names).position, names)) if names else []

    def carried(self, new: Sequence[str], keep_input: bool) -> list[int]:
        """List the positions of the columns that are copied to an output with these `new` ones."""
        whole = [path[0] for path in self.selections[0].paths if len(path) == 1]
        dropped, names = {self.unreadable, *(() if keep_input else whole)}, self.schema.names
        carried = [at for at in range(len(names)) if at not in dropped]
        taken = {names[at].lower() for at in carried}
        for name in new:
            if not name or name.lower() in taken:
                raise InputError(
                    f"The new column's name, {name!r}, is taken or empty. Choose another, as "
                    "with --output-col (outputCol in Python)."
                )
            taken.add(name.lower())
        return carried

    def partition_columns(self, new: Sequence[str], to: Destination) -> list[str]:
        """Return the partition columns as the input spells them, or refuse unsuitable ones."""
        carried = [self.schema.field(at) for at in self.carried(new, to.keep_input)]
        names = [field.name for field in carried]
        chosen = [carried[columns.position(names, name)] for name in to.partition_by]
        for field in chosen:
            if pa.types.is_nested(field.type) or pa.types.is_null(field.type):
                raise InputError(
                    f"Cannot partition by {field.name!r}, of type {columns.type_name(field)}. "
                    "Choose a column of plain values, such as a date."
                )
        return list(dict.fromkeys(field.name for field in chosen))


@dataclass(frozen=True)
class BatchTable(Table):
    columns: TableColumns
    _first_pass: list[Counts] = dataclasses.field(default_factory=list, kw_only=True)

    @property
    def inputs(self) -> tuple[InputInfo, ...]:
        return self.columns.decoder.inputs

    @property
    def counts(self) -> Counts:
        return self._first_pass[0] if self._first_pass else Counts()

    def fresh(self) -> BatchTable:
        return replace(self, _first_pass=[])

    def checked(self, result: S, counts: Counts) -> S:
        """Return the result of a pass, or raise if it read different rows from the first pass."""
        if not self._first_pass:
            self._first_pass.append(counts)
        self.counts.require_same(counts)
        return result


def as_spec(spec: InputSpec | Features) -> InputSpec:
    return spec if isinstance(spec, InputSpec) else InputSpec(spec)


def find_inputs(
    schema: pa.Schema,
    specs: Sequence[InputSpec | Features],
    on_bad_rows: str,
    first_sizes: Callable[[Selection], Sizes],
    is_empty: Callable[[], bool],
    has_unreadable: bool = False,
) -> TableColumns:
    """Locate each input. `first_sizes` reads its first rows, to learn its width and density."""
    skip = one_of("bad-row policy", on_bad_rows, ("error", "skip")) == "skip"
    selections, inputs = [], []
    for spec in map(as_spec, specs):
        selection, width, nonzeros = columns.select(schema, spec), spec.width, None
        if selection.form == "scalars":
            if width not in (None, len(selection.paths)):
                raise InputError(
                    f"The model takes {width:,} values per row, but {len(selection.paths):,} "
                    "columns were chosen. Choose the columns that it was fitted on."
                )
            width = len(selection.paths)
        elif first := first_sizes(selection):
            width = width or mode(size for size, _ in first)
            if any(stored is not None for _, stored in first):
                nonzeros = fmean(size if stored is None else stored for size, stored in first)
        if not width:
            if is_empty():
                raise EmptyInputError
            raise InputError(
                f"No row has a vector in {selection.info.label}: each is null or empty. "
                "Name another column."
            )
        selections.append(selection)
        info = replace(selection.info, width=width, nonzeros=nonzeros, zero_test=spec.zero_test)
        inputs.append(info)
    names = tuple(selection.sql_name for selection in selections)
    decoder = Decoder(tuple(inputs), names, skip, has_unreadable)
    lines = len(schema) - 1 if has_unreadable else None
    return TableColumns(schema, tuple(selections), decoder, lines)


def find_inputs_of(
    source: BatchSource, specs: Sequence[InputSpec | Features], on_bad_rows: str
) -> TableColumns:
    """Locate each input among rows that Python reads itself."""
    is_empty, first_sizes = not any(source.piece_rows), source.first_sizes
    return find_inputs(
        source.schema, specs, on_bad_rows, first_sizes, lambda: is_empty, source.has_unreadable
    )


def total_counts(counts: Iterable[Counts]) -> Counts:
    """Add the counts of a fold's partitions, and refuse a table that has no good row."""
    total = sum(counts, Counts())
    if total.rows == 0:
        raise EmptyInputError
    total.require_some_good()
    return total
