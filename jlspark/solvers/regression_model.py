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
    coefficients: Array
    intercept: float
    #: The root mean squared residual on the fitted rows. A sketched solve can only estimate it.
    rmse: float
    n_rows: int
    _ridge: float
    _rank: int
    _passes: int
    #: Whether this is the optimum to rounding, rather than the optimum of a sketch.
    _is_optimal: bool

    @property
    def input_dim(self) -> int:
        return len(self.coefficients)

    @property
    def output_dim(self) -> int:
        return 1

    def _row_map(self) -> RowMap:
        return partial(_predict, self.coefficients, self.intercept)

    def _describe(self) -> Json:
        return self._to_parts()[0] | {"coefficients": self.coefficients.tolist()}

    def _summary(self) -> dict[str, str]:
        how = "to rounding" if self._is_optimal else "on a sketch, so near the optimum"
        lines = {
            "Solved": f"{how}, in {self._passes} pass{'es' if self._passes > 1 else ''}",
            "RMSE": f"{self.rmse:.6g}" if self._is_optimal else f"about {self.rmse:.3g}",
            "Intercept": f"{self.intercept:.6g}",
        }
        if self._ridge:
            lines["Ridge"] = f"{self._ridge:g}"
        elif self._rank < self.input_dim:
            lines["Rank"] = f"{self._rank:,} of {self.input_dim:,}; the shortest solution is given"
        return lines

    def __repr__(self) -> str:
        return f"RegressionModel({self.input_dim} coefficients, rmse={self.rmse:.4g})"

    def _to_parts(self) -> tuple[Json, dict[str, Array]]:
        return {
            "n_rows": self.n_rows,
            "intercept": self.intercept,
            "rmse": self.rmse,
            "ridge": self._ridge,
            "rank": self._rank,
            "passes": self._passes,
            "optimal": self._is_optimal,
        }, {"coefficients": self.coefficients}

    @classmethod
    def _from_parts(cls, values: Json, arrays: dict[str, Array]) -> RegressionModel:
        names = "intercept", "rmse", "n_rows", "ridge", "rank", "passes", "optimal"
        return cls(arrays["coefficients"], *(values[name] for name in names))


def _predict(coefficients: Array, intercept: float, rows: Matrix) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return checked_result(rows.astype(np.float64, copy=False) @ coefficients + intercept, rows)
