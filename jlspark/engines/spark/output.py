"""`Table.map` on Spark: write the mapped rows, and learn their counts in the same pass.

Each partition ends with one extra row that holds its counts. An `Observation` adds those up, and a
filter drops them before the write. It observes a few sums and nothing else, because Spark 3.5 keeps
the text of an observed value for every task (SPARK-52006).
"""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Generic

import pyarrow as pa
from pyspark import AccumulatorParam
from pyspark.sql import DataFrame, Observation
from pyspark.sql import functions as F
from pyspark.sql import types as T

from jlspark.core.counts import Counts
from jlspark.core.table import STAMP, Destination, Merge, Output, S, SideFold
from jlspark.engines.arrow.source import by_position
from jlspark.engines.arrow.vectors import Reason
from jlspark.engines.spark.mapping import with_columns
from jlspark.engines.spark.rows import SparkInput
from jlspark.engines.spark.session import writing_old_dates

#: The session's committer must keep the folder's other files, and must not write `_SUCCESS`.
_IN_PLACE_OPTIONS = {
    "mapreduce.fileoutputcommitter.marksuccessfuljobs": "false",
    "fs.s3a.committer.staging.conflict-mode": "append",
}
#: Observed values follow a write on Spark's listener bus, which drops events when it is full.
OBSERVATION_SECONDS = 30
_REASONS = [reason.name.lower() for reason in Reason if reason]


class SideSummaries(Generic[S]):
    """Brings a side fold's summaries from the tasks of a write, in an accumulator.

    Unlike observed values, those stay out of Spark's listeners and its event log.
    """

    def __init__(self, frame: DataFrame, side_fold: SideFold[S]) -> None:
        self.fold = side_fold
        #: For each partition with good rows: their count, and their summary.
        self.accumulator = frame.sparkSession.sparkContext.accumulator({}, _Union())

    def merged(self, good_rows: int) -> S | None:
        """Merge the summaries, or return None unless they cover so many rows."""
        by_partition, self.accumulator.value = self.accumulator.value, {}  # Spark never frees it
        parts = [by_partition[number] for number in sorted(by_partition)]
        summaries: list[S] = [summary for _, summary in parts if summary is not None]
        if summaries and sum(count for count, _ in parts) == good_rows:
            return _merge_halves(self.fold.merge, summaries)
        return None


class _Union(AccumulatorParam[dict[int, Any]]):
    def zero(self, value: dict[int, Any]) -> dict[int, Any]:
        return {}

    def addInPlace(self, first: dict[int, Any], second: dict[int, Any]) -> dict[int, Any]:
        first.update(second)
        return first


def _merge_halves(merge: Merge[S], summaries: list[S]) -> S:
    """Merge in order and in pairs, so that a summary that grows is copied only a few times."""
    if len(summaries) == 1:
        return summaries[0]
    half = len(summaries) // 2
    return merge(_merge_halves(merge, summaries[:half]), _merge_halves(merge, summaries[half:]))


