"""A fitted linear regression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from jlspark.core.matrix import Array, Matrix, checked_result
from jlspark.core.model import Json, Model, RowMap


@dataclass(frozen=True, eq=False, repr=False)
class RegressionModel(Model):
    """`transform` gives `X @ coefficients + intercept`: one float64 for each row."""

    kind = "regression"
    form = "double"
    coefficients: Array
    intercept: float
    #: The root mean squared residual on the fitted rows. A sketched solve can only estimate it.
    rmse: float
    n_rows: int
    ridge: float
    rank: int
    passes: int
    #: Whether this is the optimum to rounding, rather than the optimum of a sketch.
    is_optimal: bool

    @property
    def input_dim(self) -> int:
        return len(self.coefficients)

    @property
    def output_dim(self) -> int:
        return 1

    def row_map(self) -> RowMap:
        return partial(_predict, self.coefficients, self.intercept)

    def figures(self) -> Json:
        return {
            "n_rows": self.n_rows,
            "intercept": self.intercept,
            "rmse": self.rmse,
            "ridge": self.ridge,
            "rank": self.rank,
            "passes": self.passes,
            "optimal": self.is_optimal,
            "coefficients": self.coefficients.tolist(),
        }

    def __repr__(self) -> str:
        return f"RegressionModel({self.input_dim} coefficients, rmse={self.rmse:.4g})"


def _predict(coefficients: Array, intercept: float, rows: Matrix) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return checked_result(rows.astype(np.float64, copy=False) @ coefficients + intercept, rows)
