"""Least squares from a sketch: solve the sketch, then use it to precondition the true problem.

The objective is ||Ax + c - b||^2 + ridge ||x||^2. Centring takes the intercept c out of it.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from jlspark.core import linalg
from jlspark.core.errors import InputError, valid_seed, whole_number
from jlspark.core.matrix import Array, Matrix, squared_norm
from jlspark.solvers.regression_model import RegressionModel
from jlspark.solvers.system_sketch import SystemSketch, inverse_within, shifted, triangle

# The precise mode stops when the fitted values are this near the best, beside the residual.
_TOLERANCE = 1e-10
_MOST_PASSES = 100


@dataclass(frozen=True)
class RegressionSettings:
    intercept: bool = True
    ridge: float = 0.0
    precise: bool = False
    sketch_size: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.ridge, numbers.Real) or not 0 <= float(self.ridge) < math.inf:
            raise InputError(f"The ridge must be a number of at least 0, not {self.ridge!r}.")
        if self.sketch_size is not None:
            whole_number("The sketch size", self.sketch_size)
        valid_seed(self.seed)


@dataclass(frozen=True, eq=False)
class Probe:
    """What a pass of the precise mode measures: W = [b - Ax, Ap], at a point x and direction p."""

    #: x and p, as columns.
    vectors: Array
    mean: Array
    #: The columns whose mean is large beside their spread. They hold few zeros.
    offset: Array

    def sums(self, batches: Iterable[tuple[Matrix, Array]]) -> Array:
        """[A W]^T W over some rows. The sums of separate rows add."""
        width = len(self.vectors)
        total, mean = np.zeros((width + 2, 2)), self.mean[:-1]
        for rows, labels in batches:
            outright = mean * self.offset if sparse.issparse(rows) else mean
            block, rest = shifted(rows, outright), mean - outright
            images = block @ self.vectors - rest @ self.vectors
            images[:, 0] = (labels.astype(np.float64) - self.mean[-1]) - images[:, 0]
            total[:width] += (images.T @ block).T - np.outer(rest, images.sum(axis=0))
            total[width:] += images.T @ images
        return total


def solve(
    sketch: SystemSketch, settings: RegressionSettings, measure: Callable[[Probe], Array]
) -> RegressionModel:
    """Only the precise mode calls `measure`, which gives a probe's sums over all the rows."""
    rows, labels, ridge = sketch.rows[:, :-1], sketch.rows[:, -1], float(settings.ridge)
    spread = np.einsum("ij,ij->j", rows, rows)
    offset = sketch.n_rows * sketch.mean[:-1] ** 2
    basis, solution = _solve_sketch(sketch, ridge, np.sqrt(spread + offset + ridge))
    passes = 1
    if settings.precise:
        start = np.column_stack([solution, np.zeros_like(solution)])
        probe = Probe(start, sketch.mean, offset > spread)
        solution, residual, passes = _iterate(probe, basis, ridge, measure)
    else:
        residual = squared_norm(rows @ solution - labels)
        if sketch.collisions:
            # The solution fits the sketch's noise: it looks better there, and is worse on the
            # rows, each by about the share of the sketch that its free parameters take up.
            freedom = basis.shape[1] - ridge * squared_norm(basis)
            residual /= (1 - freedom * sketch.collisions / sketch.n_rows**2) ** 2
    return RegressionModel(
        coefficients=solution,
        intercept=float(sketch.mean[-1] - sketch.mean[:-1] @ solution),
        rmse=math.sqrt(residual / sketch.n_rows),
        n_rows=sketch.n_rows,
        ridge=ridge,
        rank=basis.shape[1],
        passes=passes,
        is_optimal=bool(settings.precise or not sketch.collisions),
    )


def _solve_sketch(sketch: SystemSketch, ridge: float, scales: Array) -> tuple[Array, Array]:
    """A basis N with the sketched A N orthonormal, and the shortest solution, which N spans.

    `scales` are the columns' norms before centring. In those units rounding is about eps in
    every column, so the rank does not depend on the units that the columns came in.
    """
    width = len(scales)
    live = np.flatnonzero(sketch.rows[:, :-1].any(axis=0) & (scales > 0))
    count, scales = len(live), scales[live]
    if count == 0:
        return np.zeros((width, 0)), np.zeros(width)
    system = np.column_stack([sketch.rows[:, live] / scales, sketch.rows[:, -1]])
    if ridge:
        system = np.vstack(
            [system, math.sqrt(ridge) / np.append(scales, 1) * np.eye(count, count + 1)]
        )
    system = triangle(system)[:count]
    factor, target = system[:, :-1], system[:, -1]
    noise = 64 * linalg.EPS * math.sqrt(count + 16 + sketch.collisions / sketch.n_rows)
    inverse = inverse_within(factor, 1 / noise) if len(factor) == count else None
    if inverse is not None:
        kept = inverse / scales[:, np.newaxis]
    else:
        left, values, right = linalg.svd(np.pad(factor, ((0, count - len(factor)), (0, 0))))
        rank = int(np.count_nonzero(values > noise))
        kept = right[:rank].T / values[:rank] / scales[:, np.newaxis]
        target = left[: len(target), :rank].T @ target
        kept = _shortest(kept, right[rank:].T, scales, noise)
    basis = np.zeros((width, kept.shape[1]))
    basis[live] = kept
    return basis, basis @ target


def _shortest(basis: Array, null: Array, scales: Array, noise: float) -> Array:
    """Take the null space, given in scaled units, out of a basis in the columns' own units."""
    # Rounding on a column that is no part of any dependency would be blown up by a small scale.
    involved = np.flatnonzero(np.linalg.norm(null, axis=1) > noise)
    if len(involved):
        null = np.linalg.qr(null[involved] / scales[involved, np.newaxis])[0]
        basis[involved] -= null @ (null.T @ basis[involved])
    return basis


def _iterate(
    probe: Probe, basis: Array, ridge: float, measure: Callable[[Probe], Array]
) -> tuple[Array, float, int]:
    """Conjugate gradients on A N. Returns the solution, its squared residual and all passes made.

    Every pass recomputes the residual from the rows, so rounding does not build up.
    """
    point, direction = probe.vectors.T
    expected = None
    for passes in range(2, _MOST_PASSES + 1):
        sums = measure(replace(probe, vectors=np.column_stack([point, direction])))
        (residual, overlap), (_, length) = sums[-2:]
        gradient = basis.T @ (sums[:-2, 0] - ridge * point)
        size = squared_norm(gradient)
        is_done = size <= _TOLERANCE**2 * (residual + ridge * squared_norm(point))
        # In exact arithmetic the gradient is the one that the last step foresaw.
        is_rounding = expected is not None and 4 * squared_norm(gradient - expected) > size
        if is_done or is_rounding:
            return np.array(point), float(residual), passes
        if expected is None:
            expected, direction = gradient, basis @ gradient
            continue
        step = (overlap - ridge * point @ direction) / (length + ridge * squared_norm(direction))
        expected = gradient - step * (basis.T @ (sums[:-2, 1] + ridge * direction))
        point = point + step * direction
        direction = basis @ expected + squared_norm(expected) / size * direction
    raise InputError(
        f"The precise solve did not converge in {_MOST_PASSES} passes. Raise the sketch size, or "
        "add a small ridge."
    )
