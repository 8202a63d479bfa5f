"""Least squares on a DataFrame: one pass to sketch it, and in the precise mode one a step."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from itertools import count

import numpy as np
from pyspark.sql import DataFrame

from jlspark.batches.rows import Counts, partition_id
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix
from jlspark.pca.passes import Say
from jlspark.solvers import least_squares, system_sketch
from jlspark.solvers.least_squares import Probe, RegressionSettings
from jlspark.solvers.regression_model import RegressionModel
from jlspark.solvers.system_sketch import SystemSketch, SystemStream
from jlspark.spark.columns import Features
from jlspark.spark.fold import fold
from jlspark.spark.mapping import with_layout
from jlspark.spark.table import Table, open_table


def lstsq(
    df: DataFrame,
    features_col: Features,
    label_col: str,
    *,
    intercept: bool = True,
    ridge: float = 0.0,
    precise: bool = False,
    sketch_size: int | None = None,
    seed: int = 0,
    on_bad_rows: str = "error",
) -> RegressionModel:
    """Minimise ||Ax + c - b||^2 + ridge ||x||^2, for `.coefficients` x and `.intercept` c.

    One pass gives a residual near the best. `precise` goes on to the optimum itself, in about a
    dozen more. Where columns depend on each other, x is the shortest of the solutions.
    """
    settings = RegressionSettings(bool(intercept), ridge, bool(precise), sketch_size, seed)
    if not isinstance(label_col, str):
        raise InputError(f"label_col must be the name of one column, not {label_col!r}.")
    table = open_table(df, features_col, [label_col], on_bad_rows=on_bad_rows)
    return with_layout(fit(table, settings)[0], table)


def fit(
    table: Table, settings: RegressionSettings, say: Say = lambda _: None
) -> tuple[RegressionModel, Counts]:
    """The table's second input is the label."""
    features, label = table.selections
    if label.positions[0] in features.positions:
        raise InputError(f"The label, {label.label}, is also a feature. Leave it out of those.")
    width, size = table.width, system_sketch.sized(table.width, settings.sketch_size)

    def summarise(batches: Iterator[tuple[Matrix, ...]]) -> SystemSketch | None:
        stream = None
        for rows, labels in batches:
            stream = stream or SystemStream(
                width, size, settings.intercept, int(settings.seed), partition_id()
            )
            stream.update(rows, labels[:, 0])
        return stream.result() if stream else None

    say(f"Sketching each partition in {size:,} rows" if size else "Factoring each partition")
    sketch, counts = fold(table, summarise, system_sketch.merge)
    numbers = count(2)

    def measure(probe: Probe) -> Array:
        say(f"Refining, pass {next(numbers)}")
        sums, again = fold(
            table,
            lambda batches: probe.sums((rows, labels[:, 0]) for rows, labels in batches),
            operator.add,
        )
        counts.require_same(again)
        return np.asarray(sums)

    return least_squares.solve(sketch, settings, measure), counts
