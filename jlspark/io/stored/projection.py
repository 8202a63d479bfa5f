"""The stored form of a projection: its seed and sizes, and what was measured with it."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.core.model import Json
from jlspark.io.stored import Parts
from jlspark.projections.base import fingerprint
from jlspark.projections.distortion import Distortion
from jlspark.projections.model import ProjectionModel
from jlspark.projections.operators import GENERATOR_VERSION, KINDS


def to_parts(model: ProjectionModel) -> Parts:
    values = {
        "method": model.projection.method,
        "generator_version": GENERATOR_VERSION,
        "spec": asdict(model.projection),
        "fingerprint": fingerprint(model.projection),
        "n_rows": model.n_rows,
        "eps": model.eps,
        "distortion": model.distortion and asdict(model.distortion),
    }
    return values | ({"blurred": True} if model.is_blurred else {}), {}


def from_parts(values: Json, arrays: dict[str, Array]) -> ProjectionModel:
    if values["generator_version"] > GENERATOR_VERSION or values["method"] not in KINDS:
        raise InputError("its projection comes from a newer jlspark. Upgrade jlspark.")
    projection = KINDS[values["method"]](**values["spec"])
    if not np.allclose(fingerprint(projection), values["fingerprint"], rtol=1e-9, atol=1e-9):
        raise InputError(
            "its seed gives a different matrix here than where it was made. "
            "Reinstall jlspark, NumPy and SciPy."
        )
    distortion = values["distortion"] and Distortion(**values["distortion"])
    blurred = bool(values.get("blurred"))
    return ProjectionModel(projection, values["n_rows"], values["eps"], distortion, blurred)
