"""A projection whose rows are stored as compact codes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

from jlspark.core.errors import InputError, one_of
from jlspark.core.matrix import Array, Matrix
from jlspark.core.table import Json, RowMap
from jlspark.models.base import Model
from jlspark.projections.base import Projection
from jlspark.projections.model import ProjectionModel
from jlspark.projections.settings import ProjectionSettings
from jlspark.search import compact as codes
from jlspark.storage.model_format import Parts


@dataclass(frozen=True, eq=False, repr=False)
class CompactModel(Model):
    """A random projection whose `transform` gives compact codes, as uint8.

    `jlspark.project` makes one when given `compact`. Compare its codes with `int8_distances` or
    `sign_angles`. It is a kind of its own, so that nothing which expects floats is handed bytes.

    Attributes
    ----------
    projection : Projection
        What is applied before rounding.
    code : {"int8", "bits"}
        As in `jlspark.compact`.
    input_dim, output_dim : int
        The width of a row, and the number of projected values in a code.

    Notes
    -----
    The other fields are internal. `projection_model` is the model before rounding, and `layout`
    names the columns that it was fitted on.

    Examples
    --------
    >>> import tempfile, numpy as np, jlspark
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model = jlspark.project(np.eye(32), f"{folder}/codes", dim=16, compact="bits").model
    >>> model.transform(np.eye(32)).shape
    (32, 2)
    """

    kind = "compact"
    title = "Random projection to compact codes"
    form = "bytes"
    #: Its distortion, if any, was measured on the codes.
    projection_model: ProjectionModel
    code: str

    def __post_init__(self) -> None:
        codes.code_bytes(self.code, self.output_dim)

    @property
    def projection(self) -> Projection:
        return self.projection_model.projection

    @property
    def input_dim(self) -> int:
        return self.projection_model.input_dim

    @property
    def output_dim(self) -> int:
        """The number of projected values in a code, which is not its length in bytes."""
        return self.projection_model.output_dim

    def row_map(self) -> RowMap:
        return partial(_encode, self.projection, self.code)

    def figures(self) -> Json:
        size = codes.code_bytes(self.code, self.output_dim)
        figures = {"eps_failure_probability": None, "compact": self.code, "bytes_a_row": size}
        return self.projection_model.figures() | figures

    def to_parts(self) -> Parts:
        values, arrays = self.projection_model.to_parts()
        return values | {"code": self.code}, arrays

    @classmethod
    def from_parts(cls, values: Json, arrays: dict[str, Array]) -> CompactModel:
        if values["code"] not in codes.CODES:
            raise InputError("its compact code comes from a newer jlspark. Upgrade jlspark.")
        return cls(ProjectionModel.from_parts(values, arrays), values["code"])

    def summary_lines(self) -> dict[str, str]:
        lines = replace(self.projection_model, eps=None).summary_lines()
        lines["Code"] = (
            f"{self.code}, {codes.code_bytes(self.code, self.output_dim):,} bytes per row"
        )
        if (eps := self.projection_model.eps) is not None:
            lines["Target eps"] = f"{eps:g}, not proved for rounded values"
        if self.code == "bits" and self.projection.method == "gaussian":
            error = math.pi / 2 / math.sqrt(self.output_dim)
            lines["Angles"] = f"standard error at most {math.ceil(1e3 * error) / 1e3} radians"
        elif self.code == "bits":
            lines["Angles"] = "their accuracy is not proved for this method"
        return lines

    def __repr__(self) -> str:
        return (
            f"CompactModel({self.input_dim} -> {self.output_dim}, code={self.code!r}, "
            f"method={self.projection.method!r}, seed={self.projection.seed})"
        )


def settings_for(code: str, settings: ProjectionSettings) -> ProjectionSettings:
    """Return the projection to use under `code`, unless its codes would mean nothing."""
    if one_of("compact code", code, codes.CODES) == "int8":
        return settings
    if settings.dim is None:
        raise InputError("Sign bits keep angles, not distances. Give --dim instead of --eps.")
    codes.code_bytes(code, settings.dim)
    if settings.method in ("sparse", "countsketch"):
        raise InputError(
            f"The method {settings.method} can leave most outputs at zero, which has no sign. "
            "For sign bits, use gaussian or srht."
        )
    return replace(settings, method="gaussian") if settings.method == "auto" else settings


def _encode(projection: Projection, code: str, rows: Matrix) -> Array:
    return codes.compact(projection.transform(rows), code)
