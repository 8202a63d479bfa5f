"""Random sketches over rows: B = SA, with E[B^T B] = A^T A.

Each row's column of S is a function of the seed, the partition and the row's position there, so it
does not depend on how the rows are batched, and separate partitions draw independent bits.

`hashing` is CountSketch (Clarkson and Woodruff, 2013), `signs` a dense Rademacher matrix (Sarlos,
2006), and `sampling` length-squared sampling (Frieze, Kannan and Vempala, 2004), done in one pass.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from jlspark.core import bits
from jlspark.core.bits import RandomStream, Words
from jlspark.core.errors import InputError, one_of, valid_seed, whole_number
from jlspark.core.limits import check_sketch_size
from jlspark.core.matrix import (
    Array,
    Matrix,
    as_matrix,
    dense,
    require_usable,
    slices,
    squared_norms,
)

METHODS = ("hashing", "signs", "sampling")
#: Rows and their random words are held this many values at a time.
_BLOCK_VALUES = 2**20


class RowSketch:
    """A mergeable random sketch B of rows A, with E[B^T B] = A^T A.

    Parameters
    ----------
    sketch_size : int
        The rows of B.
    method : {"hashing", "signs", "sampling"}, default "hashing"
        Hashing adds each row, with a random sign, to one row of B, and signs adds it to all of
        them. Sampling draws rows in proportion to their squared norms, and rescales them.
    seed : int, default 0
        Sketches that will be merged need different seeds.

    Attributes
    ----------
    matrix : ndarray of shape (sketch_size, width)
        The sketch B.
    n_rows : int
        The rows that have been added.

    Examples
    --------
    >>> RowSketch(4).update(np.eye(3)).matrix.shape
    (4, 3)
    """

    def __init__(self, sketch_size: int, method: str = "hashing", seed: int = 0) -> None:
        self.sketch_size = whole_number("sketch_size", sketch_size)
        self.method = one_of("row sketch", method, METHODS)
        self.seed = valid_seed(seed)
        self.n_rows = 0
        self._rows: Array | None = None
        self._part = self._drawn = 0
        #: Every (seed, partition) whose bits are in the sketch.
        self._sources: set[tuple[int, int]] = set()
        #: For sampling: ||A||_F^2, and the arrival time of each row of B. See `_sample`.
        self._mass, self._arrivals = 0.0, np.empty(0)

    def update(self, X: Any) -> RowSketch:
        """Add rows, in place. Refused rows leave the sketch as it was.

        Parameters
        ----------
        X : array or sparse matrix of shape (n, width), or one row
            Finite values, as wide as any earlier rows.

        Returns
        -------
        RowSketch
            This sketch.

        Examples
        --------
        >>> RowSketch(4).update(np.eye(3)).update([1.0, 2, 3]).n_rows
        4
        """
        rows = as_matrix(X, None if self._rows is None else self._rows.shape[1])
        require_usable(rows)
        self.add_checked(rows)
        return self

    def merge(self, other: RowSketch) -> RowSketch:
        """Add the rows that another sketch has seen, in place.

        Parameters
        ----------
        other : RowSketch
            Of the same size, method and width, and another seed. It is not changed.

        Returns
        -------
        RowSketch
            This sketch.

        Examples
        --------
        >>> first = RowSketch(4, seed=1).update(np.eye(3))
        >>> first.merge(RowSketch(4, seed=2).update(np.eye(3))).n_rows
        6
        """
        if (other.sketch_size, other.method) != (self.sketch_size, self.method):
            raise InputError(
                f"Cannot merge {other!r} into {self!r}. Use one sketch_size and method for both."
            )
        if other._rows is None:
            return self
        if shared := other._sources & self._sources:
            raise InputError(
                f"Both sketches were made with seed {min(shared)[0]}, so merging them would "
                "bias the result. Give each sketch a seed of its own."
            )
        rows = self._allocated(other._rows.shape[1])
        if rows.shape != other._rows.shape:
            raise InputError(
                f"Cannot merge sketches of rows {rows.shape[1]:,} and {other._rows.shape[1]:,} "
                "wide. Sketch the same columns in both."
            )
        if self.method == "sampling":
            earlier = other._arrivals < self._arrivals
            rows[earlier], self._arrivals[earlier] = other._rows[earlier], other._arrivals[earlier]
            self._mass += other._mass
        else:
            rows += other._rows
        if (self.seed, self._part) in other._sources:  # later rows must not reuse those bits
            self._part = 1 + max(part for _, part in other._sources | self._sources)
        self._sources |= other._sources
        self.n_rows += other.n_rows
        return self

    @property
    def matrix(self) -> Array:
        """The sketch B, (sketch_size, width), in float64."""
        if self._rows is None:
            return np.empty((0, 0))
        mean_square = {"hashing": self.sketch_size, "signs": 1.0, "sampling": self._mass}
        return self._rows * math.sqrt(mean_square[self.method] / self.sketch_size)

    def __repr__(self) -> str:
        return (
            f"RowSketch(sketch_size={self.sketch_size}, method={self.method!r}, seed={self.seed})"
        )

    def for_partition(self, part: int) -> RowSketch:
        """Return an empty sketch like this one, with bits that only partition `part` draws."""
        fresh = RowSketch(self.sketch_size, self.method, self.seed)
        fresh._part = part
        return fresh

    def _allocated(self, width: int) -> Array:
        if self._rows is None:
            check_sketch_size(self.sketch_size, width)
            self._rows = np.zeros((self.sketch_size, width))
            self._arrivals = np.full(self.sketch_size if self.method == "sampling" else 0, np.inf)
        return self._rows

    def add_checked(self, rows: Matrix) -> None:
        """Do as `update`, for rows that are already checked."""
        out, size = self._allocated(rows.shape[1]), self.sketch_size
        self._sources.add((self.seed, self._part))
        words = {"hashing": 1, "signs": -(-size // 64), "sampling": size}[self.method]
        values = max(rows.size // max(1, rows.shape[0]), 1 if self.method == "hashing" else size)
        for part in slices(rows.shape[0], _BLOCK_VALUES // values):
            block = rows[part].astype(np.float64, copy=False)
            raw = row_words(
                self.seed, RandomStream.ROW_SKETCH, self._part, self._drawn, block.shape[0], words
            )
            self._drawn += len(raw)
            if self.method == "hashing":
                add_hashed(out, block, raw[:, 0])
            elif self.method == "signs":
                out += bits.signs(raw)[:, :size].T.astype(np.float64) @ block
            else:
                self._sample(out, block, raw)
        self.n_rows += rows.shape[0]

    def _sample(self, out: Array, block: Matrix, raw: Words) -> None:
        # Rows race for each row of B, with exponential times at the rate of their squared norms.
        # The first to arrive is a weighted draw, and the winner of two races wins their union.
        weights = squared_norms(block)
        self._mass += float(weights.sum())
        with np.errstate(divide="ignore", over="ignore"):
            times = -np.log(bits.uniform(raw)) / weights[:, np.newaxis]
        first, arrivals = times.argmin(axis=0), times.min(axis=0)
        earlier = arrivals < self._arrivals
        winners = first[earlier]
        out[earlier] = dense(block[winners]) / np.sqrt(weights[winners, np.newaxis])
        self._arrivals[earlier] = arrivals[earlier]


def row_words(seed: int, stream: int, part: int, first: int, count: int, width: int) -> Words:
    """Return `width` random words for each of `count` rows of a partition, from row `first` on."""
    return bits.words(seed, stream, (part << 96) + first * width, count * width).reshape(-1, width)


def add_hashed(out: Array, rows: Matrix, raw: Words, weight: float = 1.0) -> None:
    """Add +-`weight` times each row to one row of `out`. A row's word picks both."""
    count = len(raw)
    buckets = ((raw >> np.uint64(1)) % np.uint64(len(out))).astype(np.int64)
    values = weight * (1 - 2.0 * (raw & np.uint64(1)))
    if sparse.issparse(rows) or 2 * count > len(out):
        used: slice | Array = slice(None)
        height = len(out)
    else:  # a few rows touch only a few of a tall sketch's
        used, buckets = np.unique(buckets, return_inverse=True)
        height = int(buckets.max()) + 1
    hashed = sparse.csr_matrix((values, (buckets, np.arange(count))), (height, count)) @ rows
    if sparse.issparse(hashed):
        add_sparse(out, hashed)
    else:
        out[used] += hashed


def add_sparse(out: Array, addition: Matrix) -> None:
    """Add in place, at the cost of the non-zeros of `addition`, none of which may be repeated."""
    entries = addition.tocoo()
    out[entries.row, entries.col] += entries.data
