"""Dealing a join's work to tasks. No result depends on this.

The cells lie end to end on a line, each as long as its share of the rows and of the work, and the
line is cut into blocks that fit in memory. So a large cell is split, and a query that probes
neighbouring cells travels once. A block that many queries probe is copied to several tasks, which
share those out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from jlspark.core.matrix import Array, Matrix
from jlspark.search.join.tuning import Probing

#: A block has about so many values of points, and up to twice that where the work is uneven.
BLOCK_VALUES = 2**25
#: A task takes at most about so many queries, and so many multiplications: a minute or two.
TASK_QUERIES, _TASK_PRODUCTS = 2**18, 2**42


@dataclass(frozen=True)
class Tasks:
    #: Where each cell starts on the line, and the last one ends. A block is 1 long.
    edges: Array
    #: The first task of each block, and then the number of tasks.
    starts: Array

    @classmethod
    def plan(
        cls,
        probing: Probing,
        sample: Matrix,
        values: int,
        n_stored: int,
        n_queries: int,
        cores: int,
    ) -> Tasks:
        """`sample` is of the queries' points, and a stored point has about so many `values`."""
        sizes, probes = probing.sizes, probing.probes(sample)[1]
        work = sizes * probes.getnnz(axis=0) / sample.shape[0]
        count = math.ceil(n_stored * values / BLOCK_VALUES)
        count = cores * math.ceil(count / cores) if count > cores else count
        lengths = (sizes + work / work.sum()) * count / 2
        edges = np.minimum(np.concatenate([[0], np.cumsum(lengths)]), np.nextafter(count, 0))
        spans = _spans(edges)
        block_work = work @ spans
        copies = [
            (probes @ spans).getnnz(axis=0) / sample.shape[0] * n_queries / TASK_QUERIES,
            block_work * n_stored * n_queries * values / _TASK_PRODUCTS,
            np.round(block_work / block_work.sum() * cores),
        ]
        counts = np.ceil(np.maximum(np.max(copies, axis=0), 1)).astype(np.int64)
        return cls(edges, np.concatenate([[0], np.cumsum(counts)]))

    @property
    def count(self) -> int:
        return int(self.starts[-1])

    def blocks_of(self, homes: Array, hashes: Array) -> Array:
        """Return each stored row's block. Rows with equal hashes stay together."""
        first, last = self.edges[homes], self.edges[homes + 1]
        return np.asarray(np.minimum(first + (last - first) * (hashes / 2.0**64), last), np.int64)

    def of_block(self, block: int) -> range:
        return range(self.starts[block], self.starts[block + 1])

    def of_queries(self, probes: Matrix, keys: Array) -> tuple[Array, Array, Array]:
        """Return each trip of a query: the query, in rising order, its block and its task."""
        queries, blocks = (probes @ _spans(self.edges)).nonzero()
        copies = np.diff(self.starts).astype(np.uint64)[blocks]
        return queries, blocks, self.starts[blocks] + (keys[queries] % copies).astype(np.int64)


def _spans(edges: Array) -> Matrix:
    """Return about the share of each cell in each block. It is positive wherever they touch."""
    first = edges.astype(np.int64)
    counts = np.diff(first) + 1
    cells = np.repeat(np.arange(len(counts)), counts)
    blocks = np.concatenate([np.arange(a, b + 1) for a, b in pairwise(first)])
    inside = np.minimum(edges[cells + 1], blocks + 1) - np.maximum(edges[cells], blocks)
    return sparse.csr_matrix((inside / np.diff(edges)[cells] + 1e-9, (cells, blocks)))
