"""Fitted k-means centres, and finding the nearest of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from jlspark.core.matrix import Array, Matrix, checked_result, dense, slices
from jlspark.core.table import Json, RowMap
from jlspark.models.base import Model
from jlspark.storage.model_format import Parts

#: Scores, and rows made dense, are held this many values at a time.
_CHUNK_VALUES = 2**20


class NearestCenter:
    """Maps rows to the number of their nearest centre."""

    def __init__(self, centers: Array) -> None:
        # ||x - c||^2 is taken about the centres' own middle, or a large mean would cancel it all.
        middle = centers.mean(axis=0)
        self._offsets = np.ascontiguousarray((centers - middle).T)
        half_squares = np.einsum("ij,ij->j", self._offsets, self._offsets) / 2
        self._centers, self._biases = centers, middle @ self._offsets + half_squares
        # Rounding moves a row's scores by less than |x| @ slopes + floor.
        precision = np.finfo(np.float64).eps * (8 + math.sqrt(len(middle)))
        self._error_slopes = precision * np.abs(self._offsets).max(axis=1)
        self._error_floor = np.abs(middle) @ self._error_slopes + precision * half_squares.max()

    def __call__(self, rows: Matrix) -> Array:
        labels = np.empty(rows.shape[0], np.int32)
        for part in slices(len(labels), _CHUNK_VALUES // len(self._biases)):
            block = rows[part].astype(np.float64, copy=False)
            with np.errstate(over="ignore", invalid="ignore"):
                scores = checked_result(block @ self._offsets - self._biases, rows)
            best = scores.argmax(axis=1)
            top = scores[np.arange(len(best)), best]
            lowest = top - abs(block) @ self._error_slopes - self._error_floor
            # Centres far apart in one column can round away what tells their neighbours apart.
            unsure = np.flatnonzero(np.count_nonzero(scores > lowest[:, np.newaxis], axis=1) > 1)
            for chunk in slices(len(unsure), _CHUNK_VALUES // block.shape[1]):
                best[unsure[chunk]] = self._by_differences(dense(block[unsure[chunk]]))
            labels[part] = best
        return labels

    def _by_differences(self, rows: Array) -> Array:
        from scipy.spatial.distance import cdist  # slow to import, and rarely needed

        return np.asarray(cdist(rows, self._centers, "sqeuclidean").argmin(axis=1))


@dataclass(frozen=True, eq=False, repr=False)
class KMeansModel(Model):
    """Centres from `jlspark.kmeans`. Its `transform` gives each row's nearest, as an int32.

    Attributes
    ----------
    centers : ndarray of shape (k, input_dim)
        In the original columns.
    cost : float
        The sum of squared distances from the fitted rows to their nearest centres.
    sizes : ndarray of shape (k,)
        How many of the fitted rows are nearest to each centre.
    method : str or None
        The projection that was clustered, or None if the rows were not projected.
    dim, seed : int
        The width that was clustered, and the seed of the fit.

    Notes
    -----
    The field `layout` is internal: it names the columns that the model was fitted on.

    Examples
    --------
    >>> import jlspark
    >>> model = jlspark.kmeans([[0.0], [2], [10], [12]], k=2)
    >>> model.centers[model.transform([[3.0], [9]])].tolist()
    [[1.0], [11.0]]
    """

    kind = "kmeans"
    title = "k-means clusters"
    form = "int"
    centers: Array
    cost: float
    sizes: Array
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
        return NearestCenter(self.centers)

    def figures(self) -> Json:
        figures = {"n_rows": self.n_rows, "k": len(self.centers), "sizes": self.sizes.tolist()}
        return figures | self.to_parts()[0]

    def to_parts(self) -> Parts:
        values = {name: getattr(self, name) for name in ("cost", "method", "dim", "seed")}
        return values, {"centers": self.centers, "sizes": self.sizes}

    @classmethod
    def from_parts(cls, values: Json, arrays: dict[str, Array]) -> KMeansModel:
        return cls(arrays["centers"], sizes=arrays["sizes"], **values)

    def summary_lines(self) -> dict[str, str]:
        projection = f"{self.method} to {self.dim:,}" if self.method else "no projection"
        sizes = self.sizes
        return {
            "Clusters": f"{len(sizes):,}, of {sizes.min():,} to {sizes.max():,} rows",
            "Cost": f"{self.cost:.6g}, measured on the original rows",
            "Method": f"{projection}, seed {self.seed}",
        }

    def __repr__(self) -> str:
        return f"KMeansModel(k={len(self.centers)}, width={self.input_dim}, cost={self.cost:.6g})"
