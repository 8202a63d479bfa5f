"""A projection as a stored model: its seed and sizes, and what was measured with it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.core.table import Json, RowMap
from jlspark.models.base import Model
from jlspark.projections import report
from jlspark.projections.base import Projection, fingerprint
from jlspark.projections.choice import DELTA, PROVED
from jlspark.projections.distortion import Distortion
from jlspark.projections.inverse import InverseProjection
from jlspark.projections.operators import GENERATOR_VERSION, KINDS
from jlspark.storage.model_format import Parts


@dataclass(frozen=True, eq=False, repr=False)
class ProjectionModel(Model):
    """A random projection, with what was measured when it was applied to a table.

    `jlspark.load` returns one for the output of `jlspark project`, or for a saved `Projection`.

    Attributes
    ----------
    projection : Projection
        The method, widths and seed, which fix the matrix.
    n_rows : int or None
        The number of rows in the fit, if they were counted.
    eps : float or None
        The distortion from which the width was chosen, if it was not given directly.
    distortion : Distortion or None
        How the squared distances between sampled rows changed.
    is_blurred : bool
        Whether sampled rows were so large, compared with their distances, that rounding the
        result loses those distances.

    Notes
    -----
    The field `layout` is internal: it names the columns that the model was fitted on.

    Examples
    --------
    >>> import jlspark
    >>> model = ProjectionModel(jlspark.projection("srht", 1000, 64, seed=7))
    >>> model
    ProjectionModel(1000 -> 64, method='srht', seed=7)
    >>> model.transform(np.ones((3, 1000))).shape
    (3, 64)
    """

    kind = "projection"
    title = "Random projection"
    projection: Projection
    n_rows: int | None = None
    eps: float | None = None
    distortion: Distortion | None = None
    is_blurred: bool = False

    @property
    def input_dim(self) -> int:
        return self.projection.input_dim

    @property
    def output_dim(self) -> int:
        return self.projection.output_dim

    @property
    def is_proved(self) -> bool:
        """Whether `eps` is proved for the method, and neither rounding nor a sample broke it."""
        if self.eps is None or self.projection.method not in PROVED or self.is_blurred:
            return False
        return self.distortion is None or self.distortion.max <= self.eps

    def inverse_transform(self, Y: Any) -> Array:
        """Return the shortest rows that project to `Y`. What the projection dropped stays lost.

        Parameters
        ----------
        Y : array-like of shape (n, output_dim), or one vector
            Projected rows, as `transform` gives them.

        Returns
        -------
        ndarray of shape (n, input_dim), or one vector

        Examples
        --------
        >>> import jlspark
        >>> ProjectionModel(jlspark.projection("srht", 100, 2)).inverse_transform([[3, 4]]).shape
        (1, 100)
        """
        return self.projection.inverse_transform(Y)

    def inverse_map(self) -> RowMap:
        """Return `inverse_transform` as a function that is sent to executors as the seed alone."""
        return InverseProjection(self.projection)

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

    def to_parts(self) -> Parts:
        values = {
            "method": self.projection.method,
            "generator_version": GENERATOR_VERSION,
            "spec": asdict(self.projection),
            "fingerprint": fingerprint(self.projection),
            "n_rows": self.n_rows,
            "eps": self.eps,
            "distortion": self.distortion and asdict(self.distortion),
        }
        return values | ({"blurred": True} if self.is_blurred else {}), {}

    @classmethod
    def from_parts(cls, values: Json, arrays: dict[str, Array]) -> ProjectionModel:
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
        return cls(projection, values["n_rows"], values["eps"], distortion, blurred)

    summary_lines = report.summary
    panels = report.panels

    def __repr__(self) -> str:
        measured = f", p99_distortion={self.distortion.p99:.3f}" if self.distortion else ""
        return (
            f"ProjectionModel({self.input_dim} -> {self.output_dim}, "
            f"method={self.projection.method!r}, seed={self.projection.seed}{measured})"
        )
