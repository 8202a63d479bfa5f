"""What a projection would choose and need, from a table's shape alone."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

import numpy as np

from jlspark.core.cache import CACHE_BYTES
from jlspark.core.plan import BATCH_BYTES, COPIES, Needs, Shape
from jlspark.projections import choice, distortion
from jlspark.projections.base import Projection
from jlspark.projections.operators import padded_width
from jlspark.projections.settings import ProjectionSettings


@dataclass(frozen=True)
class ProjectionPlan(Needs):
    method: str
    dim: int
    #: Every squared distance stays within 1 +- this, except with `failure_probability`. Both are
    #: None unless that is a theorem for this method and width.
    proved_eps: float | None
    failure_probability: float | None


def dim_needed(shape: Shape, settings: ProjectionSettings) -> int:
    if settings.eps is None:
        return settings.dim or 0
    return choice.dim_for(settings.method, _points(shape), settings.eps)


def least_eps(method: str, shape: Shape, dim: int) -> float | None:
    """The smallest eps, in thousandths, for which `dim` is enough. None if none below 1 is."""
    steps = range(1, 1000)
    at = bisect.bisect_left(
        steps, True, key=lambda step: choice.dim_for(method, _points(shape), step / 1000) <= dim
    )
    return steps[at] / 1000 if at < len(steps) else None


def plan_projection(shape: Shape, settings: ProjectionSettings) -> ProjectionPlan:
    projection = settings.projection(shape.width, shape.nonzeros, shape.rows)
    method, dim, eps = projection.method, projection.output_dim, None
    if method in choice.PROVED:
        eps = settings.eps or least_eps(method, shape, dim)
    values = shape.nonzeros or shape.width
    sampled = min(shape.rows, distortion.sample_size(values))
    return ProjectionPlan(
        worker_bytes=BATCH_BYTES + projection_bytes(projection, shape),
        driver_bytes=math.ceil(COPIES * 8 * sampled * (values + dim)),
        output_bytes=shape.rows * dim * shape.value_bytes,
        method=method,
        dim=dim,
        proved_eps=eps,
        failure_probability=None if eps is None else choice.DELTA,
    )


def _points(shape: Shape) -> int:
    return max(2, shape.rows)  # as the job counts them


def projection_bytes(projection: Projection, shape: Shape) -> int:
    if projection.method in ("srht", "fjlt"):  # signs, buffers and a sampler, but no matrix
        return 32 * padded_width(shape.width) + 512 * projection.output_dim
    whole = projection.matrix_bytes(np.dtype(f"f{shape.value_bytes}"))
    return BATCH_BYTES + (whole if whole <= CACHE_BYTES else 0)
