"""Parsed blocks as the batches that both engines take."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic

import pyarrow as pa

from jlspark.core.matrix import Array, slices
from jlspark.engines.arrow.columns import Selection
from jlspark.engines.arrow.source import by_position
from jlspark.readers.text.sections import B, only


@dataclass
class TextColumns(ABC, Generic[B]):
    """How a format's blocks become typed columns. This is sent to Spark's workers.

    The format's own columns are followed by the partition columns, and then the unreadable lines.
    """

    #: The number of the format's own columns.
    width: int = field(kw_only=True)

    @abstractmethod
    def own_column(self, block: B, position: int) -> pa.Array: ...

    def is_unreadable(self, block: B) -> Array:
        return block.faults > 0

    def column(self, block: B, position: int) -> pa.Array:
        keys = block.section.keys
        if position < self.width:
            return self.own_column(block, position)
        if position < self.width + len(keys):
            return pa.repeat(keys[position - self.width], len(block.lines))
        return only(block.lines, self.is_unreadable(block))

    def input(self, block: B, selection: Selection) -> pa.Array:
        return selection.take({at: self.column(block, at) for at, *_ in selection.paths})

    def batches(
        self, blocks: Iterable[B], carried: Sequence[int], inputs: Sequence[Selection], rows: int
    ) -> Iterator[pa.RecordBatch]:
        """Yield the carried columns, the inputs and the unreadable lines, for a `Decoder`."""
        for block in (block for block in blocks if len(block.lines)):
            # Copies, or a writer that gathers a row group would keep all its blocks in memory.
            columns = [pa.concat_arrays([self.column(block, at)]) for at in carried]
            columns += [self.input(block, selection) for selection in inputs]
            batch = by_position([*columns, only(block.lines, self.is_unreadable(block))])
            yield from (batch[part] for part in slices(len(batch), rows))
