"""What a low-rank fit would choose and need, from a table's shape alone."""

from __future__ import annotations

from dataclasses import dataclass

from jlspark.core.plan import BATCH_BYTES, COPIES, Needs, Shape
from jlspark.pca.costs import is_narrow
from jlspark.pca.exact import BLOCK_ROWS
from jlspark.pca.frequent_directions import dense_block_rows
from jlspark.pca.settings import FitSettings
from jlspark.projections import choice
from jlspark.projections.plan import projection_bytes


@dataclass(frozen=True)
class LowRankPlan(Needs):
    rank: int
    sketch_size: int
    method: str | None
    dim: int | None
    #: The squared error is at most this multiple of the best. None unless that is a theorem.
    proved_error_ratio: float | None
    model_bytes: int


def plan_low_rank(shape: Shape, asked: FitSettings) -> LowRankPlan:
    settings = asked.sized(shape.width, single=shape.float32, dense=shape.nonzeros is None)
    rank, size, width = settings.rank, settings.sketch_size, shape.width
    assert rank is not None and size is not None
    sketch, method, ratio = 8 * size * width, None, None
    stored = 8 * width * min(size, shape.rows)
    if settings.dim is None and size >= width:
        sketch //= 2  # one triangle
        worker, ratio = covariance_bytes(shape), 1.0
        if shape.rows > width:  # fewer may be kept as rows
            stored = sketch * shape.value_bytes // 8
    elif settings.dim is None:
        worker = sketching_bytes(shape, size)
        # The bound on large sparse blocks is measured as they are sketched, and not known before.
        if shape.nonzeros is None or is_narrow(width, size):
            ratio = 1 + rank / (size - rank)
    else:
        projection = choice.for_table(
            settings.method or "auto", width, shape.nonzeros, settings.seed, dim=settings.dim
        )
        sketching = sketching_bytes(Shape(shape.rows, settings.dim), size)
        worker = projection_bytes(projection, shape) + max(sketching, COPIES * sketch)
        method = projection.method
    return LowRankPlan(
        worker_bytes=BATCH_BYTES + worker,
        driver_bytes=COPIES * sketch + min(8 * sketch, 2**28),
        output_bytes=shape.rows * rank * shape.value_bytes,
        rank=rank,
        sketch_size=size,
        method=method,
        dim=settings.dim,
        proved_error_ratio=ratio,
        model_bytes=stored + 8 * width * (rank + 2),
    )


def covariance_bytes(shape: Shape) -> int:
    """The square of products, the triangle that sums them and its copy, and copies of a block."""
    width, value = shape.width, shape.value_bytes
    return width * (width * (value + 4 + value // 2) + 3 * value * min(shape.rows, BLOCK_ROWS))


def sketching_bytes(shape: Shape, size: int) -> int:
    """The sketch's working copies, and those of the block of rows that is folded into it."""
    width = shape.width
    if is_narrow(width, size):
        return 8 * width * (COPIES * width + 3 * min(shape.rows, 4096))
    sketch = 8 * size * width
    if shape.nonzeros is None:
        return COPIES * sketch + 3 * 8 * width * min(shape.rows, dense_block_rows(width, size))
    return COPIES * sketch + 4 * min(8 * size * shape.rows, 2**27)
