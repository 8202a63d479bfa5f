"""The stored forms of the models that give codes."""

from __future__ import annotations

from jlspark.codes import compact as codes
from jlspark.codes.compact_model import CompactModel
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array
from jlspark.core.model import Json
from jlspark.io.stored import Parts, projection


def compact_to_parts(model: CompactModel) -> Parts:
    values, arrays = projection.to_parts(model.plain)
    return values | {"code": model.code}, arrays


def compact_from_parts(values: Json, arrays: dict[str, Array]) -> CompactModel:
    if values["code"] not in codes.CODES:
        raise InputError("its compact code comes from a newer jlspark. Upgrade jlspark.")
    return CompactModel(projection.from_parts(values, arrays), values["code"])
