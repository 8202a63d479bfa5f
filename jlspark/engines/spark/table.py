"""A DataFrame as a `Table`."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.launch import is_connect
from jlspark.core.outages import is_outage
from jlspark.core.reporter import LOG, Reporter
from jlspark.core.table import (
    Batch,
    Destination,
    Features,
    InputSpec,
    Merge,
    Message,
    Output,
    S,
    Send,
    SideFold,
    Summarise,
)
from jlspark.engines.arrow.columns import Selection, select
from jlspark.engines.arrow.failures import FetchError
from jlspark.engines.arrow.source import FIRST_ROWS, BatchSource, Sizes, text_sizes
from jlspark.engines.arrow.table import (
    BatchTable,
    as_spec,
    find_inputs,
    find_inputs_of,
    total_counts,
)
from jlspark.engines.spark import fold, output, route
from jlspark.engines.spark.direct import DirectRoute
from jlspark.engines.spark.failures import explaining_spark_errors
from jlspark.engines.spark.rows import FileTasks, SparkInput
from jlspark.engines.spark.schema import arrow_schema, input_column, with_positional_names
from jlspark.engines.spark.session import batches_of_at_most, parallelism
from jlspark.engines.spark.shuffle import SparkShuffle
from jlspark.engines.spark.sizing import count_partitions

#: A side fold's summaries all go to the driver. Above this total, it gets a pass of its own.
_SIDE_FOLD_BYTES = 2**25


@dataclass(frozen=True)
class SparkTable(SparkInput, BatchTable):
    @property
    def cores(self) -> int:
        return parallelism(self.frame.sparkSession)

    def count(self) -> int:
        if self.source is not None:
            return sum(self.source.piece_rows)
        if not self.route.is_tried and (count := self._try_files()) is not None:
            return count
        with self.running():
            return self.frame.count()

    def fold(
        self, summarise: Summarise[S], merge: Merge[S], *, size: int = 0, carry: Sequence[str] = ()
    ) -> S:
        run = partial(fold.fold, self, summarise, merge, self.columns.named(carry), size)
        summary, counts = self.route.attempt(lambda _: run()) or run()
        self.route.is_tried = True
        return self.checked(summary, total_counts([counts]))

    def map(
        self, outputs: Sequence[Output], to: Destination, side_fold: SideFold[S] | None = None
    ) -> S | None:
        side = None
        if side_fold and self._can_share_a_write(side_fold):
            side = output.SideSummaries(self.frame, side_fold)
        with self._writing():
            counts = output.write_rows(self, outputs, to, side) or self._count_again()
        self.checked(None, counts)
        if side_fold is None or not counts.good:
            return None
        summary = side.merged(counts.good) if side else None
        return side_fold.run(self) if summary is None else summary

    def shuffle(self, send: Send, partitions: int, carry: Sequence[str] = ()) -> SparkShuffle:
        decoder = self.columns.decoder

        def send_rows(number: int, batches: Iterator[pa.RecordBatch]) -> Iterator[Message]:
            return send(number, decoder.good_rows(number, batches, Counts()))

        mapper = partial(self.map_batches, self.columns.named(carry))
        return SparkShuffle.of(mapper, send_rows, partitions, (self._writing, self.running))

    def write_bad_rows(self, folder: str) -> int:
        with self._writing():
            return output.write_bad_rows(self, folder)

    def fresh(self) -> BatchTable:
        # A pass that does not read every row does not try every file.
        return replace(self, route=replace(self.route), _first_pass=[])

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Wrap a write. That cannot start again on another route, so every file is tried first."""
        if not self.route.is_tried:
            self._try_files()
        try:
            yield
        except FetchError as error:
            if is_outage(error.cause):
                raise OSError(f"Cannot read {error.path}: {error.cause}") from None
            raise

    def _try_files(self) -> int | None:
        count = self.route.attempt(DirectRoute.check_and_count)
        self.route.is_tried = True
        return count

    def _can_share_a_write(self, side_fold: SideFold[S]) -> bool:
        if is_connect(self.frame.sparkSession):  # it has no accumulators
            return False
        if not side_fold.size:  # a sample, whose total size is the same for any number of tasks
            return True
        tasks = (self.files and self.files.count) or count_partitions(self.frame)
        return side_fold.size * (tasks or 0) <= _SIDE_FOLD_BYTES

    def _count_again(self) -> Counts:
        """Count the good and bad rows in a pass, for a write whose counts Spark has lost."""

        def read_all(_: int, batches: Iterator[Batch]) -> None:
            deque(batches, maxlen=0)

        return fold.fold(self, read_all, lambda *_: None, [], 0)[1]


def open_table(
    frame: DataFrame,
    *inputs: InputSpec | Features,
    on_bad_rows: str = "error",
    lazy: bool = False,
    reporter: Reporter = LOG,
) -> SparkTable:
    """Find the `inputs` in a DataFrame, and choose their route to the workers.

    With `lazy`, no row is read, so widths must be given.
    """
    if not hasattr(frame, "mapInArrow"):
        raise InputError(f"Expected a Spark DataFrame, not {type(frame).__name__}.")
    if frame.isStreaming and not lazy:
        raise InputError("A fit needs a batch DataFrame. Fit on one, then transform the stream.")
    schema = arrow_schema(frame.schema)
    selections = [select(schema, as_spec(spec)) for spec in inputs]
    chosen = route.choose(frame, selections, lazy, reporter)

    def first_sizes(selection: Selection) -> Sizes:
        if lazy:
            return []
        fetched = chosen.direct.first_sizes if chosen.direct else {}
        return fetched.get(selection.paths) or _first_sizes(frame, selection)

    columns = find_inputs(schema, inputs, on_bad_rows, first_sizes, frame.isEmpty)
    return SparkTable(columns, frame, chosen, lazy=lazy)


def open_files(
    source: BatchSource,
    files: FileTasks,
    *inputs: InputSpec | Features,
    on_bad_rows: str,
    reporter: Reporter,
) -> SparkTable:
    """Find the `inputs` among rows that workers read themselves."""
    reporter.route("files", files.reason)
    columns = find_inputs_of(source, inputs, on_bad_rows)
    return SparkTable(columns, files.frame, route.Route(reporter), files, source)


def _first_sizes(frame: DataFrame, selection: Selection) -> Sizes:
    rows = with_positional_names(frame).select(input_column(frame.schema, selection).alias("v"))
    if selection.form == "text":
        rows = rows.where("v RLIKE '[0-9]'")
    else:
        width, stored = "size(v)" if selection.form == "array" else "length(v)", "CAST(NULL AS INT)"
        if selection.form == "ml":
            width = "IF(v.type = 0, v.size, size(v.values))"
            stored = "IF(v.type = 0, size(v.values), NULL)"
        rows = rows.selectExpr(f"{width} AS width", f"{stored} AS stored").where("width > 0")
    with explaining_spark_errors(), batches_of_at_most(frame.sparkSession, FIRST_ROWS):
        first = rows.limit(FIRST_ROWS).collect()
    if selection.form == "text":
        return text_sizes([row.v for row in first])
    return [(row.width, row.stored) for row in first]
