"""Random projections and certified PCA for Apache Spark. Importing this starts no JVM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jlspark._lazy import load_name
from jlspark._version import __version__

if TYPE_CHECKING:
    from jlspark.api.codes import encoder, evaluate
    from jlspark.api.pca import fit, merge, update
    from jlspark.api.solvers import check_product, lstsq, matmul, sketch_rows
    from jlspark.codes.compact import compact, int8_distances, sign_angles
    from jlspark.core.errors import InputError
    from jlspark.io.models import load, save
    from jlspark.pca.frequent_directions import FrequentDirections
    from jlspark.projections.choice import min_dim, projection
    from jlspark.solvers.probes import freivalds, trace
    from jlspark.solvers.row_sketch import RowSketch

__all__ = [
    "FrequentDirections",
    "InputError",
    "RowSketch",
    "__version__",
    "check_product",
    "compact",
    "encoder",
    "evaluate",
    "fit",
    "freivalds",
    "int8_distances",
    "load",
    "lstsq",
    "matmul",
    "merge",
    "min_dim",
    "projection",
    "save",
    "sign_angles",
    "sketch_rows",
    "trace",
    "update",
]

_HOMES = {
    "FrequentDirections": "pca.frequent_directions",
    "InputError": "core.errors",
    "RowSketch": "solvers.row_sketch",
    "check_product": "api.solvers",
    "compact": "codes.compact",
    "encoder": "api.codes",
    "evaluate": "api.codes",
    "fit": "api.pca",
    "freivalds": "solvers.probes",
    "int8_distances": "codes.compact",
    "load": "io.models",
    "lstsq": "api.solvers",
    "matmul": "api.solvers",
    "merge": "api.pca",
    "min_dim": "projections.choice",
    "projection": "projections.choice",
    "save": "io.models",
    "sign_angles": "codes.compact",
    "sketch_rows": "api.solvers",
    "trace": "solvers.probes",
    "update": "api.pca",
}


def __getattr__(name: str) -> Any:
    return load_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
