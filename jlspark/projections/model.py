"""A projection as a stored model: its seed and sizes, and what was measured with it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from jlspark.core.matrix import Array
from jlspark.core.model import Json, Model, RowMap
from jlspark.projections.base import Projection
from jlspark.projections.choice import DELTA, PROVED
from jlspark.projections.distortion import Distortion
from jlspark.projections.inverse import Inverse


@dataclass(frozen=True, eq=False, repr=False)
class ProjectionModel(Model):
    """A random projection whose matrix and width are frozen."""

    kind = "projection"
    projection: Projection
    #: The rows at fit, where they were counted.
    n_rows: int | None = None
    #: The tolerance that picked the width, if one did.
    eps: float | None = None
    distortion: Distortion | None = None
    #: Whether sampled rows were too long, beside their distances, for their dtype to keep those.
    is_blurred: bool = False

    @property
    def input_dim(self) -> int:
        return self.projection.input_dim

    @property
    def output_dim(self) -> int:
        return self.projection.output_dim

    @property
    def is_proved(self) -> bool:
        """Whether `eps` is a theorem that neither rounding nor a measured pair has broken."""
        if self.eps is None or self.projection.method not in PROVED or self.is_blurred:
            return False
        return self.distortion is None or self.distortion.max <= self.eps

    def inverse_transform(self, Y: Any) -> Array:
        """The shortest rows that project to Y. It is lossy: see `Projection.inverse_transform`."""
        return self.projection.inverse_transform(Y)

    def inverse_map(self) -> RowMap:
        """`inverse_transform` on a matrix. It travels as the seed."""
        return Inverse(self.projection)

    def row_map(self) -> RowMap:
        return self.projection.transform

    def figures(self) -> Json:
        return {
            "n_rows": self.n_rows,
            "method": self.projection.method,
            **asdict(self.projection),
            "eps": self.eps,
            "eps_failure_probability": DELTA if self.is_proved else None,
            "distortion": self.distortion and asdict(self.distortion),
        }

    def __repr__(self) -> str:
        measured = f", p99_distortion={self.distortion.p99:.3f}" if self.distortion else ""
        return (
            f"ProjectionModel({self.input_dim} -> {self.output_dim}, "
            f"method={self.projection.method!r}, seed={self.projection.seed}{measured})"
        )
