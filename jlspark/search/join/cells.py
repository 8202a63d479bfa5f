"""Cells: which one a point lies in, and how far it is from each of the others.

Cells are cut in a few principal directions, on a lattice of whole numbers. Every sum of products
there is exact in float32, so a point's cells do not depend on the batch that it comes in.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jlspark.core import linalg
from jlspark.core.matrix import Array, Matrix, columns_in_use, dense, slices, squared_norms
from jlspark.pca.preparation import unit_rows
from jlspark.solvers import lloyd

_DIRECTIONS, _LLOYD_STEPS = 64, 8
#: The directions hold at most so many values, and are found from at most so many rows.
_BASIS_VALUES, _BASIS_ROWS = 2**22, 4096
#: Points lie within this of the lattice's origin, which keeps their squared distances under 2^24.
_RADIUS = 2000
_CHUNK_VALUES = 2**18


@dataclass(frozen=True)
class Lattice:
    """Takes points to whole coordinates. Rounding aside, it lengthens no difference."""

    #: Orthonormal, on these columns of sparse points, or on all.
    basis: Array
    columns: Array | None
    #: For inner products, cells go by direction alone.
    normalises: bool
    origin: Array
    #: The distance between points that one step of the lattice stands for.
    step: float

    @classmethod
    def fit(cls, points: Matrix, metric: str) -> Lattice:
        normalises, columns = metric == "inner_product", None
        points = _as_doubles(points[:_BASIS_ROWS], normalises)
        used = points
        if sparse.issparse(points):
            columns, used = columns_in_use(points)
        basis = _principal_directions(used)
        coordinates = dense(used @ basis)
        origin = np.median(coordinates, axis=0)
        radius = 2 * np.quantile(np.sqrt(squared_norms(coordinates - origin)), 0.95)
        return cls(basis, columns, normalises, origin, float(radius) / _RADIUS or 1.0)

    def __call__(self, points: Matrix) -> Array:
        result = np.empty((points.shape[0], self.basis.shape[1]), np.float32)
        if self.columns is not None and not self.normalises:
            points = points[:, self.columns]
        for part in slices(len(result), max(256, _CHUNK_VALUES // len(self.basis))):
            rows = _as_doubles(points[part], self.normalises)
            rows = rows[:, self.columns] if self.columns is not None and self.normalises else rows
            coordinates = dense(rows @ self.basis) - self.origin
            # Moving far points in to a ball lengthens no difference either.
            lengths = np.sqrt(squared_norms(coordinates))[:, np.newaxis]
            result[part] = np.rint(coordinates / np.maximum(self.step, lengths / _RADIUS))
        return result

    def reach(self, max_score: float) -> float:
        """Return the most steps between two points whose score is within `max_score`."""
        if self.normalises:
            return math.inf
        return 1.001 * (math.sqrt(max(0, max_score)) / self.step + math.sqrt(self.basis.shape[1]))


@dataclass(frozen=True)
class Cells:
    lattice: Lattice
    #: In an order that keeps near ones together.
    centres: Array
    #: How many of the sampled points lie in each.
    sizes: Array
    #: Whatever the margin, a query probes enough cells to meet so many points.
    least: int

    @classmethod
    def fit(cls, points: Matrix, count: int, least: int, metric: str) -> Cells:
        """Cut distinct points, which are in random order, into about `count` cells."""
        lattice = Lattice.fit(points, metric)
        sample = lattice(points)
        centres = lloyd.lloyd(sample, sample[:count], _LLOYD_STEPS, assign=_nearest)[0]
        centres = np.unique(np.rint(centres).astype(np.float32), axis=0)
        centres = centres[_by_bisection(centres, np.arange(len(centres)))]
        sizes = np.bincount(_nearest(centres, sample), minlength=len(centres))
        return cls(lattice, centres, sizes, least)

    def homes(self, points: Matrix) -> Array:
        return _nearest(self.centres, self.lattice(points))

    def probes(self, points: Matrix, margin: float) -> tuple[Array, Matrix]:
        """Return each point's cell, and a sparse row with 1 + the margin of each that it probes."""
        homes, probes = [], []
        for home, margins in self.margins(self.lattice(points)):
            at = np.flatnonzero(margins <= np.float32(min(margin, 4 * _RADIUS)))
            starts = np.searchsorted(at, np.arange(len(home) + 1) * margins.shape[1])
            parts = margins.ravel()[at] + 1, at % margins.shape[1], starts
            homes.append(home)
            probes.append(sparse.csr_matrix(parts, margins.shape))
        return np.concatenate(homes), sparse.vstack(probes, "csr")

    def margins(self, coordinates: Array) -> Iterator[tuple[Array, Array]]:
        """Yield, a few points at a time, their cells and a lower bound on their way to each cell.

        That is the distance to the plane halfway between their own centre and the other.
        """
        inverse_gaps = self._inverse_gaps()
        for scores in _scores(self.centres, coordinates):
            homes = scores.argmin(axis=1)
            scores -= scores[np.arange(len(homes)), homes, np.newaxis]
            scores *= inverse_gaps[homes]
            yield homes, scores

    def _inverse_gaps(self) -> Array:
        """Return 1 over the distances between centres, or 0 where a cell must probe the other."""
        squares = np.einsum("ij,ij->i", self.centres, self.centres)
        gaps = np.sqrt(squares[:, np.newaxis] + squares - 2 * self.centres @ self.centres.T)
        inverse = 1 / np.maximum(gaps, 1)
        for small in np.flatnonzero(self.sizes < self.least):
            order = np.argsort(gaps[small], kind="stable")
            enough = np.searchsorted(np.cumsum(self.sizes[order]), self.least)
            inverse[small, order[: enough + 1]] = 0
        return np.asarray(inverse)


