"""A source of Arrow batches as a `Table`: one partition for each core, and each one streams."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pyarrow as pa

from jlspark.core.counts import Counts
from jlspark.core.table import (
    Destination,
    Features,
    InputSpec,
    Merge,
    Output,
    S,
    Send,
    SideFold,
    Summarise,
)
from jlspark.engines.arrow.rows import Batches, Decoder
from jlspark.engines.arrow.source import BatchSource, even_runs
from jlspark.engines.arrow.table import BatchTable, find_inputs_of, total_counts
from jlspark.engines.arrow.vectors import encode
from jlspark.engines.local import threads
from jlspark.engines.local.output import OutputFolder
from jlspark.engines.local.shuffle import LocalShuffle

#: Takes a partition's number and batches, counts its rows, and may return a summary.
_Work = Callable[[Decoder, int, Batches, Counts], S | None]
#: A thread is not worth fewer bytes of input than this.
_LEAST_BYTES = 2**22
#: Fewer threads run where their summaries would together pass this.
_SUMMARY_BYTES = 2**30
#: Batches of dense rows in memory are mostly views. Ones this large hide Python's own time.
_MEMORY_BATCH_BYTES, _MEMORY_BATCH_ROWS = 12 * 2**20, 2**16


@dataclass(frozen=True)
class LocalTable(BatchTable):
    source: BatchSource
    #: The rows that each partition has read in the pass under way.
    _done: list[int] = field(default_factory=list)

    @property
    def cores(self) -> int:
        return threads.cores()

    def count(self) -> int:
        return sum(self.source.piece_rows)

    def progress(self) -> tuple[int, int]:
        """Return the current pass's rows read and in all, or zeros. This is thread-safe."""
        return sum(self._done), self.count() if self._done else 0

    def fold(
        self, summarise: Summarise[S], merge: Merge[S], *, size: int = 0, carry: Sequence[str] = ()
    ) -> S:
        def leaf(decoder: Decoder, number: int, batches: Batches, counts: Counts) -> S | None:
            summary = summarise(number, decoder.good_rows(number, batches, counts))
            return summary if counts.good else None

        summaries, counts = self._each_partition(self.columns.named(carry), leaf, size)
        total = total_counts([counts])
        return self.checked(reduce(merge, summaries), total)

    def map(
        self, outputs: Sequence[Output], to: Destination, side_fold: SideFold[S] | None = None
    ) -> S | None:
        new = [output.name for output in outputs]
        carried = self.columns.carried(new, to.keep_input)
        added = [pa.field(output.name, self._type_of(output)) for output in outputs]
        fields = [*map(self.columns.schema.field, carried), *added]
        folder = OutputFolder(to.folder, fields, self.columns.partition_columns(new, to), to.stamp)

        def write(decoder: Decoder, number: int, batches: Batches, counts: Counts) -> S | None:
            collector = side_fold.start(number) if side_fold else None
            folder.write(number, decoder.mapped_rows(outputs, number, batches, counts, collector))
            return collector.result() if collector and counts.good else None

        summaries, counts = self._each_partition(carried, write, side_fold.size if side_fold else 0)
        folder.finish()
        merged = reduce(side_fold.merge, summaries) if side_fold and summaries else None
        return self.checked(merged, counts)

    def shuffle(self, send: Send, partitions: int, carry: Sequence[str] = ()) -> LocalShuffle:
        result = LocalShuffle.empty(partitions)

        def post(decoder: Decoder, number: int, batches: Batches, counts: Counts) -> None:
            result.receive(send(number, decoder.good_rows(number, batches, counts)))

        return self.checked(result, self._each_partition(self.columns.named(carry), post)[1])

    def write_bad_rows(self, folder: str) -> int:
        schema = self.columns.schema
        out = OutputFolder(folder, [*schema, pa.field(self.columns.reason_column, pa.string())], [])

        def write(decoder: Decoder, number: int, batches: Batches, counts: Counts) -> None:
            out.write(number, decoder.bad_rows(number, batches, counts))

        counts = self._each_partition(range(len(schema)), write)[1]
        out.finish()
        return counts.rows - counts.good

    def _each_partition(
        self, carried: Sequence[int], work: _Work[S], size: int = 0
    ) -> tuple[list[S], Counts]:
        source, columns = self.source, self.columns
        most = min(sum(source.piece_bytes) // _LEAST_BYTES, _SUMMARY_BYTES // max(1, size))
        runs = even_runs(source.piece_bytes, max(1, min(threads.cores(), most)))
        starts = tuple(sum(source.piece_rows[: run.start]) for run in runs)
        decoder, counts = replace(columns.decoder, starts=starts), [Counts() for _ in runs]
        batch_rows = columns.batch_rows if carried else self._batch_rows()

        def read(number: int, run: range) -> Iterator[pa.RecordBatch]:
            for batch in source.batches(run, carried, columns.selections, batch_rows):
                self._done[number] += batch.num_rows
                yield batch

        self._done[:] = [0] * len(runs)
        streams = [read(number, run) for number, run in enumerate(runs)]
        results = threads.each(streams, lambda n, batches: work(decoder, n, batches, counts[n]))
        self._done.clear()
        return [summary for summary in results if summary is not None], sum(counts, Counts())

    def _batch_rows(self) -> int:
        """Choose the rows per batch, for a pass that carries no other columns."""
        if not self.source.in_memory or any(info.nonzeros is not None for info in self.inputs):
            return self.columns.batch_rows
        row_bytes = sum(info.width * (4 if info.is_float32 else 8) for info in self.inputs)
        rows = min(_MEMORY_BATCH_ROWS, max(1, _MEMORY_BATCH_BYTES // row_bytes))
        # A power of two, so that a summary cuts each batch into whole blocks and copies none.
        return 1 << (rows.bit_length() - 1)

    def _type_of(self, output: Output) -> pa.DataType:
        nothing = np.empty((0,) if output.form in ("int", "double") else (0, 1), np.uint8)
        return encode(output, nothing, self.inputs[0].is_float32).type


def open_table(
    source: BatchSource, *specs: InputSpec | Features, on_bad_rows: str = "error"
) -> LocalTable:
    columns = find_inputs_of(source, specs, on_bad_rows)
    if source.in_memory:  # where no SQL filter would find a bad row
        columns = replace(columns, decoder=replace(columns.decoder, sql_names=("",) * len(specs)))
    return LocalTable(columns, source)
