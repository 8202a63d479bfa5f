"""What a job would choose and need, worked out from a table's shape alone.

Methods and sizes come from the functions that the jobs call. Memory is an estimate of the arrays
in one Python process, beside the interpreter and Spark's JVM.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

import numpy as np

from jlspark.core import choice, distortion
from jlspark.core.cache import CACHE_BYTES
from jlspark.core.errors import InputError, whole_number
from jlspark.core.frequent_directions import is_narrow
from jlspark.core.projections import Projection, padded_width
from jlspark.core.settings import FitSettings, ProjectionSettings

#: An Arrow batch, its matrix and its result, or one block of a matrix that is made in pieces.
_BATCH_BYTES = 2**25
#: Two sketches, their stack and the result.
_COPIES = 5


@dataclass(frozen=True)
class Shape:
    rows: int
    width: int
    #: The mean count of stored values a row, if the rows are sparse.
    nonzeros: float | None = None
    float32: bool = False

    def __post_init__(self) -> None:
        whole_number("The number of rows", self.rows)
        whole_number("The width", self.width, most=choice.MAX_WIDTH)
        if self.nonzeros is not None and not 0 <= self.nonzeros <= self.width:
            raise InputError(
                f"The non-zeros a row must be from 0 to the width, {self.width:,}, "
                f"not {self.nonzeros:g}."
            )

    @property
    def value_bytes(self) -> int:
        return 4 if self.float32 else 8

    @property
    def row_bytes(self) -> float:
        if self.nonzeros is None:
            return self.width * self.value_bytes
        return self.nonzeros * (self.value_bytes + 4)


@dataclass(frozen=True)
class Needs:
    #: For each executor core.
    worker_bytes: int
    driver_bytes: int
    #: Of the new column, before compression.
    output_bytes: int


@dataclass(frozen=True)
class ProjectionPlan(Needs):
    method: str
    dim: int
    #: Every squared distance stays within 1 +- this, except with `failure_probability`. Both are
    #: None unless that is a theorem for this method and width.
    proved_eps: float | None
    failure_probability: float | None


@dataclass(frozen=True)
class LowRankPlan(Needs):
    rank: int
    sketch_size: int
    method: str | None
    dim: int | None
    #: The squared error is at most this multiple of the best. None unless that is a theorem.
    proved_error_ratio: float | None
    model_bytes: int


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
        worker_bytes=_BATCH_BYTES + _projection_bytes(projection, shape),
        driver_bytes=math.ceil(_COPIES * 8 * sampled * (values + dim)),
        output_bytes=shape.rows * dim * shape.value_bytes,
        method=method,
        dim=dim,
        proved_eps=eps,
        failure_probability=None if eps is None else choice.DELTA,
    )


def plan_low_rank(shape: Shape, asked: FitSettings) -> LowRankPlan:
    settings = asked.sized(shape.width)
    rank, size, width = settings.rank, settings.sketch_size, shape.width
    assert rank is not None and size is not None
    sketch, method, ratio = 8 * size * width, None, None
    if settings.dim is None:
        worker = _sketching_bytes(shape, size)
        # The bound on large sparse blocks is measured as they are sketched, and not known before.
        if shape.nonzeros is None or is_narrow(width, size):
            ratio = 1.0 if size >= width else 1 + rank / (size - rank)
    else:
        projection = choice.for_table(
            settings.method or "auto", width, shape.nonzeros, settings.seed, dim=settings.dim
        )
        sketching = _sketching_bytes(Shape(shape.rows, settings.dim), size)
        worker = _projection_bytes(projection, shape) + max(sketching, _COPIES * sketch)
        method = projection.method
    return LowRankPlan(
        worker_bytes=_BATCH_BYTES + worker,
        driver_bytes=_COPIES * sketch + min(8 * sketch, 2**28),
        output_bytes=shape.rows * rank * shape.value_bytes,
        rank=rank,
        sketch_size=size,
        method=method,
        dim=settings.dim,
        proved_error_ratio=ratio,
        model_bytes=8 * width * (min(size, shape.rows) + rank + 1),
    )


def _points(shape: Shape) -> int:
    return max(2, shape.rows)  # as the job counts them


def _projection_bytes(projection: Projection, shape: Shape) -> int:
    if projection.method in ("srht", "fjlt"):  # signs, buffers and a sampler, but no matrix
        return 32 * padded_width(shape.width) + 512 * projection.output_dim
    whole = projection._matrix_bytes(np.dtype(f"f{shape.value_bytes}"))
    return _BATCH_BYTES + (whole if whole <= CACHE_BYTES else 0)


def _sketching_bytes(shape: Shape, size: int) -> int:
    """The sketch's working copies, and those of the block of rows that is folded into it."""
    width = shape.width
    if is_narrow(width, size):
        return 8 * width * (_COPIES * width + 3 * min(shape.rows, 4096))
    sketch = 8 * size * width
    block = min(sketch, 2**27) if shape.nonzeros is None else min(8 * size * shape.rows, 2**27)
    return _COPIES * sketch + 4 * block
