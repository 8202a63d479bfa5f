"""A projection whose rows are stored as compact codes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from jlspark.codes import compact as codes
from jlspark.core.errors import InputError, one_of
from jlspark.core.matrix import Array, Matrix
from jlspark.core.model import Json, Model, RowMap
from jlspark.projections.base import Projection
from jlspark.projections.model import ProjectionModel
from jlspark.projections.settings import ProjectionSettings


@dataclass(frozen=True, eq=False, repr=False)
class CompactModel(Model):
    """`transform` gives each row's code as uint8, for `int8_distances` or `sign_angles`.

    It is a kind of its own, so that nothing which expects projected values is handed bytes.
    """

    kind = "compact"
    form = "bytes"
    #: Its distortion, if any, was measured on the codes.
    plain: ProjectionModel
    #: "int8" or "bits".
    code: str

    def __post_init__(self) -> None:
        codes.code_bytes(self.code, self.output_dim)

    @property
    def projection(self) -> Projection:
        return self.plain.projection

    @property
    def input_dim(self) -> int:
        return self.plain.input_dim

    @property
    def output_dim(self) -> int:
        """The projected values in a code, not its bytes."""
        return self.plain.output_dim

    def row_map(self) -> RowMap:
        return partial(_encode, self.projection, self.code)

    def figures(self) -> Json:
        size = codes.code_bytes(self.code, self.output_dim)
        figures = {"eps_failure_probability": None, "compact": self.code, "bytes_a_row": size}
        return self.plain.figures() | figures

    def __repr__(self) -> str:
        return (
            f"CompactModel({self.input_dim} -> {self.output_dim}, code={self.code!r}, "
            f"method={self.projection.method!r}, seed={self.projection.seed})"
        )


def settings_for(code: str, asked: ProjectionSettings) -> ProjectionSettings:
    """The projection to put under `code`. Refuses one whose codes would mean nothing."""
    if one_of("compact code", code, codes.CODES) == "int8":
        return asked
    if asked.dim is None:
        raise InputError("Sign bits keep angles, not distances. Give --dim instead of --eps.")
    codes.code_bytes(code, asked.dim)
    if asked.method in ("sparse", "countsketch"):
        raise InputError(
            f"The method {asked.method} can leave most outputs at zero, whose signs say nothing. "
            "For sign bits, use gaussian or srht."
        )
    return replace(asked, method="gaussian") if asked.method == "auto" else asked


def _encode(projection: Projection, code: str, rows: Matrix) -> Array:
    return codes.compact(projection.transform(rows), code)
