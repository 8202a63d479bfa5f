"""A projection as a stored model: its seed and sizes, and what was measured with it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.core.model import Json, Model, RowMap
from jlspark.projections.choice import DELTA, PROVED
from jlspark.projections.distortion import Distortion
from jlspark.projections.operators import GENERATOR_VERSION, KINDS, Projection, fingerprint


@dataclass(frozen=True, eq=False, repr=False)
class ProjectionModel(Model):
    """A random projection whose matrix and width are frozen."""

    kind = "projection"
    projection: Projection
    #: The rows at fit, where they were counted.
    n_rows: int | None = None
    #: The tolerance that picked the width, if one did.
    eps: float | None = None
    _distortion: Distortion | None = None

    @property
    def input_dim(self) -> int:
        return self.projection.input_dim

    @property
    def output_dim(self) -> int:
        return self.projection.output_dim

    def inverse_transform(self, Y: Any) -> Array:
        raise InputError(
            "A random projection keeps distances, but rows cannot be rebuilt from it. "
            "For that, fit a low-rank model with `jlspark reduce` or `jlspark.ml.PCA`."
        )

    def _row_map(self) -> RowMap:
        return self.projection.transform

    def _describe(self) -> Json:
        proved = self.eps is not None and self.projection.method in PROVED
        return {
            "n_rows": self.n_rows,
            "method": self.projection.method,
            **asdict(self.projection),
            "eps": self.eps,
            "eps_failure_probability": DELTA if proved else None,
            "distortion": self._distortion and asdict(self._distortion),
        }

    def _summary(self) -> dict[str, str]:
        lines = {"Method": f"{self.projection.method}, seed {self.projection.seed}"}
        if self.eps is not None and self.projection.method in PROVED:
            lines["Promised eps"] = f"{self.eps:g} for all pairs, with probability {1 - DELTA:.0%}"
        elif self.eps is not None:
            lines["Target eps"] = f"{self.eps:g}, not proved for this method"
        if seen := self._distortion:
            lines["Distortion"] = (
                f"median {seen.median:.3f}, 90% {seen.p90:.3f}, 99% {seen.p99:.3f}, "
                f"worst {seen.max:.3f}, over {seen.n_pairs:,} sampled pairs"
            )
        return lines

    def __repr__(self) -> str:
        measured = f", p99_distortion={self._distortion.p99:.3f}" if self._distortion else ""
        return (
            f"ProjectionModel({self.input_dim} -> {self.output_dim}, "
            f"method={self.projection.method!r}, seed={self.projection.seed}{measured})"
        )

    def _to_parts(self) -> tuple[Json, dict[str, Array]]:
        return {
            "method": self.projection.method,
            "generator_version": GENERATOR_VERSION,
            "spec": asdict(self.projection),
            "fingerprint": fingerprint(self.projection),
            "n_rows": self.n_rows,
            "eps": self.eps,
            "distortion": self._distortion and asdict(self._distortion),
        }, {}

    @classmethod
    def _from_parts(cls, values: Json, arrays: dict[str, Array]) -> ProjectionModel:
        if values["generator_version"] > GENERATOR_VERSION or values["method"] not in KINDS:
            raise InputError("its projection comes from a newer jlspark. Upgrade jlspark.")
        projection = KINDS[values["method"]](**values["spec"])
        if not np.allclose(fingerprint(projection), values["fingerprint"], rtol=1e-9, atol=1e-9):
            raise InputError(
                "its seed gives a different matrix here than where it was made. "
                "Reinstall jlspark, NumPy and SciPy."
            )
        distortion = values["distortion"] and Distortion(**values["distortion"])
        return cls(projection, values["n_rows"], values["eps"], distortion)
