"""The kinds of model that the format holds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from jlspark.core.matrix import Array
from jlspark.core.model import Json, Model
from jlspark.io.stored import Parts, codes, low_rank, projection, solvers


class Kind(NamedTuple):
    to_parts: Callable[[Any], Parts]
    from_parts: Callable[[Json, dict[str, Array]], Model]


KINDS = {
    "low_rank": Kind(low_rank.to_parts, low_rank.from_parts),
    "projection": Kind(projection.to_parts, projection.from_parts),
    "compact": Kind(codes.compact_to_parts, codes.compact_from_parts),
    "encoder": Kind(codes.encoder_to_parts, codes.encoder_from_parts),
    "regression": Kind(solvers.regression_to_parts, solvers.regression_from_parts),
    "kmeans": Kind(solvers.kmeans_to_parts, solvers.kmeans_from_parts),
}
