"""The measures of nearness, and the spaces in which rows are searched."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from jlspark.core.errors import InputError, one_of
from jlspark.core.matrix import Array, Matrix, dense, is_zero, squared_norms
from jlspark.core.table import Features, InputSpec, Role, RowMap

METRICS = ("euclidean", "cosine", "inner_product")
#: Only `neighbors` has this one, for bits that are searched as they stand.
HAMMING = "hamming"
#: What an exact search compares, unless a model prepares its rows.
AS_GIVEN = "the rows as given"
#: From rows to as many other rows, dense or sparse.
MatrixMap = Callable[[Matrix], Matrix]

_IS_ZERO = (
    "is the zero vector, which has no direction and so no cosine with any other. "
    "Filter out such rows, or use the euclidean or inner_product metric."
)


def valid_metric(name: str, *more: str) -> str:
    spelled = name.replace("-", "_") if isinstance(name, str) else name
    return one_of("metric", spelled, (*METRICS, *more))


def unpacked_bits(rows: Matrix) -> Array:
    """Turn bytes, signed or not, into points whose squared distance counts the bits that differ."""
    values = dense(rows)
    if values.dtype != np.uint8:
        if (is_odd := (values < -128) | (values > 255) | (values % 1 != 0)).any():
            raise InputError(
                f"The hamming metric compares packed bits, but a row holds {values[is_odd][0]:g}, "
                "which is not a byte. Give a binary column, or lists like those of numpy.packbits."
            )
        values = values.astype(np.int16).astype(np.uint8)
    return np.unpackbits(values, axis=1).astype(np.float32)


def normalised_for(rows: Matrix, metric: str) -> Matrix:
    """Under cosine, scale rows to length 1, where the Euclidean order is the same."""
    if metric != "cosine":
        return rows
    lengths = np.sqrt(squared_norms(rows))[:, np.newaxis]
    if not lengths.all():
        raise InputError(f"A row {_IS_ZERO}")
    if sparse.issparse(rows):
        return sparse.csr_matrix(rows.multiply(1 / lengths), dtype=rows.dtype)
    return np.divide(rows, lengths, out=np.empty(rows.shape, rows.dtype))


def require_nonzero(rows: Matrix, metric: str) -> None:
    """Under cosine, refuse the first zero vector by its number."""
    if metric == "cosine" and len(zeros := np.flatnonzero(is_zero(rows))):
        raise InputError(f"Row {zeros[0]} {_IS_ZERO}")


def unchanged(rows: Matrix) -> Matrix:
    return rows


@dataclass(frozen=True)
class SearchSpace:
    """Maps queries and stored rows to points that can be compared. It is sent to executors.

    A pair's score is their squared distance, or for inner products their product negated.
    """

    metric: str
    query_points: MatrixMap
    stored_points: MatrixMap
    #: A distance of 1 between points is this distance between rows.
    unit: float = 1.0
    #: Under cosine, tells which stored rows stand for the zero vector, where that can be known.
    zero_test: RowMap | None = None

    @classmethod
    def of_vectors(cls, metric: str, prepare: MatrixMap = unchanged) -> SearchSpace:
        """Compare vectors with vectors. Under cosine, neither may be the zero vector."""
        if metric == HAMMING:
            return cls(metric, unpacked_bits, unpacked_bits)
        if metric != "cosine":
            return cls(metric, prepare, prepare)

        def points(rows: Matrix) -> Matrix:
            # Rounding to float32 would move nearly parallel rows by as much as lies between them.
            return normalised_for(prepare(rows).astype(np.float64, copy=False), metric)

        return cls(metric, points, points, zero_test=is_zero)

    @classmethod
    def of_output(
        cls, metric: str, queries: RowMap, stored: RowMap = unchanged, zero_test: RowMap = is_zero
    ) -> SearchSpace:
        """Compare a model's results. A good row may map to zero, whose cosines are all 0."""
        if metric != "cosine":
            return cls(metric, queries, stored)
        queries, stored = partial(_on_sphere, queries, -2), partial(_on_sphere, stored, -1)
        return cls(metric, queries, stored, zero_test=zero_test)

    def distances(self, scores: Array) -> Array:
        """Turn scores into the metric's distances."""
        if self.metric == "euclidean":
            return np.asarray(np.sqrt(scores) * self.unit)
        return scores * self.unit**2 / (2 if self.metric == "cosine" else 1)

    def max_score(self, distance: float) -> float:
        """Return the greatest score within `distance`, to the last bit, by bisecting the floats."""
        sign = -1 if distance < 0 else 1

        def is_past(bits: int) -> bool:
            with np.errstate(over="ignore"):
                found = self.distances(sign * np.array(bits).view(np.float64))
            return bool(found > distance if sign > 0 else found <= distance)

        first = bisect(range(np.array(np.inf).view(np.int64)), False, key=is_past)
        return sign * float(np.array(first - (sign > 0)).view(np.float64))


@dataclass(frozen=True)
class ExactSearch:
    """How original rows are read and compared: for queries, for reranking and for the truth."""

    space: SearchSpace
    #: The rows that are compared, for people.
    description: str = AS_GIVEN
    #: Fills a row's missing values, if the model imputes.
    impute: MatrixMap | None = None
    #: The width of the points, if they are dense even where the rows are sparse.
    dense_width: int = 0

    def input(self, features: Features, width: int | None = None) -> InputSpec:
        role: Role = "values" if self.impute is None else "allows_missing"
        return InputSpec(features, width, role, self.zero_test)

    @property
    def zero_test(self) -> RowMap | None:
        """Under cosine, tells which original rows are the zero vector."""
        impute = self.impute or unchanged
        return (lambda rows: is_zero(impute(rows))) if self.space.metric == "cosine" else None


def _on_sphere(compute: MatrixMap, spare_axis: int, rows: Matrix) -> Array:
    """Scale results to length 1, and add two axes. Zeros go to one, away from all else."""
    results = dense(compute(rows))
    points = np.zeros((results.shape[0], results.shape[1] + 2))
    points[:, :-2] = results
    points[is_zero(points), spare_axis] = 1
    points /= np.sqrt(squared_norms(points))[:, np.newaxis]
    return points
