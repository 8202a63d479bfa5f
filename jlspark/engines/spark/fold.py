"""`Table.fold` on Spark: summarise each partition, and then merge the summaries in a tree.

A pickled summary travels in chunks whose key is the partition's number. Summaries always merge in
key order, so a rerun gives the same bits.

Each summary travels with the counts of its rows, and with the first error in them, so the driver
receives nothing for each task. It also lets Spark compute the partitions again for a later action:
a serverless platform has no cache, and any cache can be lost.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from typing import Any, Generic

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.launch import is_connect
from jlspark.core.table import Merge, S, Summarise
from jlspark.engines.arrow.failures import FetchError
from jlspark.engines.spark import executors
from jlspark.engines.spark.chunks import SCHEMA, Chunk, chunks_of, pack, unpack, unpack_sorted
from jlspark.engines.spark.failures import explaining_spark_errors
from jlspark.engines.spark.rows import SparkInput, as_task
from jlspark.engines.spark.session import cached_on_disk, size_setting
from jlspark.engines.spark.sizing import coalesced

#: How many summaries one task merges.
FAN_IN = 16
#: Up to this many small summaries go straight to the driver, which saves a stage.
DIRECT_SUMMARIES = 4
_DRIVER_BYTES = 2**27  # the most that one action sends to the driver
_RESULT_BYTES = 2**25  # a task's result is copied several times in the driver's heap
_MERGE_BYTES = 2**31  # a merging task reads about this much at most


@dataclass(frozen=True)
class _Result(Generic[S]):
    """What some consecutive partitions gave. Without a good row of any weight, no summary."""

    counts: Counts
    summary: Any = None
    error: InputError | None = None

    def merged(self, later: _Result[S], merge: Merge[S]) -> _Result[S]:
        if error := self.error or later.error:
            return _Result(Counts(), error=error)
        summaries = [r.summary for r in (self, later) if r.counts.good and r.summary is not None]
        return _Result(self.counts + later.counts, reduce(merge, summaries) if summaries else None)


def fold(
    table: SparkInput, summarise: Summarise[S], merge: Merge[S], carried: list[int], size: int
) -> tuple[S, Counts]:
    """Return the merged summary, which is None if no row is good, and the counts of the rows."""
    table, tasks = coalesced(table, size)
    decoder = table.columns.decoder

    def work(number: int, batches: Iterator[pa.RecordBatch], counts: Counts) -> S | None:
        return summarise(number, decoder.good_rows(number, batches, counts))

    with table.running():
        leaves = table.map_batches(carried, partial(_leaf_task, work), SCHEMA)
        result = _merge_leaves(leaves, tasks, size, merge)
    return result.summary, result.counts


def fold_frame(
    frame: DataFrame,
    tasks: int | None,
    summaries: Callable[[Iterator[pa.RecordBatch]], Iterator[S]],
    merge: Merge[S],
) -> S | None:
    """Merge all the `summaries` of each partition of any frame, which has `tasks` of those."""

    def work(_: int, batches: Iterator[pa.RecordBatch], counts: Counts) -> S | None:
        every = summaries(batches)
        for first in every:
            counts.rows = 1
            return reduce(merge, every, first)
        return None

    executors.prepare(frame.sparkSession)
    with explaining_spark_errors():
        leaves = frame.mapInArrow(as_task(partial(_leaf_task, work)), SCHEMA)  # type: ignore[arg-type, unused-ignore]
        summary: S | None = _merge_leaves(leaves, tasks, 0, merge).summary
    return summary


def _leaf_task(
    work: Callable[[int, Iterator[pa.RecordBatch], Counts], Any],
    number: int,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    counts = Counts()
    try:
        result: _Result[Any] = _Result(counts, work(number, batches, counts))
    except FetchError:
        raise  # Spark tries again, and then ends the job at once
    except InputError as error:  # returned, so Spark neither retries the task nor wraps it
        result = _Result(counts, error=error)
    if counts.rows or result.error:
        payload = pickle.dumps(result, protocol=5)
        del result
        yield from pack(number, payload)


def _merge_leaves(leaves: DataFrame, tasks: int | None, size: int, merge: Merge[S]) -> _Result[S]:
    """Run the leaves, and raise the first error in them. A `size` of 0 means small or unknown."""
    merge_results: Merge[_Result[S]] = partial(_Result.merged, merge=merge)
    max_result_bytes = size_setting(leaves.sparkSession, "spark.driver.maxResultSize", "1g")
    budget = min(_DRIVER_BYTES, max_result_bytes // 2 or _DRIVER_BYTES)
    if tasks is not None and tasks > FAN_IN:
        results = _fetch_root(_merge_tree(leaves, tasks, size, merge_results), budget)
    elif tasks is not None and 0 < 2 * size * tasks <= budget:
        results = _gather(leaves, tasks, budget, merge_results, is_counted=True)
    else:
        with cached_on_disk(leaves):
            is_counted = tasks is not None
            results = _gather(leaves, tasks or DIRECT_SUMMARIES, budget, merge_results, is_counted)
    result = reduce(merge_results, results, _Result[S](Counts()))
    if result.error:
        raise result.error
    return result


def _gather(
    leaves: DataFrame, few: int, budget: int, merge: Merge[S], is_counted: bool
) -> Iterator[S]:
    """Collect the first `few` results, if they are all and are small. Otherwise merge a tree.

    One action either finishes a small job, or learns the partitions and sizes for a large one's
    tree. `is_counted` says that there are no more than `few` partitions.
    """
    is_direct = f"key < {few} AND size <= {budget // few}"
    chunks = leaves.where(f"part = 0 OR {is_direct}")
    if not is_counted:  # the first chunks of all other partitions become one row
        group = f"IF({is_direct}, struct(key, part), NULL)"
        cells = "max(key)", "max(part)", "max(size)", f"first(IF({is_direct}, data, X''))"
        chunks = chunks.groupBy(F.expr(f"{group} AS chunk")).agg(*map(F.expr, cells)).drop("chunk")
    rows = _collect(chunks)
    tasks = 1 + max((row.key for row in rows), default=0)
    size = max((row.size for row in rows), default=0)
    if tasks <= few and size <= budget // few:
        return unpack(rows)
    return _fetch_root(_merge_tree(leaves, tasks, size, merge), budget)


def _collect(frame: Any) -> list[Chunk]:
    """Collect through Arrow, which is twice as fast. Spark 3.5 has no public call for that."""
    if hasattr(type(frame), "toArrow"):
        batches = frame.toArrow().to_batches()
    elif hasattr(type(frame), "_collect_as_arrow") and not is_connect(frame.sparkSession):
        batches = frame._collect_as_arrow()
    else:
        return [Chunk(*row) for row in frame.collect()]
    return [row for batch in batches for row in chunks_of(batch)]


def _merge_tree(rows: DataFrame, count: int, size: int, merge: Merge[S]) -> DataFrame:
    """Merge `count` partitions' results of about `size` bytes, level by level, into one."""
    fan_in = max(2, min(FAN_IN, _MERGE_BYTES // max(1, size)))

    def merge_groups(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        chunks = (chunk for batch in batches for chunk in chunks_of(batch))
        for parent, group in groupby(chunks, lambda chunk: chunk.key // fan_in):
            yield from pack(parent, pickle.dumps(reduce(merge, unpack_sorted(group)), protocol=5))

    while count > 1:
        count = -(-count // fan_in)
        # An explicit count stops adaptive execution from coalescing the level into one task. With
        # twice as many tasks as groups, hashing rarely gives one task several groups.
        tasks = 2 * count - 1
        grouped = rows.selectExpr("*", f"key DIV {fan_in} AS parent").repartition(tasks, "parent")
        ordered = grouped.sortWithinPartitions("key", "part").drop("parent")
        rows = ordered.mapInArrow(merge_groups, SCHEMA)  # type: ignore[arg-type, unused-ignore]
    return rows


def _fetch_root(root: DataFrame, budget: int) -> Iterator[Any]:
    """Fetch the last summary, or several if Spark cut the input into more partitions this time.

    Its size is read first, since merging summaries of different columns makes a larger one.
    """
    result_bytes = min(budget, _RESULT_BYTES)
    with cached_on_disk(root):
        rows: Any = _collect(root.where(f"size <= {result_bytes} OR part = 0"))
        if (size := max((row.size for row in rows), default=0)) > result_bytes:
            rows = root.repartition(2 * size // result_bytes, "part").toLocalIterator()
        return unpack(rows)
