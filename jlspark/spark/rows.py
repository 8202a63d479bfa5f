"""Getting a DataFrame's rows to Python workers: through the JVM, or by reading its files there."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from jlspark.batches.rows import BATCH_BYTES
from jlspark.batches.source import Source, by_position
from jlspark.batches.table import Inputs
from jlspark.spark import crossing, executors, worker
from jlspark.spark.failures import plain_errors
from jlspark.spark.schema import numbered, sql_of
from jlspark.spark.session import batches_of_at_most

#: From a partition's number and its batches, laid out as the decoder expects, to other batches.
PartitionMap = Callable[[int, Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]


@dataclass(frozen=True)
class Tasks:
    """What a DataFrame holds, in a form that workers can read for themselves."""

    source: Source
    #: The pieces of `source` that each task reads.
    tasks: list[list[int]]
    #: The positions of the columns that only Spark's own scan may read.
    unsure: frozenset[int] = frozenset()

    def can_read(self, positions: Iterable[int]) -> bool:
        return self.unsure.isdisjoint(positions)


@dataclass(frozen=True)
class Rows:
    found: Inputs
    frame: DataFrame
    files: Tasks | None = None
    #: Whether the user will run the result, and so outside `running`.
    lazy: bool = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Wrap an action on these rows: batches stay small, and errors come out plain."""
        with plain_errors(), batches_of_at_most(self.frame.sparkSession, self.found.batch_rows):
            yield

    def map_batches(
        self, carried: Sequence[int], function: PartitionMap, schema: T.StructType
    ) -> DataFrame:
        executors.prepare(self.frame.sparkSession)
        selections, files, batch_rows = self.found.selections, self.files, self.found.batch_rows
        needed = [*carried, *(at for selection in selections for at in selection.positions)]
        if files is not None and files.can_read(needed):

            def read(number: int, _: object) -> Iterator[pa.RecordBatch]:
                batches = files.source.batches(files.tasks[number], carried, selections, batch_rows)
                return function(number, batches)

            return _run(self.frame.sparkSession, len(files.tasks), read, schema)
        parts = [f"c{at}" for at in carried]
        parts += [sql_of(self.frame.schema, selection) for selection in selections]
        parts += [] if self.found.unreadable is None else [f"c{self.found.unreadable}"]
        chosen = numbered(self.frame).selectExpr(*(f"{p} AS a{i}" for i, p in enumerate(parts)))
        return crossing.map_in_arrow(chosen, _as_task(function), schema, lazy=self.lazy)


def frame_of(spark: SparkSession, files: Tasks) -> DataFrame:
    """Every column of what Spark cannot read itself."""
    source, every = files.source, range(len(files.source.schema))
    rows = max(1, BATCH_BYTES * sum(source.piece_rows) // max(1, sum(source.piece_bytes)))

    def read(number: int, _: object) -> Iterator[pa.RecordBatch]:
        found = source.read(files.tasks[number], every, min(rows, 10_000))
        return (by_position(list(columns.values())) for columns in found)

    executors.prepare(spark)
    kinds = (from_arrow_type(field.type, prefer_timestamp_ntz=True) for field in source.schema)
    schema = T.StructType([T.StructField(f"c{i}", kind) for i, kind in enumerate(kinds)])
    return _run(spark, len(files.tasks), read, schema).toDF(*source.schema.names)


def _run(spark: SparkSession, count: int, read: PartitionMap, schema: T.StructType) -> DataFrame:
    tasks = spark.range(count, numPartitions=count)
    return tasks.mapInArrow(_as_task(read), schema)  # type: ignore[arg-type, unused-ignore]


def _as_task(function: PartitionMap) -> crossing.BatchMap:
    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with worker.task() as number:
            yield from function(number, batches)
            for _ in batches:  # Spark reuses a worker only if it has read all that it was sent
                pass

    return run
