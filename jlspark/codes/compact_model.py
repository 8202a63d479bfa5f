"""A projection whose rows are stored as compact codes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

from jlspark.codes import compact as codes
from jlspark.core.errors import InputError, one_of
from jlspark.core.matrix import Array, Matrix
from jlspark.core.model import Json, Model, RowMap
from jlspark.projections.model import ProjectionModel
from jlspark.projections.operators import Projection
from jlspark.projections.settings import ProjectionSettings


@dataclass(frozen=True, eq=False, repr=False)
class CompactModel(Model):
    """`transform` gives each row's code as uint8, for `int8_distances` or `sign_angles`.

    It is a kind of its own, so that nothing which expects projected values is handed bytes.
    """

    kind = "compact"
    #: Its distortion, if any, was measured on the codes.
    _plain: ProjectionModel
    #: "int8" or "bits".
    code: str

    def __post_init__(self) -> None:
        codes.code_bytes(self.code, self.output_dim)

    @property
    def projection(self) -> Projection:
        return self._plain.projection

    @property
    def input_dim(self) -> int:
        return self._plain.input_dim

    @property
    def output_dim(self) -> int:
        """The projected values in a code, not its bytes."""
        return self._plain.output_dim

    def _row_map(self) -> RowMap:
        return partial(_encode, self.projection, self.code)

    def _describe(self) -> Json:
        size = codes.code_bytes(self.code, self.output_dim)
        figures = {"eps_failure_probability": None, "compact": self.code, "bytes_a_row": size}
        return self._plain._describe() | figures

    def _summary(self) -> dict[str, str]:
        lines = replace(self._plain, eps=None)._summary()
        lines["Code"] = f"{self.code}, {codes.code_bytes(self.code, self.output_dim):,} bytes a row"
        if self._plain.eps is not None:
            lines["Target eps"] = f"{self._plain.eps:g}, not proved for rounded values"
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

    def _to_parts(self) -> tuple[Json, dict[str, Array]]:
        values, arrays = self._plain._to_parts()
        return values | {"code": self.code}, arrays

    @classmethod
    def _from_parts(cls, values: Json, arrays: dict[str, Array]) -> CompactModel:
        if values["code"] not in codes.CODES:
            raise InputError("its compact code comes from a newer jlspark. Upgrade jlspark.")
        return cls(ProjectionModel._from_parts(values, arrays), values["code"])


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
