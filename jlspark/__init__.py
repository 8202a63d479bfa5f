"""Random projections and certified PCA for Apache Spark. Importing this starts no JVM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from jlspark._lazy import load_name
from jlspark._version import __version__

if TYPE_CHECKING:
    from jlspark.core.choice import min_dim, projection
    from jlspark.core.codes import compact, int8_distances, sign_angles
    from jlspark.core.errors import InputError
    from jlspark.core.frequent_directions import FrequentDirections
    from jlspark.core.probes import freivalds, trace
    from jlspark.core.row_sketch import RowSketch
    from jlspark.io.models import load, save

__all__ = [
    "FrequentDirections",
    "InputError",
    "RowSketch",
    "__version__",
    "compact",
    "freivalds",
    "int8_distances",
    "load",
    "min_dim",
    "projection",
    "save",
    "sign_angles",
    "trace",
]

_HOMES = {
    "FrequentDirections": "core.frequent_directions",
    "InputError": "core.errors",
    "RowSketch": "core.row_sketch",
    "compact": "core.codes",
    "freivalds": "core.probes",
    "int8_distances": "core.codes",
    "load": "io.models",
    "min_dim": "core.choice",
    "projection": "core.choice",
    "save": "io.models",
    "sign_angles": "core.codes",
    "trace": "core.probes",
}


def __getattr__(name: str) -> Any:
    return load_name(__name__, _HOMES, name)


def __dir__() -> list[str]:
    return __all__
