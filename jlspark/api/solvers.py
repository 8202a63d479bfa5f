"""Least squares, products and row sketches.

On a table, inputs are named by column. Arrays have no columns, and stand in the names' places:
`lstsq(X, y)`, `matmul(A, B, 512)`, `check_product(A, B, claim)` and `sketch_rows(X, 32)`.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from jlspark.api.data import is_in_memory, opened
from jlspark.core.errors import InputError
from jlspark.core.matrix import as_matrix
from jlspark.core.table import Features, Table
from jlspark.io.readers.options import ReadOptions
from jlspark.local.memory import is_table
from jlspark.solvers import passes
from jlspark.solvers.least_squares import RegressionSettings
from jlspark.solvers.probes import Trace
from jlspark.solvers.products import Product, ProductSettings
from jlspark.solvers.regression_model import RegressionModel
from jlspark.solvers.row_sketch import RowSketch

#: The name of a column that was given as an array.
_BESIDE = "(second array)"


def lstsq(
    df: Any,
    features_col: Any = None,
    label_col: Any = None,
    *,
    intercept: bool = True,
    ridge: float = 0.0,
    precise: bool = False,
    sketch_size: int | None = None,
    seed: int = 0,
    on_bad_rows: str = "error",
) -> RegressionModel:
    """Minimise ||Ax + c - b||^2 + ridge ||x||^2, for `.coefficients` x and `.intercept` c.

    Narrow rows are solved exactly, in one pass. For wide ones that pass gives a residual near the
    best, and `precise`, or a weak signal, goes on to the optimum in about a dozen more. Where
    columns depend on each other, x is the shortest of the solutions.

    >>> lstsq([[0.0], [1], [2]], [1.0, 3, 5]).coefficients.round(6)
    array([2.])
    """
    settings = RegressionSettings(bool(intercept), ridge, bool(precise), sketch_size, seed)
    if label_col is None and _is_values(features_col):
        features_col, label_col = None, features_col
    beside = {}
    if _is_values(label_col) and is_in_memory(df):
        label_col, beside = _BESIDE, {_BESIDE: label_col}
    if not isinstance(label_col, str):
        raise InputError(f"label_col must be the name of one column, not {label_col!r:.60}.")
    options = ReadOptions(label_col=label_col, carries=False)
    with opened(df, features_col, on_bad_rows=on_bad_rows, options=options, beside=beside) as rows:
        model, _ = passes.regress(rows.table(rows.features, [label_col]), settings)
    return replace(model, layout=rows.layout(model.layout))


def matmul(
    df: Any,
    left_col: Any,
    right_col: Any = None,
    sketch_size: Any = None,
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
    size = right_col if sketch_size is None and _is_values(left_col) else sketch_size
    settings = ProductSettings(size, copies, delta, seed)
    with _factors(df, left_col, right_col, on_bad_rows) as table:
        return passes.multiply(table, settings)


def check_product(
    df: Any,
    left_col: Any,
    right_col: Any = None,
    product: Any = None,
    *,
    rounds: int = 32,
    tolerance: float | None = None,
    seed: int = 0,
    on_bad_rows: str = "error",
) -> bool:
    """Whether `product` is A^T B, in one pass, or two if the columns of B differ in size.

    The options are those of `jlspark.freivalds`.
    """
    claim = right_col if product is None and _is_values(left_col) else product
    with _factors(df, left_col, right_col, on_bad_rows) as table:
        return passes.check_product(table, claim, rounds, tolerance, seed)


def trace(
    df: Any,
    left_col: Any,
    right_col: Any = None,
    *,
    power: int = 1,
    probes: int = 64,
    seed: int = 0,
    on_bad_rows: str = "error",
) -> Trace:
    """Estimate the trace of (A^T B)^power, in `power` passes, without forming A^T B."""
    with _factors(df, left_col, right_col, on_bad_rows) as table:
        return passes.trace(table, power, probes, seed)


def sketch_rows(
    df: Any,
    features_col: Any = None,
    sketch_size: Any = None,
    *,
    method: str = "hashing",
    seed: int = 0,
    on_bad_rows: str = "error",
) -> RowSketch:
    """A `jlspark.RowSketch` of the rows, in one pass. It can be updated and merged afterwards."""
    if sketch_size is None and isinstance(features_col, numbers.Integral):
        features_col, sketch_size = None, features_col
    blank = RowSketch(sketch_size, method, seed)
    with opened(df, features_col, on_bad_rows=on_bad_rows) as rows:
        return passes.sketch_rows(rows.table(rows.features), blank)


@contextmanager
def _factors(df: Any, left: Any, right: Features, on_bad_rows: str) -> Iterator[Table]:
    beside = {}
    if _is_values(left):
        df, left, right, beside = as_matrix(df), None, _BESIDE, {_BESIDE: as_matrix(left)}
    elif right is None:
        raise InputError("Name two columns of a table, or give two arrays.")
    with opened(df, left, on_bad_rows=on_bad_rows, beside=beside) as rows:
        yield rows.table(rows.features, right)


def _is_values(given: Any) -> bool:
    """Whether `given` holds numbers, as opposed to naming columns."""
    if given is None or isinstance(given, str) or is_table(given):
        return is_table(given)
    if hasattr(given, "nnz"):
        return True
    return hasattr(given, "__len__") and len(given) > 0 and not isinstance(next(iter(given)), str)
