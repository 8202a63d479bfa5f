"""Random projections and certified PCA for Apache Spark. Importing this starts no JVM."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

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

# Names load on first use, so that a worker imports only what its task needs.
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
    if name not in _HOMES:
        raise AttributeError(f"module 'jlspark' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jlspark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
