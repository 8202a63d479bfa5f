"""Sampling a table's rows: each row gets a random key, and the smallest keys are the sample.

This is the bottom-k sample of Cohen and Kaplan, "Summarizing data using bottom-k sketches" (2007).
Weighted keys follow Efraimidis and Spirakis, "Weighted random sampling with a reservoir" (2006).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jlspark.core import batches, bits
from jlspark.core.hashing import hash_batch
from jlspark.core.matrix import Array, Matrix
from jlspark.core.table import Batch, SideFold, Table

#: Chosen rows wait for `keep` until they hold this many values, since a call can be costly.
_PENDING_VALUES = 2**22


@dataclass(frozen=True)
class Sample:
    #: In rising order, so that the first rows are a sample too.
    keys: Array
    #: Matrices and Arrow arrays, each with one row for each key. An empty sample may have none.
    columns: Batch = ()

    @property
    def rows(self) -> Matrix:
        return self.columns[0]

    def take(self, indices: Array | slice) -> Sample:
        return Sample(self.keys[indices], batches.take(self.columns, indices))


EMPTY = Sample(np.empty(0, np.uint64))


@dataclass(frozen=True)
class Sampler:
    """How to draw at most `size` rows, without replacement."""

    size: int
    seed: int = 0
    #: Key a row by its values. Equal rows then count once, and the order and partitions of the
    #: table do not matter. Otherwise each copy of a row has its own chance.
    distinct: bool = False
    #: Whether rows are distinct too where only their carried columns differ.
    by_ids: bool = False
    #: Maps a batch of chosen rows to the columns that the sample holds. Workers run it.
    keep: Callable[[Batch], Batch] = tuple
    #: Only this share of the rows are candidates, which bounds what all tasks together return.
    share: float = 1.0

    def start(self, partition: int) -> Reservoir:
        return Reservoir(self, partition)

    def merge(self, *samples: Sample) -> Sample:
        columns = batches.concatenate(*(sample.columns for sample in samples if sample.columns))
        keys = np.concatenate([sample.keys for sample in samples])
        joined = Sample(keys, columns)
        return joined.take(np.unique(joined.keys, return_index=True)[1][: self.size])

    def side_fold(self, n_rows: int) -> SideFold[Sample]:
        """Share another pass over `n_rows` rows. All its tasks together return about `size`."""
        # `share` picks the rows. The doubled size is only a cap, for an `n_rows` that is too low.
        sampler = replace(self, size=2 * self.size, share=self.size / max(1, n_rows))
        return SideFold(sampler.start, sampler.merge)

    def fold(self, table: Table, carry: Sequence[str] = ()) -> Sample:
        """Sample in one pass, without counting the rows. Each task may return `size` of them."""
        return SideFold(self.start, self.merge).run(table, carry)

    def draw(self, table: Table, carry: Sequence[str] = (), n_rows: int = 0) -> Sample:
        """Count the rows first, unless `n_rows` does, so that few others leave their partitions."""
        # With this margin, chance alone practically never leaves the sample short.
        share = (1.1 * self.size + 100) / max(1, n_rows or table.count())
        while True:
            sample = replace(self, share=share).fold(table, carry)
            if len(sample.keys) == self.size or share >= 1:
                return sample
            share *= 2 * self.size / max(1, len(sample.keys))  # many rows were repeats, or bad


class Reservoir:
    """The sample of one partition, as its batches arrive."""

    def __init__(self, sampler: Sampler, partition: int) -> None:
        self._sampler = sampler
        # Other keys would change the distortion that a scheduled job measures, and may fail on.
        self._random = np.random.Philox([partition, int(sampler.seed)])
        self._largest_key = np.uint64(min(2**64 - 1, int(sampler.share * 2**64)))
        self._sample = EMPTY
        self._pending: list[Sample] = []
        self._pending_rows = self._pending_values = 0

    def update(self, *batch: Matrix, weights: Array | None = None) -> None:
        """Offer rows. With `weights`, each draw picks a row in proportion to its weight."""
        if self._sampler.distinct:
            keys = hash_batch(batch if self._sampler.by_ids else batch[:1], self._sampler.seed)
        else:
            keys = self._random.random_raw(batch[0].shape[0])
        if weights is not None:
            with np.errstate(divide="ignore", over="ignore"):
                # Positive floats sort as their bits do.
                keys = (-np.log(bits.uniform(keys)) / weights).view(np.uint64)
        if len(chosen := np.flatnonzero(keys <= self._largest_key)):
            self._pending.append(Sample(keys, batch).take(chosen))
            self._pending_rows += len(chosen)
            self._pending_values += self._pending[-1].rows.size
        if self._pending_rows > 2 * self._sampler.size or self._pending_values > _PENDING_VALUES:
            self._merge_pending()

    def result(self) -> Sample:
        if self._pending:
            self._merge_pending()
        return self._sample

    def _merge_pending(self) -> None:
        sampler = self._sampler
        chosen = sampler.merge(*self._pending)
        kept = Sample(chosen.keys, sampler.keep(chosen.columns))
        self._sample = sampler.merge(self._sample, kept) if len(self._sample.keys) else kept
        self._pending, self._pending_rows, self._pending_values = [], 0, 0
        if len(self._sample.keys) == sampler.size:
            self._largest_key = self._sample.keys[-1]
