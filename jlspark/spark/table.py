"""A DataFrame as a `Table`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame

from jlspark.batches.columns import Selection
from jlspark.batches.source import FIRST_ROWS, Sizes, text_sizes
from jlspark.batches.table import BatchTable, find_inputs
from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.table import Destination, Features, Output, S, Summarise, Tap, Wanted
from jlspark.spark import fold, output, parquet_tasks
from jlspark.spark.failures import plain_errors
from jlspark.spark.rows import Rows, Tasks
from jlspark.spark.schema import input_column, numbered, outline
from jlspark.spark.session import batches_of_at_most

#: A tap's summaries come back with the write's metrics, all at once, if they total no more.
_TAP_BYTES = 2**25


@dataclass(frozen=True)
class SparkTable(Rows, BatchTable):
    def count(self) -> int:
        if self.files is not None:
            return sum(self.files.source.piece_rows)
        with self.running():
            return self.frame.count()

    def fold(
        self,
        summarise: Summarise[S],
        merge: Callable[[S, S], S],
        *,
        size: int = 0,
        carry: Sequence[str] = (),
    ) -> tuple[S, Counts]:
        return fold.fold(self, summarise, merge, self.found.named(carry), size)

    def map(
        self, outputs: Sequence[Output], to: Destination, tap: Tap[S] | None = None
    ) -> tuple[S | None, Counts]:
        if tap is None or not tap.size or tap.size * self._partitions() <= _TAP_BYTES:
            return output.write_rows(self, outputs, to, tap)
        _, counts = output.write_rows(self, outputs, to, None)
        summary, again = self.fold(tap.summarise, tap.merge, size=tap.size)
        counts.require_same(again)
        return summary, counts

    def write_bad_rows(self, folder: str) -> int:
        return output.write_bad_rows(self, folder)

    def sample(self, share: float, seed: int) -> SparkTable:
        """Some of the good rows. A pass over them all will report the bad ones."""
        found = replace(self.found, decoder=replace(self.found.decoder, skip_bad_rows=True))
        return SparkTable(found, self.frame.sample(fraction=share, seed=seed))

    def _partitions(self) -> int:
        return len(self.files.tasks) if self.files else self.frame.rdd.getNumPartitions()


def open_table(
    frame: DataFrame,
    *wanted: Wanted | Features,
    on_bad_rows: str = "error",
    lazy: bool = False,
    unreadable: str | None = None,
    files: Tasks | None = None,
) -> SparkTable:
    """With `lazy`, widths must be given, and no row is read. `files` hold what `frame` does."""
    if not hasattr(frame, "mapInArrow"):
        raise InputError(f"Expected a Spark DataFrame, not {type(frame).__name__}.")
    if frame.isStreaming and not lazy:
        raise InputError("A fit needs a batch DataFrame. Fit on one, then transform the stream.")
    # A lazy result stays a plain scan, into which Spark can still push the user's later steps.
    tasks = None if lazy else files or parquet_tasks.plan(frame)

    def first_sizes(selection: Selection) -> Sizes:
        if lazy:
            return []
        if tasks is not None and tasks.can_read(selection.positions):
            return tasks.source.first_sizes(selection, [at for task in tasks.tasks for at in task])
        return _first_sizes(frame, selection)

    schema = outline(frame.schema)
    found = find_inputs(schema, wanted, on_bad_rows, first_sizes, frame.isEmpty, unreadable)
    return SparkTable(found, frame, tasks, lazy)


def _first_sizes(frame: DataFrame, selection: Selection) -> Sizes:
    rows = numbered(frame).select(input_column(frame.schema, selection).alias("v"))
    if selection.form == "text":
        rows = rows.where("v RLIKE '[0-9]'")
    else:
        width, stored = "size(v)" if selection.form == "array" else "length(v)", "CAST(NULL AS INT)"
        if selection.form == "ml":
            width = "IF(v.type = 0, v.size, size(v.values))"
            stored = "IF(v.type = 0, size(v.values), NULL)"
        rows = rows.selectExpr(f"{width} AS width", f"{stored} AS stored").where("width > 0")
    with plain_errors(), batches_of_at_most(frame.sparkSession, FIRST_ROWS):
        first = rows.limit(FIRST_ROWS).collect()
    if selection.form == "text":
        return text_sizes([row.v for row in first])
    return [(row.width, row.stored) for row in first]
