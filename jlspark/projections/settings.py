"""The options of a random projection."""

from __future__ import annotations

from dataclasses import dataclass

from jlspark.core.errors import InputError, fraction, one_of, valid_seed, whole_number
from jlspark.projections.base import Projection
from jlspark.projections.choice import METHODS, for_table


@dataclass(frozen=True)
class ProjectionSettings:
    dim: int | None = None
    #: Instead of `dim`: keep every squared distance within 1 +- eps.
    eps: float | None = None
    method: str = "auto"
    seed: int = 0

    def __post_init__(self) -> None:
        if (self.dim is None) == (self.eps is None):
            raise InputError(
                "Give exactly one of the width to project to (--dim, or k in Python) and the "
                "distortion to allow (--eps, or eps)."
            )
        if self.eps is None:
            whole_number("The width to project to", self.dim)
        else:
            fraction("eps", self.eps)
        one_of("method", self.method, METHODS)
        valid_seed(self.seed)

    def projection(self, width: int, nonzeros: float | None, n_rows: int) -> Projection:
        """For a table of this shape. `n_rows` matters only with `eps`."""
        points = max(2, n_rows)  # one row has no distances, but later rows will
        return for_table(
            self.method, width, nonzeros, self.seed, dim=self.dim, eps=self.eps, n_rows=points
        )
