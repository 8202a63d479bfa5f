"""Fitted k-means centres, and finding the nearest of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jlspark.core.matrix import Array, Matrix, checked_result, dense, slices
from jlspark.core.model import Json, Model, RowMap


class Nearest:
    """Maps rows to the number of their nearest centre."""

    def __init__(self, centers: Array) -> None:
        # ||x - c||^2 is taken about the centres' own middle, or a large mean would cancel it all.
        middle = centers.mean(axis=0)
        self._arms = np.ascontiguousarray((centers - middle).T)
        halves = np.einsum("ij,ij->j", self._arms, self._arms) / 2
        self._centers, self._bars = centers, middle @ self._arms + halves
        # Rounding moves a row's scores by less than |x| @ slopes + floor.
        share = np.finfo(np.float64).eps * (8 + math.sqrt(len(middle)))
        self._slopes = share * np.abs(self._arms).max(axis=1)
        self._floor = np.abs(middle) @ self._slopes + share * halves.max()

    def __call__(self, rows: Matrix) -> Array:
        labels = np.empty(rows.shape[0], np.int32)
        for part in slices(len(labels), 2**20 // len(self._bars)):
            block = rows[part].astype(np.float64, copy=False)
            with np.errstate(over="ignore", invalid="ignore"):
                scores = checked_result(block @ self._arms - self._bars, rows)
            best = scores.argmax(axis=1)
            lowest = scores[np.arange(len(best)), best] - abs(block) @ self._slopes - self._floor
            # Centres far apart in one column can round away what tells their neighbours apart.
            unsure = np.flatnonzero(np.count_nonzero(scores > lowest[:, np.newaxis], axis=1) > 1)
            for some in slices(len(unsure), 2**20 // block.shape[1]):
                best[unsure[some]] = self._by_differences(dense(block[unsure[some]]))
            labels[part] = best
        return labels

    def _by_differences(self, rows: Array) -> Array:
        from scipy.spatial.distance import cdist  # slow to import, and rarely needed

        return np.asarray(cdist(rows, self._centers, "sqeuclidean").argmin(axis=1))


@dataclass(frozen=True, eq=False, repr=False)
class KMeansModel(Model):
    """`transform` gives the number of the nearest centre: one int32 for each row."""

    kind = "kmeans"
    form = "int"
    #: (k, input_dim), in the original space.
    centers: Array
    #: The sum of squared distances from the fitted rows to their nearest centres.
    cost: float
    #: How many of the fitted rows are nearest to each centre.
    sizes: Array
    #: The method, dim and seed of the projection that was clustered. No method means none.
    method: str | None
    dim: int
    seed: int

    @property
    def input_dim(self) -> int:
        return int(self.centers.shape[1])

    @property
    def output_dim(self) -> int:
        return 1

    @property
    def n_rows(self) -> int:
        return int(self.sizes.sum())

    def row_map(self) -> RowMap:
        return Nearest(self.centers)

    def figures(self) -> Json:
        figures = {"n_rows": self.n_rows, "k": len(self.centers), "sizes": self.sizes.tolist()}
        return figures | {
            "cost": self.cost,
            "method": self.method,
            "dim": self.dim,
            "seed": self.seed,
        }

    def __repr__(self) -> str:
        return f"KMeansModel(k={len(self.centers)}, width={self.input_dim}, cost={self.cost:.6g})"
