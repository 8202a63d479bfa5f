"""The Spark engine: a `Table` on a DataFrame. Its public names are the algorithms on one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jlspark._lazy import load_name

if TYPE_CHECKING:
    from jlspark.api.solvers import check_product, lstsq, matmul, sketch_rows, trace
    from jlspark.spark.apply import transform
    from jlspark.spark.clustering import kmeans

__all__ = ["check_product", "kmeans", "lstsq", "matmul", "sketch_rows", "trace", "transform"]

# No module may take one of these names: importing it would replace the function.
_HOMES = {
    "check_product": "api.solvers",
    "kmeans": "spark.clustering",
    "lstsq": "api.solvers",
    "matmul": "api.solvers",
    "sketch_rows": "api.solvers",
    "trace": "api.solvers",
    "transform": "spark.apply",
}


def __getattr__(name: str) -> Any:
    return load_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
