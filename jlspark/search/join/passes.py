"""The join's two shuffles: rows to the tasks that search them, and pairs to their query."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jlspark.core import batches
from jlspark.core.errors import InputError
from jlspark.core.hashing import hash_columns, hash_rows, splitmix
from jlspark.core.matrix import Array, Matrix, values_per_row
from jlspark.core.table import Batch, Json, Message, Shuffle, Tabulate
from jlspark.search import nearest
from jlspark.search.join.sides import CHANGED_ORDER, Block, RowFormat
from jlspark.search.join.tasks import Tasks
from jlspark.search.join.tuning import Probing, Tuner
from jlspark.search.metrics import MatrixMap, SearchSpace
from jlspark.search.nearest import Candidates, NeighborCollector, ShiftedPoints
from jlspark.search.neighbors import Wanted, pair_table

#: A sender gathers about this many values for each task, but at most so many in all.
_MESSAGE_VALUES, _GATHERED_VALUES = 2**19, 2**24
#: A task searches for queries of so many values at a time, and for at most so many pairs.
_QUERY_VALUES, _QUERY_PAIRS = 2**23, 2**22
#: A task of the second shuffle gets at most about so many pairs.
_MERGED_PAIRS = 2**23


class Joined(NamedTuple):
    """The pairs of a join, one step from being rows."""

    shuffle: Shuffle
    tabulate: Tabulate
    schema: pa.Schema
    figures: Json


class _Found(NamedTuple):
    """What one task found for some queries. A tag tells a query from any other, even its copy."""

    #: Each query's tag, how many tasks it went to, and its ids.
    queries: Batch
    #: Each pair's tag, score, and ids of the stored row.
    pairs: Batch


def join(tuner: Tuner, space: SearchSpace) -> Joined:
    stored, queries, wanted = tuner.stored, tuner.queries, tuner.wanted
    probing, stored_sample, query_sample = tuner.tune()
    tuner.reporter.step("Searching")
    sample, cores = queries.points(query_sample.rows[:1000]), stored.table.cores
    values = values_per_row(stored.points(stored_sample.rows[:1000]))
    tasks = Tasks.plan(probing, sample, values, stored.n_rows, queries.n_rows, cores)
    trips = len(tasks.of_queries(probing.probes(sample)[1], query_sample.keys)[0]) / sample.shape[0]
    # With no k, few queries come near the limit.
    each = wanted.depth * trips if wanted.k else wanted.depth / 4
    n_merges = max(cores, math.ceil(queries.n_rows * min(each, stored.n_rows) / _MERGED_PAIRS))
    values = max(values, values_per_row(sample))
    plan = _Plan(probing, tasks, wanted, space.metric, tuner.seed, values, n_merges)
    send = partial(plan.send, queries.format, wanted.is_self_join, True)
    rows = queries.table.shuffle(send, tasks.count, queries.ids)
    if not wanted.is_self_join:
        send = partial(plan.send, stored.format, True, False)
        rows = rows.union(stored.table.shuffle(send, tasks.count, stored.ids))
    pairs = rows.shuffle(partial(plan.search, stored.format, queries.format), n_merges)

    names, nothing = queries.ids, np.empty(0, np.int64)
    _, *labels = batches.take(query_sample.columns, nothing)
    _, *ids = batches.take(stored_sample.columns, nothing)
    none = Candidates(1, nothing, np.empty(0), ids)
    named = dict(zip(names, labels, strict=True))
    schema = pair_table(none, named, stored.ids, space).schema
    tabulate = partial(_merged, wanted, names, stored.ids, space)
    return Joined(pairs, tabulate, schema, probing.figures)


@dataclass(frozen=True)
class _Plan:
    """What executors know of a join."""

    probing: Probing
    tasks: Tasks
    wanted: Wanted
    metric: str
    seed: int
    #: About how many a point has, on the side that has more.
    values: int
    n_merges: int

    def send(
        self, format: RowFormat, stores: bool, asks: bool, partition: int, rows: Iterator[Batch]
    ) -> Iterator[Message]:
        """Send rows to their tasks as stored rows, as queries, or as both."""
        size = max(1, min(_MESSAGE_VALUES * self.tasks.count, _GATHERED_VALUES) // self.values)
        done, rows = 0, map(partial(self._keyed, format), rows)
        for matrix, hashes, keys, *ids in batches.resized(rows, size):
            points = format.points(matrix) if self.probing.cells else matrix
            if asks:
                homes, probes = self.probing.probes(points)
            else:
                homes = self.probing.homes(points)
            blocks = self.tasks.blocks_of(homes, hashes) if stores else np.full(len(keys), -1)
            for block, some in batches.grouped(blocks) if stores else ():
                stored = batches.take((matrix, *ids, keys, homes, hashes), some)
                stored = self.wanted.without_spare_copies(stored)
                yield from (Message(task, stored) for task in self.tasks.of_block(block))
            if asks:
                tags = splitmix(partition << 40, done + np.arange(len(keys))) ^ keys
                queries, visited, to = self.tasks.of_queries(probes, keys)
                rest = (probes, keys, tags, np.bincount(queries).astype(np.int32), *ids)
                for label, at in batches.grouped(2 * to + (visited == blocks[queries])):
                    task, is_stored_there = divmod(label, 2)
                    batch = batches.take(
                        (hashes if is_stored_there else matrix, *rest), queries[at]
                    )
                    yield Message(task, _Queries(batch), is_late=True)
            done += len(keys)

    def search(
        self, stored: RowFormat, asking: RowFormat, _: int, messages: Iterator[Any]
    ) -> Iterator[Message]:
        """Hold a block of stored rows, and stream the queries past it."""
        block: Block | None = None
        size = max(1, min(_QUERY_VALUES // self.values, _QUERY_PAIRS // self.wanted.depth))
        for are_queries, pieces in groupby(messages, lambda piece: isinstance(piece, _Queries)):
            if not are_queries:
                block, look_up = self._block(stored, pieces)
                continue
            # What is not a matrix is the hashes of stored rows.
            asked = (
                ((asking.points if rows.ndim == 2 else look_up)(rows), *rest)
                for rows, *rest in pieces
            )
            for points, probes, keys, *queries in batches.resized(asked, size):
                pairs = self._pairs(block, points, probes, keys) if block else None
                yield from self._to_queries(keys, tuple(queries), pairs)

    def _keyed(self, format: RowFormat, batch: Batch) -> Batch:
        """Return rows as they travel, hashes of their values, their keys, and their ids."""
        rows, *ids = batch
        hashes = hash_rows(rows, self.seed)
        return format.shipped(rows), hashes, hash_columns(ids, hashes), *ids

    def _block(self, format: RowFormat, pieces: Iterator[Batch]) -> tuple[Block, MatrixMap]:
        """Return the stored rows, and a map from the hashes of some to their points."""
        rows, *rest = batches.concatenate(*pieces)
        rows, *rest, hashes = batches.take((rows, *rest), np.argsort(rest[-2], kind="stable"))
        every, order = format.points(rows), np.argsort(hashes)
        points, *ids, keys, homes = self.wanted.without_spare_copies((every, *rest))
        block = Block(ShiftedPoints.of(points, self.metric), [*ids, pa.array(keys)], homes)
        return block, lambda some: every[order[np.searchsorted(hashes, some, sorter=order)]]

    def _pairs(self, block: Block, points: Matrix, probes: Matrix, keys: Array) -> Candidates:
        stored, wanted = block.points, self.wanted
        queries = ShiftedPoints(nearest.in_format_of(stored.points, points), stored.origin)
        collector = NeighborCollector(queries, wanted.depth, self.metric, wanted.max_score)
        collector.add_tiles(stored, block.ids, block.tiles(probes))
        wanted.check(collector.result())
        return wanted.without_self(collector.result(), keys)

    def _to_queries(
        self, keys: Array, queries: Batch, pairs: Candidates | None
    ) -> Iterator[Message]:
        to = (keys >> np.uint64(32)).astype(np.int64) % self.n_merges
        columns = (queries[0][pairs.queries], pairs.scores, *pairs.ids) if pairs else ()
        pairs_to = dict(batches.grouped(to[pairs.queries])) if pairs else {}
        for task, some in batches.grouped(to):
            found = batches.take(columns, pairs_to[task]) if task in pairs_to else ()
            yield Message(task, _Found(batches.take(queries, some), found))


class _Queries(tuple[Any, ...]):
    """A batch of queries: their rows, probes, keys, and then what `_Found` passes on.

    Where the task holds them as stored rows too, their hashes stand for the rows.
    """


def _merged(
    wanted: Wanted,
    names: Sequence[str],
    ids: Sequence[str],
    space: SearchSpace,
    sent: Iterator[_Found],
) -> Iterator[pa.Table]:
    """Keep the best of each query's pairs."""
    queries, pairs = (batches.concatenate(*filter(None, part)) for part in zip(*sent, strict=True))
    tags, first, counts = np.unique(queries[0], return_index=True, return_counts=True)
    _, trips, *labels = batches.take(queries, first)
    if (counts != trips).any():  # a task was run again, and its rows came in another order
        raise InputError(CHANGED_ORDER)
    if pairs:
        k = wanted.depth - wanted.is_self_join
        best = Candidates.best(k, np.asarray(tags.searchsorted(pairs[0])), pairs[1], pairs[2:])
        wanted.check(best)
        yield pair_table(best, dict(zip(names, labels, strict=True)), ids, space)
