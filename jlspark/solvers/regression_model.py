"""A fitted linear regression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from jlspark.core.matrix import Array, Matrix, checked_result
from jlspark.core.table import Json, RowMap
from jlspark.models.base import Model
from jlspark.storage.model_format import Parts

_STORED = ("n_rows", "intercept", "rmse", "ridge", "rank", "passes")


@dataclass(frozen=True, eq=False, repr=False)
class RegressionModel(Model):
    """A fit from `jlspark.lstsq`. Its `transform` gives ``X @ coefficients + intercept``.

    Attributes
    ----------
    coefficients : ndarray of shape (input_dim,)
        The shortest of the solutions, if there are several.
    intercept : float
        It is 0 if none was fitted.
    rmse : float
        The root mean squared residual on the fitted rows. A sketched solve only estimates it.
    ridge : float
        The weight of the penalty on the coefficients' squared length.
    n_rows, rank, passes : int
        The rows that were fitted, the independent columns, and the passes that it took.
    is_optimal : bool
        Whether this is the optimum to rounding, rather than the optimum of a sketch.

    Notes
    -----
    The field `layout` is internal: it names the columns that the model was fitted on.

    Examples
    --------
    >>> import jlspark
    >>> jlspark.lstsq([[0.0], [1], [2]], [1.0, 3, 5]).transform([[10.0]]).round(6)
    array([21.])
    """

    kind = "regression"
    title = "Regression model"
    form = "double"
    coefficients: Array
    intercept: float
    rmse: float
    n_rows: int
    ridge: float
    rank: int
    passes: int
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
        return self.to_parts()[0] | {"coefficients": self.coefficients.tolist()}

    def to_parts(self) -> Parts:
        values = {name: getattr(self, name) for name in _STORED}
        return values | {"optimal": self.is_optimal}, {"coefficients": self.coefficients}

    @classmethod
    def from_parts(cls, values: Json, arrays: dict[str, Array]) -> RegressionModel:
        fields = {name: values[name] for name in _STORED}
        return cls(arrays["coefficients"], is_optimal=values["optimal"], **fields)

    def summary_lines(self) -> dict[str, str]:
        how = "to rounding" if self.is_optimal else "on a sketch, so near the optimum"
        lines = {
            "Solved": f"{how}, in {self.passes} pass{'es' if self.passes > 1 else ''}",
            "RMSE": f"{self.rmse:.6g}" if self.is_optimal else f"about {self.rmse:.3g}",
            "Intercept": f"{self.intercept:.6g}",
        }
        if self.ridge:
            lines["Ridge"] = f"{self.ridge:g}"
        elif self.rank < self.input_dim:
            lines["Rank"] = f"{self.rank:,} of {self.input_dim:,}; the shortest solution is given"
        return lines

    def __repr__(self) -> str:
        return f"RegressionModel({self.input_dim} coefficients, rmse={self.rmse:.4g})"


def _predict(coefficients: Array, intercept: float, rows: Matrix) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return checked_result(rows.astype(np.float64, copy=False) @ coefficients + intercept, rows)
