"""The algorithms on DataFrames."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jlspark._lazy import load_name

if TYPE_CHECKING:
    from jlspark.spark.clustering import kmeans
    from jlspark.spark.mapping import transform
    from jlspark.spark.products import check_product, matmul, trace
    from jlspark.spark.regression import lstsq
    from jlspark.spark.row_sketch import sketch_rows

__all__ = ["check_product", "kmeans", "lstsq", "matmul", "sketch_rows", "trace", "transform"]

# No module may take one of these names: importing it would replace the function.
_HOMES = {
    "check_product": "products",
    "kmeans": "clustering",
    "lstsq": "regression",
    "matmul": "products",
    "sketch_rows": "row_sketch",
    "trace": "products",
    "transform": "mapping",
}


def __getattr__(name: str) -> Any:
    return load_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
