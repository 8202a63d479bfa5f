"""A^T B for two vector columns of a DataFrame: estimating it, checking it, and its trace."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from jlspark.batches.rows import Counts, partition_id
from jlspark.core.errors import InputError, whole_number
from jlspark.core.matrix import Array, Matrix, squared_norms
from jlspark.solvers.probes import ProductCheck, Trace, trace_from, trace_probes
from jlspark.solvers.products import Product, ProductSettings, ProductSketch
from jlspark.spark.columns import Features
from jlspark.spark.fold import fold
from jlspark.spark.table import Table, open_table


def matmul(
    df: DataFrame,
    left_col: Features,
    right_col: Features,
    sketch_size: int,
    *,
    copies: int = 1,
    delta: float = 0.05,
    seed: int = 0,
    on_bad_rows: str = "error",
) -> Product:
    """Estimate A^T B in one pass, to about ||A||_F ||B||_F / sqrt(sketch_size).

    Of several `copies`, the one nearest to most others is kept. That leaves the typical `.error`
    much as it is, and lowers `.error_bound` for a small failure probability `delta`.
    """
    settings = ProductSettings(sketch_size, copies, delta, seed)
    table = open_table(df, left_col, right_col, on_bad_rows=on_bad_rows)
    settings.check_widths(*_shape(table))

    def summarise(batches: Iterator[tuple[Matrix, ...]]) -> ProductSketch:
        sketch = ProductSketch(settings, partition_id())
        for left, right in batches:
            sketch.update(left, right)
        return sketch

    return fold(table, summarise, ProductSketch.merge)[0].result()


def check_product(
    df: DataFrame,
    left_col: Features,
    right_col: Features,
    product: Any,
    *,
    rounds: int = 32,
    tolerance: float | None = None,
    seed: int = 0,
    on_bad_rows: str = "error",
) -> bool:
    """Whether `product` is A^T B, in one pass. The options are those of `jlspark.freivalds`."""
    table = open_table(df, left_col, right_col, on_bad_rows=on_bad_rows)
    check = ProductCheck(product, _shape(table), rounds, tolerance, seed)
    probes = check.probes

    def sums(left: Matrix, right: Matrix) -> tuple[Any, ...]:
        return left.T @ (right @ probes), squared_norms(left.T), squared_norms(right).sum()

    def add(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(map(operator.add, first, second))

    def summarise(batches: Iterator[tuple[Matrix, ...]]) -> tuple[Any, ...]:
        return reduce(add, (sums(left, right) for left, right in batches), (0, 0, 0))

    (images, row_masses, right_mass), counts = fold(table, summarise, add)
    return check.passes(images, row_masses, right_mass, counts.good)


def trace(
    df: DataFrame,
    left_col: Features,
    right_col: Features,
    *,
    power: int = 1,
    probes: int = 64,
    seed: int = 0,
    on_bad_rows: str = "error",
) -> Trace:
    """Estimate the trace of (A^T B)^power, in `power` passes, without forming A^T B."""
    whole_number("power", power)
    table = open_table(df, left_col, right_col, on_bad_rows=on_bad_rows)
    left, right = _shape(table)
    if left != right:
        raise InputError(
            f"The product is {left:,} x {right:,}, and so has no trace. "
            "Name two columns of one width."
        )
    signs = trace_probes(left, probes, seed)
    images, counts = _times(table, signs)
    for _ in range(1, power):
        images, again = _times(table, images)
        counts.require_same(again)
    return trace_from(signs, images)


def _shape(table: Table) -> tuple[int, int]:
    left, right = table.decoder.inputs
    return left.width, right.width


def _times(table: Table, vectors: Array) -> tuple[Array, Counts]:
    """A^T B @ vectors, for a square product."""

    def summarise(batches: Iterator[tuple[Matrix, ...]]) -> Array:
        total = np.zeros(vectors.shape)
        for left, right in batches:
            total += left.T @ (right @ vectors)
        return total

    return fold(table, summarise, operator.add)
