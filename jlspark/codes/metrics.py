"""The three measures of nearness, and the spaces in which stored rows are searched."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jlspark.core.errors import InputError, one_of
from jlspark.core.matrix import Array, Matrix, squared_norms

METRICS = ("euclidean", "cosine", "inner_product")


def metric_named(name: str) -> str:
    return one_of("metric", name.replace("-", "_") if isinstance(name, str) else name, METRICS)


def prepared(rows: Matrix, metric: str) -> Matrix:
    """Rows of length 1 for cosine, whose order is then the Euclidean one. Else the same rows."""
    if metric != "cosine":
        return rows
    lengths = row_lengths(rows)[:, np.newaxis]
    if sparse.issparse(rows):
        return sparse.csr_matrix(rows.multiply(1 / lengths), dtype=rows.dtype)
    return np.divide(rows, lengths, out=np.empty(rows.shape, rows.dtype))


def row_lengths(rows: Matrix) -> Array:
    """Refuses a row that has no direction."""
    lengths: Array = np.sqrt(squared_norms(rows))
    if not lengths.all():
        raise InputError(
            "A row is the zero vector, which has no direction and so no cosine with any other. "
            "Filter out such rows, or use the euclidean or inner_product metric."
        )
    return lengths


def as_given(rows: Matrix) -> Matrix:
    return rows


@dataclass(frozen=True)
class Space:
    """Queries and stored rows as plain points. It is sent to executors.

    A pair's score is their squared distance, or for inner products their product negated.
    """

    metric: str
    of_queries: Callable[[Matrix], Matrix]
    of_stored: Callable[[Matrix], Matrix]
    #: What a length of 1 among the points is among the rows.
    unit: float = 1.0

    @classmethod
    def of_vectors(
        cls,
        metric: str,
        queries: Callable[[Matrix], Matrix] = as_given,
        stored: Callable[[Matrix], Matrix] = as_given,
    ) -> Space:
        return cls(
            metric,
            lambda rows: prepared(queries(rows), metric),
            lambda rows: prepared(stored(rows), metric),
        )

    def distances(self, scores: Array) -> Array:
        """The Euclidean distance, 1 less the cosine, or the inner product negated."""
        if self.metric == "euclidean":
            return np.asarray(np.sqrt(scores) * self.unit)
        return scores * self.unit**2 / (2 if self.metric == "cosine" else 1)
