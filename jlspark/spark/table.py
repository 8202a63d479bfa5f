"""A DataFrame seen as vectors: the one way in which jobs read their input."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from statistics import fmean, mode

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from jlspark.batches import vectors
from jlspark.batches.rows import BATCH_BYTES, Decoder
from jlspark.core.errors import InputError, one_of
from jlspark.spark import columns, crossing, executors, parquet_tasks
from jlspark.spark.columns import Features, Selection
from jlspark.spark.crossing import BatchMap
from jlspark.spark.parquet_tasks import ParquetTasks
from jlspark.spark.session import batches_of_at_most

#: For each of some rows, its width, and its count of stored values if it is sparse.
Sizes = list[tuple[int, int | None]]
_FIRST_ROWS = 16


class EmptyInputError(InputError):
    """There is no row to learn from."""

    def __str__(self) -> str:
        return "The input is empty: it has no rows. Check its path and filters."


@dataclass(frozen=True)
class Table:
    frame: DataFrame
    selections: tuple[Selection, ...]
    decoder: Decoder
    #: The position of a reader's column of lines that it could not parse.
    unreadable: int | None
    files: ParquetTasks | None
    #: Whether the user will run the result, and so outside `running`.
    lazy: bool = False

    @property
    def width(self) -> int:
        """Of the first input."""
        return self.decoder.inputs[0].width

    @property
    def nonzeros(self) -> float | None:
        return self.decoder.inputs[0].nonzeros

    @property
    def batch_rows(self) -> int:
        values = sum(v.width if v.nonzeros is None else 2 * v.nonzeros for v in self.decoder.inputs)
        return int(min(10_000, max(1, BATCH_BYTES // (8 * max(1, values)))))

    def estimated_rows(self) -> float:
        """Close enough to set a sampling rate, and exact unless a guess saves a Spark job."""
        if self.files is not None:
            with suppress(OSError, pa.ArrowException):  # the pass will say what is wrong
                return self.files.estimated_rows()
        return self.count()

    def count(self) -> int:
        with self.running():
            return self.frame.count()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wrap an action on this table: batches stay small, and errors come out plain."""
        with executors.plain_errors(), batches_of_at_most(self.frame.sparkSession, self.batch_rows):
            yield

    def map_batches(
        self, carried: Sequence[int], function: BatchMap, schema: T.StructType
    ) -> DataFrame:
        """Run `function` on each partition's batches, laid out as the decoder expects."""
        executors.prepare(self.frame.sparkSession)
        fields, files = self.frame.schema.fields, self.files
        inputs = [selection.positions[0] for selection in self.selections]
        if (
            files is not None
            and all(map(_is_stored_as_is, self.selections))
            and all(files.can_read(fields[at]) for at in carried)
        ):
            layout = parquet_tasks.arrow_schema([fields[at] for at in (*carried, *inputs)])
            batch_rows = self.batch_rows

            def read_and_map(numbers: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
                for task in [task for batch in numbers for task in batch.column(0).to_pylist()]:
                    yield from function(files.read(task, layout, batch_rows))

            tasks = self.frame.sparkSession.range(len(files.tasks), numPartitions=len(files.tasks))
            return tasks.mapInArrow(read_and_map, schema)  # type: ignore[arg-type, unused-ignore]
        parts = [f"c{at}" for at in carried] + [selection.sql for selection in self.selections]
        parts += [] if self.unreadable is None else [f"c{self.unreadable}"]
        chosen = _by_position(self.frame).selectExpr(*(f"{p} AS a{i}" for i, p in enumerate(parts)))
        return crossing.map_in_arrow(chosen, function, schema, lazy=self.lazy)


def open_table(
    frame: DataFrame,
    *features: Features,
    on_bad_rows: str = "error",
    width: int | None = None,
    lazy: bool = False,
    unreadable: str | None = None,
) -> Table:
    """Look at the first rows of `frame` to learn each input's width and whether it is sparse.

    `width` is that of the first input, where a model fixes it. With `lazy` too, no row is read.
    """
    if not hasattr(frame, "mapInArrow"):
        raise InputError(f"Expected a Spark DataFrame, not {type(frame).__name__}.")
    skip = one_of("bad-row policy", on_bad_rows, ("error", "skip")) == "skip"
    if frame.isStreaming and not lazy:
        raise InputError("A fit needs a batch DataFrame. Fit on one, then transform the stream.")
    schema = frame.schema
    selections = tuple(columns.select(schema, given) for given in features)
    # A lazy result stays a plain scan, into which Spark can still push the user's later steps.
    inputs, files = [], None if lazy else parquet_tasks.plan(frame)
    for selection in selections:
        if selection.form == "scalars":
            seen, nonzeros = len(selection.positions), None
            if width not in (None, seen):
                raise InputError(
                    f"The model takes {width:,} values a row, but {seen:,} columns were chosen. "
                    "Choose the columns that it was fitted on."
                )
        else:
            seen, nonzeros = (0, None) if lazy else _first_rows(frame, selection, files)
        if not (width or seen):
            raise _no_vectors(frame, selection)
        inputs.append(selection.vectors(width or seen, nonzeros))
        width = None
    return Table(
        frame,
        selections,
        Decoder(tuple(inputs), skip, unreadable is not None),
        None if unreadable is None else columns.position(schema, unreadable),
        files,
        lazy,
    )


def _by_position(frame: DataFrame) -> DataFrame:
    return frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))


