"""The solvers' passes over a table. Where there are two inputs, the second is the label or B."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError, whole_number
from jlspark.core.limits import check_size
from jlspark.core.matrix import Array
from jlspark.core.table import Batch, Table
from jlspark.core.voice import QUIET, Voice
from jlspark.solvers import least_squares, system_sketch
from jlspark.solvers.least_squares import Probe, RegressionSettings
from jlspark.solvers.probes import Trace, check_probes, trace_from, trace_probes
from jlspark.solvers.product_check import Probes, ProductCheck, Sums
from jlspark.solvers.products import Product, ProductSettings, ProductSketch
from jlspark.solvers.regression_model import RegressionModel
from jlspark.solvers.row_sketch import RowSketch
from jlspark.solvers.system_sketch import SystemSketch, SystemStream


def regress(
    table: Table, settings: RegressionSettings, voice: Voice = QUIET
) -> tuple[RegressionModel, Counts]:
    """One pass to sketch the system, and one a step if the solution is refined."""
    features, label = table.inputs
    if set(label.layout.columns or ()) & set(features.layout.columns or ()):
        raise InputError(f"The label, {label.label}, is also a feature. Leave it out of those.")
    width = table.width
    size = system_sketch.sized(width, settings.sketch_size, table.nonzeros is not None)

    def summarise(number: int, batches: Iterator[Batch]) -> SystemSketch | None:
        stream = None
        for rows, labels in batches:
            stream = stream or SystemStream(
                width, size, settings.intercept, int(settings.seed), number
            )
            stream.update(rows, labels[:, 0])
        return stream.result() if stream else None

    voice.step(f"Sketching each partition in {size:,} rows" if size else "Factoring each partition")
    sketch, counts = table.fold(summarise, system_sketch.merge, size=8 * (width + 1) ** 2)
    numbers = count(2)

    def measure(probe: Probe) -> Array:
        voice.step(f"Refining, pass {next(numbers)}")
        sums, again = table.fold(
            lambda _, batches: probe.sums((rows, labels[:, 0]) for rows, labels in batches),
            operator.add,
        )
        counts.require_same(again)
        return np.asarray(sums)

    model = least_squares.solve(sketch, settings, measure, voice)
    return replace(model, layout=features.layout), counts


def multiply(table: Table, settings: ProductSettings) -> Product:
    settings.check_widths(*_shape(table))

    def summarise(number: int, batches: Iterator[Batch]) -> ProductSketch:
        sketch = ProductSketch(settings, number)
        for left, right in batches:
            sketch.update(left, right)
        return sketch

    return table.fold(summarise, ProductSketch.merge)[0].result()


def check_product(
    table: Table, product: Any, rounds: int, tolerance: float | None, seed: int
) -> bool:
    shape, seen = _shape(table), list[Counts]()
    check = ProductCheck(product, shape, check_probes(shape[1], rounds, seed), tolerance)

    def measure(probes: Probes) -> Sums:
        def summarise(_: int, batches: Iterator[Batch]) -> Sums | None:
            each = (probes.sums(left.T, right) for left, right in batches)
            first = next(each, None)
            return first and sum(each, first)

        sums, counts = table.fold(summarise, Sums.__add__)
        seen.append(counts)
        seen[0].require_same(counts)
        return sums

    return check.passes(measure)


def trace(table: Table, power: int, probes: int, seed: int) -> Trace:
    whole_number("power", power)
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


def sketch_rows(table: Table, blank: RowSketch) -> RowSketch:
    check_size(blank.sketch_size, table.width)

    def summarise(number: int, batches: Iterator[Batch]) -> RowSketch:
        sketch = blank.for_part(number)
        for (rows,) in batches:
            sketch.add_checked(rows)
        return sketch

    return table.fold(summarise, RowSketch.merge)[0]


def _shape(table: Table) -> tuple[int, int]:
    left, right = table.inputs
    return left.width, right.width


def _times(table: Table, vectors: Array) -> tuple[Array, Counts]:
    """A^T B @ vectors, for a square product."""

    def summarise(_: int, batches: Iterator[Batch]) -> Array:
        total = np.zeros(vectors.shape)
        for left, right in batches:
            total += left.T @ (right @ vectors)
        return total

    return table.fold(summarise, operator.add)
