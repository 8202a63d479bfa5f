"""Getting a DataFrame's rows to Python workers: through the JVM, or from its files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from jlspark.engines.arrow.columns import Selection
from jlspark.engines.arrow.source import BatchSource, even_runs
from jlspark.engines.arrow.table import TableColumns
from jlspark.engines.spark import arrow_transfer, executors, worker
from jlspark.engines.spark.direct import LOCATOR, Part
from jlspark.engines.spark.failures import explaining_spark_errors
from jlspark.engines.spark.route import Route
from jlspark.engines.spark.schema import spark_field, sql_of, with_positional_names
from jlspark.engines.spark.session import batches_of_at_most

#: Takes a partition's number and its batches, laid out as the decoder expects, and yields batches.
PartitionMap = Callable[[int, Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]


@dataclass(frozen=True)
class FileTasks:
    """Rows that workers read or parse themselves. Only carried columns ever become Spark's."""

    #: What the workers are sent: the numbers of their tasks, or lines of text.
    frame: DataFrame
    #: The number of its partitions, if that is known.
    count: int | None
    #: Like `BatchSource.batches`, but given a partition of `frame` in place of the pieces.
    read: Callable[..., Iterator[pa.RecordBatch]]
    #: Why this route is taken.
    reason: str

    @classmethod
    def of(cls, spark: SparkSession, source: BatchSource, count: int, reason: str) -> FileTasks:
        """Share the pieces of `source` among at most `count` tasks."""
        runs = even_runs(source.piece_bytes, count)

        def read(sent: Iterator[pa.RecordBatch], *what: Any) -> Iterator[pa.RecordBatch]:
            tasks = (task for batch in sent for task in batch.column(0).to_pylist())
            return source.batches([piece for task in tasks for piece in runs[task]], *what)

        return cls(spark.range(len(runs), numPartitions=len(runs)), len(runs), read, reason)


@dataclass(frozen=True)
class SparkInput:
    """A DataFrame, the columns that a job reads, and how those reach the workers."""

    columns: TableColumns
    frame: DataFrame
    route: Route
    #: If workers read the rows themselves: how, and which. `frame` is then that of `files`.
    files: FileTasks | None = None
    source: BatchSource | None = None
    #: Whether the user will run the result later, outside `running`.
    lazy: bool = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wrap an action on these rows, to keep batches small and to explain errors."""
        spark = self.frame.sparkSession
        with explaining_spark_errors(), batches_of_at_most(spark, self.columns.batch_rows):
            yield

    def map_batches(
        self, carried: Sequence[int], function: PartitionMap, schema: T.StructType
    ) -> DataFrame:
        """Map each partition, as batches of the carried columns and then the inputs."""
        executors.prepare(self.frame.sparkSession)
        selections, files, batch_rows = self.columns.selections, self.files, self.columns.batch_rows
        if files is not None:
            read = files.read
            task = as_task(lambda n, sent: function(n, read(sent, carried, selections, batch_rows)))
            return self.frame.mapInArrow(task, schema)  # type: ignore[arg-type, unused-ignore]
        parts: list[Part] = [*((at,) for at in carried), *selections]
        if (direct := self.route.direct) is None:
            sent = list(map(self._sql_of, parts))
        else:
            layout = [part if direct.inputs.has(part) else None for part in parts]
            sent = [*(self._sql_of(part) for part in parts if not direct.inputs.has(part)), LOCATOR]
            function = partial(_with_fetched, function, partial(direct.inputs.batches, layout))
        aliased = (f"{sql} AS a{i}" for i, sql in enumerate(sent))
        chosen = with_positional_names(self.frame).selectExpr(*aliased)
        return arrow_transfer.map_in_arrow(chosen, as_task(function), schema, lazy=self.lazy)

    def fields(self, positions: Sequence[int]) -> list[T.StructField]:
        """Return Spark's description of some columns."""
        if self.files is None:
            return list(map(self.frame.schema.fields.__getitem__, positions))
        return [spark_field(self.columns.schema.field(at)) for at in positions]

    def _sql_of(self, part: Part) -> str:
        return sql_of(self.frame.schema, part) if isinstance(part, Selection) else f"c{part[0]}"


def _with_fetched(
    function: PartitionMap,
    fetch: arrow_transfer.BatchMap,
    number: int,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    return function(number, fetch(batches))


def as_task(function: PartitionMap) -> arrow_transfer.BatchMap:
    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with worker.task() as number:
            yield from function(number, batches)
            for _ in batches:  # Spark reuses a worker only if it has read all that it was sent
                pass

    return run
