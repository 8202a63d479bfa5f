"""The stored forms of the solvers' models."""

from __future__ import annotations

from jlspark.core.matrix import Array
from jlspark.core.model import Json
from jlspark.io.stored import Parts
from jlspark.solvers.kmeans_model import KMeansModel
from jlspark.solvers.regression_model import RegressionModel

_REGRESSION = ("n_rows", "intercept", "rmse", "ridge", "rank", "passes")
_KMEANS = ("cost", "method", "dim", "seed")


def regression_to_parts(model: RegressionModel) -> Parts:
    values = {name: getattr(model, name) for name in _REGRESSION}
    return values | {"optimal": model.is_optimal}, {"coefficients": model.coefficients}


def regression_from_parts(values: Json, arrays: dict[str, Array]) -> RegressionModel:
    named = {name: values[name] for name in _REGRESSION}
    return RegressionModel(arrays["coefficients"], is_optimal=values["optimal"], **named)


def kmeans_to_parts(model: KMeansModel) -> Parts:
    values = {name: getattr(model, name) for name in _KMEANS}
    return values, {"centers": model.centers, "sizes": model.sizes}


def kmeans_from_parts(values: Json, arrays: dict[str, Array]) -> KMeansModel:
    named = {name: values[name] for name in _KMEANS}
    return KMeansModel(arrays["centers"], sizes=arrays["sizes"], **named)
