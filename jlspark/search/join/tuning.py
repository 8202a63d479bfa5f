"""Choosing how far a query probes: on one sample of the queries, and measured on another."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.core import batches
from jlspark.core.hashing import hash_batch, hash_columns, hash_rows
from jlspark.core.matrix import Array, Matrix, values_per_row
from jlspark.core.reporter import Reporter
from jlspark.core.sampling import Sample, Sampler
from jlspark.core.table import Batch, Json
from jlspark.search import nearest
from jlspark.search.join.cells import Cells
from jlspark.search.join.sides import Block, Side
from jlspark.search.nearest import Candidates, NeighborCollector, ShiftedPoints
from jlspark.search.neighbors import Wanted
from jlspark.search.recall import CONFIDENCE, interval

#: With fewer queries or stored rows than these, cells cost more than they save.
MIN_QUERIES, MIN_STORED = 4000, 1000
_MAX_CELLS, _ROWS_PER_CELL = 2048, 32
#: With no cells, so many rows show the size of a point.
_FEW_ROWS = 256
#: The two samples of queries together are at least and at most so many, and this share of all.
_LEAST_SAMPLE, _MOST_SAMPLE, _MOST_SHARE = 1000, 16_000, 0.25
#: Each should have enough queries for so many to be missed at the recall that is asked for.
_MISSES = 10
#: A sample, and a block of stored points, holds at most about so many values.
_SAMPLE_VALUES, _BLOCK_VALUES = 2**24, 2**23
#: Past these shares of all pairs, a search by cells gets a warning, and is not worth it.
_COSTLY, _TOO_COSTLY = 0.2, 0.5


@dataclass(frozen=True)
class Probing:
    """Which cells a query searches. With no cells, all rows are in one."""

    cells: Cells | None = None
    margin: float = math.inf
    #: For the run record.
    figures: Json = field(default_factory=lambda: _measured(1.0, (1.0, 1.0), 0))

    @property
    def sizes(self) -> Array:
        """About the share of the stored rows in each cell."""
        sizes = np.ones(1) if self.cells is None else self.cells.sizes + 1.0
        return np.asarray(sizes / sizes.sum())

    def homes(self, points: Matrix) -> Array:
        return self.cells.homes(points) if self.cells else np.zeros(points.shape[0], np.intp)

    def probes(self, points: Matrix) -> tuple[Array, Matrix]:
        """As `Cells.probes`."""
        if self.cells is not None:
            return self.cells.probes(points, self.margin)
        return self.homes(points), sparse.csr_matrix(np.ones((points.shape[0], 1), np.float32))

    def chances(self, points: Matrix) -> Array:
        """Return the share of these queries that probe each cell."""
        return np.asarray(self.probes(points)[1].getnnz(axis=0) / points.shape[0])


@dataclass(frozen=True)
class Tuner:
    stored: Side
    #: The same object in a self-join.
    queries: Side
    wanted: Wanted
    metric: str
    recall: float | None
    seed: int
    reporter: Reporter

    def tune(self) -> tuple[Probing, Sample, Sample]:
        """Return how to probe, with a sample of the stored rows and one of the queries."""
        has_cells = self._has_cells()
        n_cells = min(_MAX_CELLS, math.isqrt(self.stored.n_rows)) if has_cells else 0
        n_queries = self._sample_size(self.wanted.max_score < math.inf) if has_cells else _FEW_ROWS
        n_stored = max(_FEW_ROWS, _ROWS_PER_CELL * n_cells)
        self.reporter.step("Sampling the rows")
        if self.queries is self.stored:
            both = self._draw(self.stored, n_queries + n_stored, self.seed)
            stored, queries = self._independent(both, min(n_queries, -(-len(both.keys) // 2)))
        else:
            stored = self._draw(self.stored, n_stored, self.seed)
            # The queries may be the same rows, whose keys must then differ.
            queries = self._draw(self.queries, n_queries, self.seed ^ 1)
        names = hash_columns(stored.columns[1:], np.zeros_like(stored.keys))
        if len(np.unique(names)) < len(names):
            self.reporter.warn(
                f"Several stored rows have the same {', '.join(self.stored.ids)}, so the pairs "
                "will not tell them apart. Name columns that do with --id-cols, or add one."
            )
        probing = self._by_cells(stored, queries, n_cells) if has_cells else Probing()
        return probing, stored, queries

    def _has_cells(self) -> bool:
        is_pruned = self.wanted.max_score < math.inf and self.metric != "inner_product"
        is_large = self.queries.n_rows >= MIN_QUERIES and self.stored.n_rows >= MIN_STORED
        return is_large and (self.recall is not None or is_pruned)

    def _sample_size(self, is_most: bool = False, have_pairs: float = 1) -> int:
        """Choose the size of both samples together, if this share of the queries have a pair."""
        if self.recall is None:
            return _LEAST_SAMPLE
        most = min(_MOST_SAMPLE, int(_MOST_SHARE * self.queries.n_rows))
        needed = max(_LEAST_SAMPLE, round(2 * _MISSES / (1 - self.recall) / have_pairs))
        return most if is_most else min(most, needed)

    def _draw(self, side: Side, size: int, seed: int) -> Sample:
        most = _SAMPLE_VALUES // int(side.table.nonzeros or side.table.width)
        sampler = Sampler(max(2, min(size, most)), seed, distinct=True, by_ids=True)
        return sampler.draw(side.table, side.ids, side.n_rows)

    def _independent(self, both: Sample, n_queries: int) -> tuple[Sample, Sample]:
        """Make two samples of one, which overlap as much as two separate draws would.

        Rows that cells were fitted on have another recall than the rest, so queries need both.
        """
        count, size = len(both.keys), max(1, len(both.keys) - n_queries)
        n_rows = max(count, int(count * 2**64 / (int(both.keys[-1]) + 1)))  # as the last key shows
        places = np.random.default_rng(self.seed).choice(n_rows, n_queries, replace=False)
        outside = places >= size
        places[outside] = np.arange(count)[::-1][: outside.sum()]
        return both.take(slice(size)), both.take(places)

    def _by_cells(self, stored: Sample, queries: Sample, n_cells: int) -> Probing:
        self.reporter.step("Cutting the rows into cells")
        distinct = np.sort(np.unique(hash_rows(stored.rows, 0), return_index=True)[1])
        least = self.wanted.depth if self.wanted.max_score == math.inf else 0
        if len(distinct) < max(4 * least, _ROWS_PER_CELL):
            return self._exhaustive("there are too few distinct rows for cells to help")
        n_cells = min(n_cells, len(distinct) // 4)
        cells = Cells.fit(
            fitted := self.stored.points(stored.rows[distinct]), n_cells, least, self.metric
        )
        # Within this margin lies every pair that is near enough.
        probing = Probing(cells, cells.lattice.reach(self.wanted.max_score))
        points = self.queries.points(queries.rows)
        if self.recall is not None:
            values = max(values_per_row(fitted), values_per_row(points))
            probing = self._for_recall(probing, points, queries.keys, values)
        if (share := float(probing.chances(points[:_LEAST_SAMPLE]) @ probing.sizes)) > _TOO_COSTLY:
            return self._exhaustive(f"cells would leave {share:.0%} of them to compare")
        if share > _COSTLY and self.recall is not None:
            self.reporter.warn(
                f"A recall of {self.recall:g} is not cheap on these rows: each query is compared "
                f"with {share:.0%} of them. A lower --recall is quicker."
            )
        figures = {"cells": len(cells.centres), "share_compared": share}
        return replace(probing, figures=probing.figures | figures)

    def _exhaustive(self, why: str) -> Probing:
        if self.recall is not None:
            self.reporter.warn(f"For a recall of {self.recall:g}, all pairs are compared: {why}.")
        return Probing()

    def _for_recall(self, sure: Probing, points: Matrix, keys: Array, values: int) -> Probing:
        """Narrow the margin of `sure`, on as few of the sampled queries as will do."""
        size = self._sample_size()
        while True:
            truth = self._truth(sure, points[:size], keys, values)
            narrowed = self._narrowed(sure, points[:size], truth)
            larger = self._sample_size(have_pairs=max(1, len(np.unique(truth.queries))) / size)
            larger = min(len(keys), larger if narrowed else max(larger, 4 * size))
            if larger < 1.5 * size:
                break
            size = larger
        if narrowed is None:
            self.reporter.warn(
                f"A sample of the queries has too few pairs to show a recall of {self.recall:g}, "
                "so the search goes far enough to miss none."
            )
        return narrowed or sure

    def _narrowed(self, sure: Probing, points: Matrix, truth: Candidates) -> Probing | None:
        """Choose a margin by the queries at even places, and measure its recall by the rest."""
        assert sure.cells is not None and self.recall is not None
        needed, is_even = _needed_margins(sure.cells, points, truth), truth.queries % 2 == 0
        choosing, measuring = ((truth.queries[half], needed[half]) for half in (is_even, ~is_even))
        margins, recall = np.unique(choosing[1]), self.recall
        first = bisect(margins, False, key=lambda at: _recall(*choosing, at)[1][0] >= recall)
        if first == len(margins) or not len(measuring[0]):
            return None
        margin = float(margins[first])
        return replace(sure, margin=margin, figures=_measured(*_recall(*measuring, margin)))

    def _truth(self, sure: Probing, points: Matrix, keys: Array, values: int) -> Candidates:
        """Find the true neighbours of some queries. The one id of each is its cell."""
        self.reporter.step(f"Searching exactly for {points.shape[0]:,} sampled queries")
        wanted, metric, seed = self.wanted, self.metric, self.seed
        to_points, rows = self.stored.format.points, max(16, _BLOCK_VALUES // values)
        probes = sure.probes(points)[1] if sure.margin < math.inf else None

        def summarise(_: int, pieces: Iterator[Batch]) -> Candidates | None:
            queries = ShiftedPoints.of(points, metric)
            collector = NeighborCollector(queries, wanted.depth, metric, wanted.max_score)
            for batch in batches.resized(pieces, rows):
                keyed = to_points(batch[0]), hash_batch(batch, seed)
                stored, key = wanted.without_spare_copies(keyed)
                stored = nearest.in_format_of(points, stored)
                homes = sure.homes(stored)
                if probes is not None:
                    stored, key, homes = batches.take((stored, key, homes), np.argsort(homes))
                ids = [pa.array(homes), pa.array(key)]
                block = Block(ShiftedPoints(stored, queries.origin), ids, homes)
                every = [(np.arange(points.shape[0]), range(len(homes)))]
                tiles = every if probes is None else block.tiles(probes)
                collector.add_tiles(block.points, ids, tiles)
                wanted.check(collector.result())
            return collector.best

        found = self.stored.table.fold(summarise, nearest.merge, carry=self.stored.ids)
        wanted.check(found)
        return wanted.without_self(found, keys)


def _needed_margins(cells: Cells, points: Matrix, truth: Candidates) -> Array:
    """Return the least margin at which each true pair is found."""
    homes, needed = truth.ids[0].to_numpy(), [np.empty(0, np.float32)]
    for _, margins in cells.margins(cells.lattice(points)[truth.queries]):
        needed.append(margins[np.arange(len(margins)), homes[: len(margins)]])
        homes = homes[len(margins) :]
    return np.concatenate(needed)


def _recall(queries: Array, needed: Array, margin: float) -> tuple[float, tuple[float, float], int]:
    """Return the share of these pairs that are found, its interval, and their queries' count."""
    totals, found = np.bincount(queries), np.bincount(queries, needed <= margin)
    totals, found = totals[totals > 0], found[totals > 0]
    return float(found.sum() / totals.sum()), interval(found / totals, totals), len(totals)


def _measured(recall: float, bounds: tuple[float, float], n_queries: int) -> Json:
    return {
        "recall": recall,
        "interval": [*bounds],
        "confidence": CONFIDENCE,
        "n_queries": n_queries,
    }