def _as_doubles(points: Matrix, normalises: bool) -> Matrix:
    points = points.astype(np.float64, copy=False)
    return unit_rows(points) if normalises else points


def _principal_directions(points: Matrix) -> Array:
    """Find directions of about the most variance, by a few steps of subspace iteration."""
    width = points.shape[1]
    if width <= _DIRECTIONS:
        return np.eye(width, max(1, width))
    mean = np.asarray(points.mean(axis=0)).ravel()
    count = max(1, min(_DIRECTIONS, _BASIS_VALUES // width))
    basis = np.random.default_rng(0).standard_normal((width, count))
    for _ in range(3):
        scores = points @ basis - mean @ basis
        scores /= np.abs(scores).max() or 1
        product = points.T @ scores - np.outer(mean, scores.sum(axis=0))
        basis = linalg.orthonormal(product / (np.abs(product).max() or 1))
    return basis


def _scores(centres: Array, points: Array) -> Iterator[Array]:
    """Yield half the squared distances to the centres, less a term that is the point's own."""
    halves = np.einsum("ij,ij->i", centres, centres) / 2
    for part in slices(len(points), _CHUNK_VALUES // len(centres)):
        scores = points[part] @ centres.T
        yield np.subtract(halves, scores, out=scores)


def _nearest(centres: Array, points: Array) -> Array:
    return np.concatenate([scores.argmin(axis=1) for scores in _scores(centres, points)])


def _by_bisection(centres: Array, some: Array) -> Array:
    """Order centres as the leaves of a tree that halves them along their widest direction."""
    if len(some) <= 2:
        return some
    spread = centres[some] - centres[some].mean(axis=0)
    along = spread @ spread[squared_norms(spread).argmax()].astype(np.float64)
    for _ in range(4):
        along = spread @ (along / np.abs(along).max() @ spread)
    halves = np.array_split(some[np.argsort(along, kind="stable")], 2)
    return np.concatenate([_by_bisection(centres, half) for half in halves])
