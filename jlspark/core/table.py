"""Rows as an algorithm sees them, on any engine: a table to fold, to map or to shuffle."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar, cast

from jlspark.core.counts import Counts
from jlspark.core.matrix import Array, Matrix

#: The metadata key under which written rows name the model that made them.
STAMP = "jlspark.written_by"

S = TypeVar("S")
S_co = TypeVar("S_co", covariant=True)

#: One vector column by name, or several scalar columns.
Features = str | Sequence[str]
#: How an input is read: as numbers, as numbers with NaN for missing, as a weight, or as uint8.
Role = Literal["values", "allows_missing", "weight", "bytes"]
#: A batch of good rows: a matrix for each input, then an Arrow array for each carried column.
Batch = tuple[Matrix, ...]
#: Takes a partition's number and batches, and returns its summary, or None if it has no rows.
Summarise = Callable[[int, Iterator[Batch]], S | None]
#: Joins two summaries, in partition order. It may overwrite its arguments.
Merge = Callable[[S, S], S]
Json = dict[str, Any]
RowMap = Callable[[Matrix], Array]
#: The type of a new column: an array of floats, an ML vector, bytes, or one number.
Form = Literal["array", "vector", "bytes", "int", "double"]


@dataclass(frozen=True)
class InputLayout:
    """How the fitted table held its features, so that later tables are read the same way."""

    #: The names, when the features were several scalar columns.
    columns: tuple[str, ...] | None = None
    #: The first index of libsvm input.
    index_base: int | None = None
    #: The name, when the features were one vector column.
    vector_column: str | None = None


@dataclass(frozen=True)
class InputSpec:
    """The columns that a job asks for as one of its inputs."""

    features: Features
    #: The width that a fitted model requires, if there is one.
    width: int | None = None
    role: Role = "values"
    #: Marks the rows that are or encode the zero vector. They have no cosine, so they are bad.
    zero_test: RowMap | None = None


@dataclass(frozen=True)
class InputInfo:
    """What a table found out about one of its inputs."""

    #: How messages name it.
    label: str
    width: int
    #: The mean number of stored values per row, if the first rows are sparse.
    nonzeros: float | None = None
    #: Whether the values are float32, which results then keep.
    is_float32: bool = False
    role: Role = "values"
    layout: InputLayout = InputLayout()
    #: As in `InputSpec`.
    zero_test: RowMap | None = None


@dataclass(frozen=True)
class Output:
    """A new column, computed from the first input."""

    name: str
    compute: RowMap
    width: int = 1
    form: Form = "double"


@dataclass(frozen=True)
class Destination:
    """Where mapped rows go, as Parquet."""

    #: A folder that does not exist yet, unless `in_place`.
    folder: str
    keep_input: bool = False
    partition_by: Sequence[str] = ()
    #: Whether it is an output on an object store, whose `_SUCCESS` the publisher writes.
    in_place: bool = False
    #: Text for each file's footer, or for the first new column's metadata, under the key `STAMP`.
    stamp: str | None = None


class Collector(Protocol[S_co]):
    """Builds the summary of one partition, a batch at a time."""

    def update(self, *matrices: Matrix) -> None: ...

    def result(self) -> S_co | None: ...


@dataclass(frozen=True)
class SideFold(Generic[S]):
    """A fold that is computed during a map, to save a second pass over the rows."""

    #: Makes the collector for the partition of a given number.
    start: Callable[[int], Collector[S]]
    merge: Merge[S]
    #: The approximate size of one summary, in bytes.
    size: int = 0

    def summarise(self, number: int, batches: Iterator[Batch]) -> S | None:
        collector = self.start(number)
        for batch in batches:
            collector.update(*batch)
        return collector.result()

    def run(self, table: Table, carry: Sequence[str] = ()) -> S:
        """Compute the fold in a pass of its own."""
        return table.fold(self.summarise, self.merge, size=self.size, carry=carry)


class Message(NamedTuple):
    """Anything that pickles, on its way to one of a shuffle's partitions."""

    to: int
    content: Any
    #: Whether it must arrive after all the messages that are not late.
    is_late: bool = False


#: Takes a partition's number, and its batches or what it was sent.
Send = Callable[[int, Iterator[Any]], Iterator[Message]]
#: From what a partition was sent to Arrow tables.
Tabulate = Callable[[Iterator[Any]], Iterator[Any]]


class Shuffle(Protocol):
    """Messages, gathered in numbered partitions. A partition streams its own, in no set order."""

    def union(self, early: Shuffle) -> Shuffle:
        """Join this shuffle of late messages with one of early ones, into as many partitions."""

    def cached(self) -> AbstractContextManager[None]:
        """Keep the messages for several passes."""

    def fold(
        self, summarise: Callable[[int, Iterator[Any]], S | None], merge: Merge[S]
    ) -> S | None:
        """Summarise each partition that was sent anything, and merge the summaries."""

    def shuffle(self, send: Send, partitions: int) -> Shuffle: ...

    def write(self, tabulate: Tabulate, schema: Any, to: Destination) -> int | None:
        """Write tables of this Arrow schema as Parquet, and return their rows if that is known."""


class Table(Protocol):
    """Rows in partitions, which an algorithm can fold to a summary, map to new columns or shuffle.

    Summaries merge in partition order, so that a rerun gives the same bits. A pass raises an
    `InputError` if it reads different rows from the first pass.
    """

    @property
    def inputs(self) -> tuple[InputInfo, ...]: ...

    @property
    def width(self) -> int:
        """The width of the first input."""
        return self.inputs[0].width

    @property
    def nonzeros(self) -> float | None:
        return self.inputs[0].nonzeros

    @property
    def counts(self) -> Counts:
        """The numbers of good and bad rows. They are zero until a pass has run."""

    @property
    def cores(self) -> int:
        """About how many tasks run at once."""

    def fresh(self) -> Table:
        """Return a copy that forgets earlier passes, for a pass that will not read every row."""

    def count(self) -> int:
        """Count the rows, bad ones included."""

    def fold(
        self, summarise: Summarise[S], merge: Merge[S], *, size: int = 0, carry: Sequence[str] = ()
    ) -> S:
        """Summarise each partition and merge the summaries, in one pass.

        `size` is the approximate bytes of a summary, from which the engine chooses the size of its
        tasks. `carry` names columns to add to each batch.
        """

    def map(
        self, outputs: Sequence[Output], to: Destination, side_fold: SideFold[S] | None = None
    ) -> S | None:
        """Write the good rows with new columns, in one pass. Return the side fold's summary."""

    def shuffle(self, send: Send, partitions: int, carry: Sequence[str] = ()) -> Shuffle:
        """Turn each partition's batches, as a fold gets them, into messages to partitions."""

    def write_bad_rows(self, folder: str) -> int:
        """Write the skipped rows with all their columns and a reason, and return their count."""


def with_rows(table: Table, compute: Callable[[Matrix], Matrix]) -> Table:
    """Return a view of `table` whose folds see `compute` of the first input, at the same width."""

    def mapped(batches: Iterator[Batch]) -> Iterator[Batch]:
        return ((compute(rows), *rest) for rows, *rest in batches)

    class View:
        def fold(self, summarise: Summarise[Any], *args: Any, **options: Any) -> Any:
            return table.fold(lambda n, batches: summarise(n, mapped(batches)), *args, **options)

        def __getattr__(self, name: str) -> Any:
            return getattr(table, name)

    return cast(Table, View())
