"""A shuffle on Spark: messages are pickled, and travel as a few large rows with a label."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, groupby
from operator import itemgetter
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from jlspark.core.table import Destination, Merge, S, Send, Tabulate
from jlspark.engines.spark import arrow_transfer, chunks, executors, output
from jlspark.engines.spark.fold import fold_frame
from jlspark.engines.spark.rows import PartitionMap, as_task
from jlspark.engines.spark.schema import spark_field
from jlspark.engines.spark.session import batches_of_at_most, cached_on_disk

_SCHEMA = T.StructType([*chunks.SCHEMA, T.StructField("label", T.IntegerType())])
#: So many chunks make a batch of 16 MiB.
_BATCH_ROWS = 2048
#: A message's key holds whether it is late, its task, and its number in that task.
_LATE_SHIFT, _TASK_SHIFT = 62, 32
_Batches = Iterator[pa.RecordBatch]


@dataclass(frozen=True)
class SparkShuffle:
    #: The chunks as their senders yield them.
    _sent: DataFrame
    #: The value that takes a chunk to each partition.
    _labels: list[int]
    #: What the tables upstream wrap an action in.
    _contexts: Sequence[Callable[[], AbstractContextManager[None]]]

    @classmethod
    def of(
        cls,
        mapper: Callable[[PartitionMap, T.StructType], DataFrame],
        send: Callable[[int, Any], Iterator[Any]],
        partitions: int,
        contexts: Sequence[Callable[[], AbstractContextManager[None]]],
    ) -> SparkShuffle:
        labels = partition_labels(partitions)
        return cls(mapper(partial(_packed, send, labels), _SCHEMA), labels, contexts)

    def union(self, early: Any) -> SparkShuffle:
        # Only the tasks of a union's first side keep their partitions' numbers.
        contexts = (*self._contexts, *early._contexts)
        return replace(self, _sent=self._sent.union(early._sent), _contexts=contexts)

    def cached(self) -> AbstractContextManager[None]:
        return cached_on_disk(self._received)

    def fold(
        self, summarise: Callable[[int, Iterator[Any]], S | None], merge: Merge[S]
    ) -> S | None:
        partitions = partial(_partitions, self._labels)

        def summaries(batches: _Batches) -> Iterator[S]:
            return (s for part in partitions(batches) if (s := summarise(*part)) is not None)

        with self._running():
            return fold_frame(self._received, len(self._labels), summaries, merge)

    def shuffle(self, send: Send, partitions: int) -> SparkShuffle:
        received = partial(_partitions, self._labels)

        def send_on(_: int, batches: _Batches) -> Iterator[Any]:
            return chain.from_iterable(send(*part) for part in received(batches))

        return self.of(partial(_mapped, self._received), send_on, partitions, self._contexts)

    def write(self, tabulate: Tabulate, schema: pa.Schema, to: Destination) -> int | None:
        with self._running():
            return output.write_frame(self._frame(tabulate, schema), to)

    def to_frame(self, tabulate: Tabulate, schema: pa.Schema) -> DataFrame:
        """Compute the rows now, so that errors are raised here, and cache them where Spark can."""
        frame = self._frame(tabulate, schema)
        with suppress(PySparkException):
            frame.persist(StorageLevel.DISK_ONLY)
        try:
            with self._running():
                frame.count()
        except BaseException:
            with suppress(PySparkException):
                frame.unpersist()
            raise
        return frame

    @cached_property
    def _received(self) -> DataFrame:
        # An explicit count stops adaptive execution from coalescing the partitions.
        shuffled = self._sent.repartition(len(self._labels), "label")
        return shuffled.sortWithinPartitions("label", "key", "part")

    def _frame(self, tabulate: Tabulate, schema: pa.Schema) -> DataFrame:
        received = partial(_partitions, self._labels)

        def tables(batches: _Batches) -> Iterator[pa.Table]:
            return chain.from_iterable(tabulate(sent) for _, sent in received(batches))

        return _tabulated(self._received, tables, schema)

    @contextmanager
    def _running(self) -> Iterator[None]:
        with ExitStack() as stack:
            for context in self._contexts:
                stack.enter_context(context())
            stack.enter_context(batches_of_at_most(self._sent.sparkSession, _BATCH_ROWS))
            yield


def frame_of(spark: SparkSession, tables: Sequence[pa.Table], schema: pa.Schema) -> DataFrame:
    """Make a DataFrame of tables on the driver, which Spark 3.5 has no call for."""
    executors.prepare(spark)
    one_task = spark.range(1, numPartitions=1)
    frames = (_tabulated(one_task, partial(_only, table), schema) for table in tables)
    return reduce(lambda first, second: first.union(second), frames)


def partition_labels(count: int) -> list[int]:
    """Find for each partition an integer that Spark hashes to it, so that no two share a task.

    That hash is Murmur3 with the seed 42. With any other, the tasks would only be less even.
    """

    def rotated(words: Any, bits: int) -> Any:
        return words << np.uint32(bits) | words >> np.uint32(32 - bits)

    words = np.arange(40 * count, dtype=np.uint32) * np.uint32(0xCC9E2D51)
    words = rotated(rotated(words, 15) * np.uint32(0x1B873593) ^ np.uint32(42), 13)
    words = (words * np.uint32(5) + np.uint32(0xE6546B64)) ^ np.uint32(4)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        words = (words ^ words >> np.uint32(shift)) * np.uint32(factor)
    return list(np.unique(words.view(np.int32) % count, return_index=True)[1].tolist())


def _only(table: pa.Table, _: _Batches) -> Iterator[pa.Table]:
    yield table


def _mapped(frame: DataFrame, function: PartitionMap, schema: T.StructType) -> DataFrame:
    return arrow_transfer.map_in_arrow(frame, as_task(function), schema, lazy=False)


def _tabulated(
    frame: DataFrame, tables: Callable[[_Batches], Iterator[pa.Table]], schema: pa.Schema
) -> DataFrame:
    names = [f"c{at}" for at in range(len(schema))]
    fields = T.StructType()
    for name, field in zip(names, schema, strict=True):
        notes = {key.decode(): text.decode() for key, text in (field.metadata or {}).items()}
        fields.add(name, spark_field(field).dataType, metadata=notes)

    def rows(_: int, batches: _Batches) -> _Batches:
        for table in tables(batches):
            yield from (
                batch for batch in table.rename_columns(names).to_batches(2**16) if len(batch)
            )

    return _mapped(frame, rows, fields).toDF(*schema.names)


def _packed(send: Send, labels: list[int], task: int, batches: _Batches) -> _Batches:
    for number, (to, content, is_late) in enumerate(send(task, batches)):
        key = (is_late << _LATE_SHIFT) + (task << _TASK_SHIFT) + number
        for batch in chunks.pack(key, pickle.dumps(content, protocol=5)):
            label = pa.array(np.full(len(batch), labels[to], np.int32))
            yield pa.RecordBatch.from_arrays([*batch.columns, label], _SCHEMA.names)


def _partitions(labels: list[int], batches: _Batches) -> Iterator[tuple[int, Iterator[Any]]]:
    """Yield the number and the messages of each partition that a task has received."""
    labelled = (
        zip(batch["label"].to_pylist(), chunks.chunks_of(batch.select(range(4))), strict=True)
        for batch in batches
    )
    for label, run in groupby(chain.from_iterable(labelled), itemgetter(0)):
        yield labels.index(label), chunks.unpack_sorted(map(itemgetter(1), run))