def _is_stored_as_is(selection: Selection) -> bool:
    return selection.sql == f"c{selection.positions[0]}"


def _first_rows(
    frame: DataFrame, selection: Selection, files: ParquetTasks | None
) -> tuple[int, float | None]:
    """The commonest width among the first vectors (0 if none), and their non-zeros if sparse."""
    first = _sizes_in_file(frame, selection, files) or _sizes_in_frame(frame, selection)
    if not first:
        return 0, None
    sparse = any(stored is not None for _, stored in first)
    values = fmean(width if stored is None else stored for width, stored in first)
    return mode(width for width, _ in first), values if sparse else None


def _sizes_in_file(frame: DataFrame, selection: Selection, files: ParquetTasks | None) -> Sizes:
    """What `_sizes_in_frame` would find, without a Spark job, or nothing if that is unsure."""
    if files is None or not _is_stored_as_is(selection):
        return []
    layout = parquet_tasks.arrow_schema([frame.schema.fields[selection.positions[0]]])
    batch = next(files.read(0, layout, _FIRST_ROWS), None)
    widths = [] if batch is None else vectors.lengths(batch.column(0)).tolist()
    if batch is None or len(widths) < _FIRST_ROWS or min(widths) <= 0:
        return []
    if selection.form not in ("ml", "struct"):
        return [(width, None) for width in widths]
    kinds, _, _, values = batch.column(0).flatten()
    stored = zip(kinds.to_pylist(), values.value_lengths().to_pylist(), strict=True)
    return list(zip(widths, (count if kind == 0 else None for kind, count in stored), strict=True))


def _sizes_in_frame(frame: DataFrame, selection: Selection) -> Sizes:
    column, rows = F.expr(selection.sql), _by_position(frame)
    if selection.form == "ml":
        column = F.unwrap_udt(column)
    rows = rows.select(column.alias("v"))
    if selection.form == "text":
        rows = rows.where("v RLIKE '[0-9]'")
    elif selection.form == "array":
        rows = rows.selectExpr("size(v) AS width", "CAST(NULL AS INT) AS stored").where("width > 0")
    else:
        width = "IF(v.type = 0, v.size, size(v.values)) AS width"
        rows = rows.selectExpr(width, "IF(v.type = 0, size(v.values), NULL) AS stored")
        rows = rows.where("width > 0")
    with executors.plain_errors(), batches_of_at_most(frame.sparkSession, _FIRST_ROWS):
        first = rows.limit(_FIRST_ROWS).collect()
    if selection.form != "text":
        return [(row.width, row.stored) for row in first]
    widths = vectors.lengths(pa.array([row.v for row in first], pa.string()))
    # With none that parse, any width will do: the pass then says what is wrong with them.
    return [(int(width), None) for width in widths if width] or [(1, None)] * len(first)


def _no_vectors(frame: DataFrame, selection: Selection) -> InputError:
    if frame.isEmpty():
        return EmptyInputError()
    return InputError(
        f"No row has a vector in {selection.label}: each is null or empty. Name another column."
    )
