"""The Frequent Directions sketch as a value, and its three steps: shrink, absorb and merge.

A is the rows seen, less their mean if centred, and B is `Sketch.rows`. Every step keeps

    0 <= A^T A - B^T B <= error_bound * I    and    ||A||_F^2 = ||B||_F^2 + discarded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from jlspark.core import linalg
from jlspark.core.blocks import scatter, spread, union
from jlspark.core.limits import check_size
from jlspark.core.matrix import Array, squared_norm


@dataclass(frozen=True, eq=False)
class Sketch:
    width: int
    size: int
    center: bool
    #: The columns that `rows` and `mean` are given on, rising; None for all. The rest are zero.
    columns: Array | None
    rows: Array
    mean: Array
    n_rows: int = 0
    #: The sum of the shrinks' deltas: what each kept direction has lost.
    shrinkage: float = 0.0
    #: A bound on the spectral mass left outside B by steps other than shrinks.
    residual: float = 0.0
    rounding: float = 0.0
    discarded: float = 0.0
    #: How far `discarded` may be off, where it is the difference of two larger sums.
    cancelled: float = 0.0
    #: The probability that `residual` is too small. Zero when the bound is deterministic.
    failure: float = 0.0

    @property
    def error_bound(self) -> float:
        return self.shrinkage + self.residual + self.rounding

    @property
    def is_exact(self) -> bool:
        return not (self.discarded or self.cancelled)

    @property
    def total(self) -> float:
        """||A||_F^2."""
        return squared_norm(self.rows) + self.discarded


def empty(width: int, size: int, center: bool) -> Sketch:
    check_size(min(size, width), width)
    return Sketch(width, size, center, np.empty(0, np.int64), np.empty((0, 0)), np.empty(0))


def shrink(sketch: Sketch) -> Sketch:
    """Cut the rows down to `size`, taking the same mass delta from every direction kept."""
    if len(sketch.rows) <= sketch.size:
        return sketch
    sketch = compress(sketch)
    rows, size = sketch.rows, sketch.size
    if len(rows) <= size:
        return sketch
    values, left = linalg.spectrum(rows, size)
    delta = float(values[size])
    kept = np.flatnonzero(values[:size] > delta)
    # Row i of U^T C is s_i v_i, and it is scaled to sqrt(s_i^2 - delta) v_i.
    rotation = left[:, kept].T * np.sqrt(1 - delta / values[kept])[:, np.newaxis]
    return replace(
        sketch,
        rows=rotation @ rows,
        shrinkage=sketch.shrinkage + delta,
        discarded=sketch.discarded + size * delta + float(values[size:].sum()),
        rounding=sketch.rounding + linalg.rounding(float(values.sum()), rows.shape[1]),
    )


def compress(sketch: Sketch) -> Sketch:
    """Cut the rows down to the number of columns, which loses nothing."""
    if len(sketch.rows) <= sketch.rows.shape[1]:
        return sketch
    rows = linalg.compress(sketch.rows)
    allowance = linalg.rounding(squared_norm(rows), len(sketch.rows))
    return replace(sketch, rows=rows, rounding=sketch.rounding + allowance)


def absorb(sketch: Sketch, block: Array) -> Sketch:
    """Stack dense rows under the sketch. The caller shrinks."""
    old, count = len(sketch.rows), len(block)
    rows = np.empty((old + count, sketch.width))
    rows[:old] = spread(sketch.rows, sketch.columns, None, sketch.width)
    mean = spread(sketch.mean, sketch.columns, None, sketch.width)
    new, total, allowance = rows[old:], sketch.n_rows + count, 0.0
    new[:] = block
    if sketch.center:
        # Measuring from the mean so far lets a large mean cancel before anything is squared.
        origin = mean if sketch.n_rows else new[0].copy()
        new -= origin
        gap = np.ones(count) @ new / count
        # Leaving this much of the gap in every row equals centring the block and adding the
        # row sqrt(n1 n2 / (n1 + n2)) * gap.
        new -= (1 - math.sqrt(sketch.n_rows / total)) * gap
        mean = origin + gap * (count / total)
        allowance = _mean_rounding(mean, gap, sketch.n_rows * count / total)
    return replace(
        sketch,
        columns=None,
        rows=rows,
        mean=mean,
        n_rows=total,
        rounding=sketch.rounding + allowance,
    )


def merge(first: Sketch, second: Sketch) -> Sketch:
    """The sketch of both sets of rows: stack, and shrink."""
    if second.n_rows == 0:
        return shrink(first)
    if first.n_rows == 0:
        return shrink(replace(second, size=first.size))
    columns, total = union(first.columns, second.columns), first.n_rows + second.n_rows
    mean = spread(first.mean, first.columns, columns, first.width)
    gap = spread(second.mean, second.columns, columns, first.width) - mean
    weight = first.n_rows * second.n_rows / total
    middle, end = len(first.rows), len(first.rows) + len(second.rows)
    rows = np.zeros((end + first.center, len(mean)))
    scatter(first.rows, first.columns, columns, rows[:middle])
    scatter(second.rows, second.columns, columns, rows[middle:end])
    rows[end:] = math.sqrt(weight) * gap  # the scatter between the two means
    stacked = replace(
        first,
        columns=columns,
        rows=rows,
        mean=mean + gap * (second.n_rows / total),
        n_rows=total,
        shrinkage=first.shrinkage + second.shrinkage,
        residual=first.residual + second.residual,
        rounding=first.rounding + second.rounding + _mean_rounding(mean, gap, weight),
        discarded=first.discarded + second.discarded,
        cancelled=first.cancelled + second.cancelled,
        failure=first.failure + second.failure,
    )
    return shrink(stacked)


def _mean_rounding(mean: Array, gap: Array, weight: float) -> float:
    """How far a stored mean's last bits can move the term weight * gap gap^T."""
    slip = 4 * linalg.EPS * math.sqrt(squared_norm(mean))
    return weight * slip * (2 * math.sqrt(squared_norm(gap)) + slip)