def write_rows(
    table: SparkInput, outputs: Sequence[Output], to: Destination, side: SideSummaries[Any] | None
) -> Counts | None:
    """Write the rows and return their counts, or None if Spark has lost those."""
    new = [output.name for output in outputs]
    partitions = table.columns.partition_columns(new, to)
    reasons = _REASONS if table.columns.decoder.skip_bad_rows else []
    carried = table.columns.carried(new, to.keep_input)
    mapped = _with_counts_rows(table, outputs, carried, reasons, side)
    names = mapped.columns[:-1]
    mapped = mapped.toDF(*(f"c{i}" for i in range(len(names))), "counts")
    if to.stamp:
        first_new = mapped.schema[len(names) - len(new)]
        mapped = mapped.withMetadata(first_new.name, first_new.metadata | {STAMP: to.stamp})
    observation, keys = Observation(), ["rows", "checksum", "slack", *reasons]
    sums = [F.expr(f"coalesce(sum(counts[{at}]), 0) AS `{key}`") for at, key in enumerate(keys)]
    mapped = mapped.observe(observation, F.expr("count_if(counts IS NULL) AS written"), *sums)
    rows = mapped.where("counts IS NULL").drop("counts").toDF(*names)
    no_dictionary = {f"parquet.enable.dictionary#{name}.list.element": "false" for name in new}
    options = _writer_options(table) | (_IN_PLACE_OPTIONS if to.in_place else {})
    with table.running(), writing_old_dates(table.frame.sparkSession):
        writer = rows.write.options(**options, **no_dictionary).partitionBy(*partitions)
        writer.mode("append" if to.in_place else "error").parquet(to.folder)
    observed = _wait_for(observation)
    if partitions and not (observed["written"] if observed else not rows.isEmpty()):
        # With no partition's folder, no file would hold the schema.
        rows.limit(0).write.mode("append").options(**options).parquet(to.folder)
    if not observed:
        return None
    bad = Counter({reason: int(observed[reason]) for reason in reasons if observed[reason]})
    counts = Counts(int(observed["rows"]), bad, observed["checksum"], observed["slack"])
    if observed["written"] != counts.good:
        raise RuntimeError(f"Wrote {observed['written']} of {counts.good} good rows.")
    return counts


def write_frame(frame: DataFrame, to: Destination) -> int | None:
    """Write any rows, and return their count unless Spark has lost it."""
    counted = frame.observe(observation := Observation(), F.expr("count(1) AS written"))
    with writing_old_dates(frame.sparkSession):
        writer = counted.write.options(**(_IN_PLACE_OPTIONS if to.in_place else {}))
        writer.mode("append" if to.in_place else "error").parquet(to.folder)
    return _wait_for(observation).get("written")


def write_bad_rows(table: SparkInput, folder: str) -> int:
    decoder, all_columns = table.columns.decoder, list(range(len(table.columns.schema)))

    def keep_bad(number: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        return map(by_position, decoder.bad_rows(number, batches, Counts()))

    reason = T.StructField(table.columns.reason_column, T.StringType())
    rows, observation = with_columns(table, all_columns, keep_bad, [], reason), Observation()
    with table.running(), writing_old_dates(table.frame.sparkSession):
        counted = rows.observe(observation, F.expr("count(1) AS written"))
        counted.write.options(**_writer_options(table)).parquet(folder)
        return int(observed["written"]) if (observed := _wait_for(observation)) else rows.count()


def _with_counts_rows(
    table: SparkInput,
    outputs: Sequence[Output],
    carried: list[int],
    reasons: list[str],
    side: SideSummaries[Any] | None,
) -> DataFrame:
    """Map the rows, with a last column that is null except in each partition's row of counts."""
    decoder, numbers = table.columns.decoder, pa.list_(pa.field("element", pa.float64()))

    def apply(number: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        counts, columns = Counts(), []
        collector = side.fold.start(number) if side else None
        for columns in decoder.mapped_rows(outputs, number, batches, counts, collector):
            if count := len(columns[-1]):
                yield by_position([*columns, pa.nulls(count, numbers)])
        if side and collector and counts.good:
            side.accumulator.add({number: (counts.good, collector.result())})
        if columns:
            values = [counts.rows, counts.checksum, counts.slack, *map(counts.bad.get, reasons)]
            nulls = (pa.nulls(1, column.type) for column in columns)
            yield by_position([*nulls, pa.array([values], numbers)])

    field = T.StructField("counts", T.ArrayType(T.DoubleType()))
    return with_columns(table, carried, apply, outputs, field)


def _wait_for(observation: Observation) -> dict[str, Any]:
    """Return the observed values, or none if they are late. `get` alone might wait for ever."""
    values: dict[str, Any] = {}
    waiter = threading.Thread(target=lambda: values.update(observation.get), daemon=True)
    waiter.start()
    waiter.join(OBSERVATION_SECONDS)
    return dict(values)


def _writer_options(table: SparkInput) -> dict[str, str]:
    # By default Parquet checks a page's size every 100 rows or more: too rarely for wide rows.
    return {"parquet.page.size.row.check.min": str(min(100, table.columns.batch_rows))}
