"""Summarising rows with nothing discarded, each block in the cheapest arithmetic that is safe.

A sum of products is off by a share of its block's mass, and that must be small beside the mass
that the components will leave. So a block is multiplied in float32, or in float64, or is kept as
rows by a sketch as tall as it is wide, whose factorisations square nothing that they cannot hold.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from jlspark.core import linalg
from jlspark.core.blocks import WeightedBlocks, column_squares, column_sums
from jlspark.core.matrix import Array, Matrix, slices
from jlspark.pca import covariance, summaries
from jlspark.pca.covariance import Covariance
from jlspark.pca.frequent_directions import Stream
from jlspark.pca.summaries import Summary

Check = Callable[[Array], bool]
BLOCK_ROWS = 2048
#: The products of this many rows add up in their own type, and then join the float64 sum.
_RUN_ROWS = 4 * BLOCK_ROWS
#: Rows narrower than this cost too little for a covariance to save anything.
_LEAST_WIDTH = 128
#: Nor does float32 save anything on a partition's first products, a few milliseconds' worth.
_FREE_PRODUCTS = 2**31
_PROBES = 32
#: With this share of the mass left, float64 rounding is about a millionth of it.
_DOUBLE_SHARE = 1e-6


class Precision(IntEnum):
    SINGLE = 0
    DOUBLE = 1
    ROWS = 2


@dataclass(frozen=True)
class Aim:
    """What the summary is for, which decides how much rounding it can bear."""

    rank: int
    #: Whether each column will be divided by its standard deviation.
    scaled: bool = False
    least: Precision = Precision.SINGLE


def precision_for(share: float, rank: int) -> Precision:
    """The cheapest that adds under about 0.3% to a ratio, when `share` of the mass is left."""
    if share > 800 * (1 + math.sqrt(rank)) * linalg.SINGLE_ROUNDING:
        return Precision.SINGLE
    return Precision.DOUBLE if share > _DOUBLE_SHARE else Precision.ROWS


class ExactStream:
    def __init__(self, width: int, center: bool, aim: Aim) -> None:
        self.width, self._center, self._aim = width, center, aim
        self._blocks = WeightedBlocks(BLOCK_ROWS)
        self._rows = Stream(width, width, center)
        self._only_rows = width < _LEAST_WIDTH or aim.least is Precision.ROWS
        self._only_rows |= aim.rank + _PROBES > min(width, BLOCK_ROWS)  # nothing is left to probe
        self._products: _Products | None = None

    def update(self, rows: Matrix, weights: Array | None = None) -> None:
        if self._only_rows:
            self._rows.update(rows, weights)
        elif sparse.issparse(rows):
            for part in slices(rows.shape[0], BLOCK_ROWS):
                self.update(rows[part].toarray(), None if weights is None else weights[part])
        else:
            for block, own in self._blocks.add(rows, weights):
                self._add(block, own)

    def result(self) -> Summary:
        """Of every row. The stream is used up."""
        for block, own in self._blocks.rest():
            if self._products is None and 4 * len(block) < self.width:
                self._rows.update(block, own)  # so few are smaller as they are
            else:
                self._add(block, own)
        if self._products is None:
            return self._rows.result()
        return summaries.merge(self._products.result(), self._rows.result())

    def _add(self, block: Array, weights: Array | None) -> None:
        products, aim = self._products or _Products(block, self._center), self._aim
        if len(block) < aim.rank + _PROBES:  # too few to probe, so they follow the others
            fits = self._products is not None
            fits = fits and products.add(block, weights, np.float64, lambda _: True)
        else:
            dear = (products.n_rows + len(block)) * self.width**2 > _FREE_PRODUCTS
            single = dear and block.dtype == np.float32 and aim.least is Precision.SINGLE
            fits = single and products.add(block, weights, np.float32, self._bears_single)
            fits = fits or products.add(block, weights, np.float64, self._bears_double)
        if fits:
            self._products = products
        else:
            self._rows.update(block, weights)

    def _bears_single(self, rows: Array) -> bool:
        return precision_for(_share_left(rows, self._aim), self._aim.rank) is Precision.SINGLE

    def _bears_double(self, rows: Array) -> bool:
        return _share_left(rows, self._aim) > _DOUBLE_SHARE


def _share_left(rows: Array, aim: Aim) -> float:
    """An estimate of the share of the mass that `aim.rank` components leave.

    It is the squared distance of a few rows from the span of `rank` others, which the pivots of a
    Cholesky factorisation give. A fit that it misleads finds out from its certificate.
    """
    count, limits = aim.rank + _PROBES, np.finfo(rows.dtype)
    sample = rows[np.arange(count) * len(rows) // count]
    least, most = float(limits.tiny) ** 0.5, float(limits.max) / 1e6
    with np.errstate(all="ignore"):
        mass = float(rows.ravel() @ rows.ravel())
        if not least < mass < most:
            return 0.0
        if aim.scaled:
            squares = column_squares(rows)
            if np.any(sample[:, squares < least]):
                return 0.0
            sample /= np.sqrt(np.where(squares > 0, squares, 1))
            mass = float(np.count_nonzero(squares))
    gram, each = sample @ sample.T, mass / len(rows)
    ridge = 64 * float(limits.eps) * max(each, float(gram.diagonal().max()))
    gram.flat[:: count + 1] += ridge
    try:
        pivots = np.linalg.cholesky(gram).diagonal() ** 2
    except LinAlgError:
        return 0.0
    return (float(np.median(pivots[aim.rank :])) - ridge) / each


class _Products:
    """The sum of (x - origin)(x - origin)^T over rows x. The origin is the first block's mean."""

    def __init__(self, block: Array, center: bool) -> None:
        width = block.shape[1]
        self.n_rows, self._weight, self._center = 0, 0.0, center
        self._origin, self._sums, self._slack = np.zeros((3, width))
        if center:  # in the block's own type, and exactly the value of a constant column
            sample = block[:: -(-len(block) // 256)]
            self._origin[:] = block[0] + (sample - block[0]).mean(axis=0)
        self._triangle = np.zeros(width * (width + 1) // 2)
        self._buffer = self._run = np.empty((0, 0))
        self._run_rows = 0

    def add(self, block: Array, weights: Array | None, dtype: type, safe: Check) -> bool:
        """Add the block in this arithmetic, unless its centred rows turn out not to be `safe`."""
        count, width = block.shape
        if self._buffer.dtype != dtype or len(self._buffer) < count:
            self._buffer = np.empty((count, width), dtype)
        rows = self._buffer[:count]
        origin = self._origin.astype(rows.dtype)
        if not np.array_equal(origin, self._origin):
            return False
        each = np.ones(count) if weights is None else weights
        with np.errstate(over="ignore", invalid="ignore"):
            np.subtract(block, origin, out=rows)
            sums = np.zeros(width)  # to float64's precision, as the mean is stored so
            if self._center and dtype is np.float64:
                sums = each @ rows
            elif self._center:
                sums = column_sums(block, weights) - each.sum() * self._origin
            if weights is not None:
                rows *= np.sqrt(weights).astype(dtype)[:, np.newaxis]
        if not safe(rows):
            return False
        if self._run.dtype != dtype or len(self._run) == 0 or self._run_rows >= _RUN_ROWS:
            self._end_run()
            if self._run.dtype != dtype or len(self._run) == 0:
                self._run = np.zeros((width, width), dtype)
        linalg.add_gram(rows, self._run, keep=self._run_rows > 0)
        self._run_rows, self.n_rows = self._run_rows + count, self.n_rows + count
        self._sums += sums
        self._weight += float(each.sum())
        return True

    def result(self) -> Covariance:
        self._end_run()
        gap = self._sums / self._weight
        triangle = covariance.add_outer(self._triangle, -self._weight, gap)
        mean = self._origin + gap
        whole = Covariance(self._center, triangle, mean, self._slack, self.n_rows, self._weight)
        return covariance.narrowed(whole)

    def _end_run(self) -> None:
        if not self._run_rows:
            return
        single = self._run.dtype == np.float32
        share = linalg.SINGLE_ROUNDING if single else linalg.rounding(1, _RUN_ROWS)
        self._slack += share * self._run.diagonal().astype(np.float64)
        for at, row in enumerate(covariance.rows_of(self._triangle, len(self._run))):
            row += self._run[at, at:]
        self._run_rows = 0
