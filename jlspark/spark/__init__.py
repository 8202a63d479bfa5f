"""The algorithms on DataFrames."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jlspark.spark.clustering import kmeans
    from jlspark.spark.mapping import transform
    from jlspark.spark.products import check_product, matmul, trace
    from jlspark.spark.regression import lstsq
    from jlspark.spark.row_sketch import sketch_rows

__all__ = ["check_product", "kmeans", "lstsq", "matmul", "sketch_rows", "trace", "transform"]

# Names load on first use, since every task imports this package. No module may take one of these
# names: importing it would replace the function.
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
    if name not in _HOMES:
        raise AttributeError(f"module 'jlspark.spark' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jlspark.spark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
