"""Least squares, which is also the job `regress`, products and row sketches.

On a table, inputs are named by column. Arrays have no columns, and are given in place of the names:
`lstsq(X, y)`, `matmul(A, B, 512)`, `check_product(A, B, claim)` and `sketch_rows(X, 32)`.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jlspark.core.errors import InputError
from jlspark.core.matrix import as_matrix, is_table
from jlspark.core.table import Features, Table
from jlspark.readers.data import opened
from jlspark.readers.objects import is_in_memory
from jlspark.readers.options import ReadOptions
from jlspark.solvers import passes
from jlspark.solvers.least_squares import RegressionSettings
from jlspark.solvers.probes import Trace
from jlspark.solvers.products import Product, ProductSettings
from jlspark.solvers.regression_model import RegressionModel
from jlspark.solvers.row_sketch import RowSketch
from jlspark.workflows.job.inputs import read_input
from jlspark.workflows.job.outputs import published, publishing
from jlspark.workflows.job.run import JobResult, running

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
    engine: str = "auto",
) -> RegressionModel:
    """Minimise ||Ax + c - b||^2 + ridge ||x||^2, for `.coefficients` x and `.intercept` c.

    Narrow rows are solved exactly, in one pass. For wide ones that pass gives a residual near the
    best, and `precise`, or a weak signal, goes on to the optimum in about a dozen more. Where
    columns depend on each other, x is the shortest of the solutions.

    Parameters
    ----------
    df : array, table, path or DataFrame
        The rows, in any form that `jlspark.fit` takes.
    features_col : str or list of str, optional
        The column or columns of A, chosen as by `jlspark.fit` if left out. Or b, as `lstsq(X, y)`.
    label_col : str or array
        The column b. For rows in memory it may be an array, (n,).
    intercept : bool, default True
        Whether to fit c.
    ridge : float, default 0
        The penalty on ||x||^2.
    precise : bool, default False
        Whether to iterate from a sketch's solution to the optimum.
    sketch_size : int, optional
        The rows in the sketch. More gives a residual nearer to the best.
    seed : int, default 0
        The seed of the random choices.
    on_bad_rows : {"error", "skip"}, default "error"
        What to do with a row that is null, holds a NaN or an infinity, or has the wrong length.
    engine : {"auto", "local", "spark"}, default "auto"
        Where a path is read, as with the command's `--engine`.

    Returns
    -------
    RegressionModel
        Its `transform` predicts b.

    Examples
    --------
    >>> lstsq([[0.0], [1], [2]], [1.0, 3, 5]).coefficients.round(6)
    array([2.])
    """
    settings = RegressionSettings(bool(intercept), ridge, bool(precise), sketch_size, seed)
    if label_col is None and _is_values(features_col):
        features_col, label_col = None, features_col
    beside = {}
    if _is_values(label_col) and is_in_memory(df):
        if len(shape := getattr(label_col, "shape", ())) > 1:
            raise InputError(f"The labels have shape {shape}. Give one per row, such as y[:, 0].")
        label_col, beside = _BESIDE, {_BESIDE: label_col}
    if not isinstance(label_col, str):
        raise InputError(f"label_col must be the name of one column, not {label_col!r:.60}.")
    options = ReadOptions(label_col=label_col, carries=False)
    with opened(df, features_col, options, beside, on_bad_rows=on_bad_rows, engine=engine) as rows:
        return rows.with_layout(passes.regress(rows.table(rows.features, [label_col]), settings))


def regress(data: Any, output: str, **options: Any) -> JobResult[RegressionModel]:
    """Fit least squares in one pass, and write the model."""
    with running("regress", input=data, output=output, **options) as job:
        settings = job.parse(RegressionSettings)
        rows = read_input(job)
        table = rows.table(rows.features, [job.options["label_col"]])
        with publishing(job, rows) as pending:
            model = pending.write_model(passes.regress(table, settings, job.record))
        return published(job, rows, model)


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
    engine: str = "auto",
) -> Product:
    """Estimate A^T B in one pass, to about `||A||_F ||B||_F / sqrt(sketch_size)`.

    Of several `copies`, the one nearest to most others is kept. That leaves the typical `.error`
    much as it is, and lowers `.error_bound` for a small failure probability `delta`.

    Parameters
    ----------
    df : table, path, DataFrame or array
        The rows of A and B side by side, in any form that `jlspark.fit` takes. Or the array A.
    left_col : str, list of str or array
        The column or columns of A. Or, after the array A, the array B.
    right_col : str or list of str
        The column or columns of B. After two arrays, this is the sketch size.
    sketch_size : int
        The rows in the sketch.
    copies : int, default 1
        The number of independent sketches.
    delta : float, default 0.05
        The probability with which `.error_bound` may fail.
    seed : int, default 0
        The seed of the random choices.
    on_bad_rows : {"error", "skip"}, default "error"
        What to do with a row that is null, holds a NaN or an infinity, or has the wrong length.
    engine : {"auto", "local", "spark"}, default "auto"
        Where a path is read, as with the command's `--engine`.

    Returns
    -------
    Product
        The estimate as `.product`, with `.error` and `.error_bound`.

    Examples
    --------
    >>> matmul([[1.0, 2]], [[3.0]], 8).product.round(6)
    array([[3.],
           [6.]])
    """
    size = right_col if sketch_size is None and _is_values(left_col) else sketch_size
    settings = ProductSettings(size, copies, delta, seed)
    with _factors(df, left_col, right_col, on_bad_rows, engine) as table:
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
    engine: str = "auto",
) -> bool:
    """Test whether `product` is A^T B, in one pass, or two if the columns of B differ in size.

    This is Freivalds' test, as `jlspark.freivalds` runs it on arrays.

    Parameters
    ----------
    df : table, path, DataFrame or array
        The rows of A and B side by side, in any form that `jlspark.fit` takes. Or the array A.
    left_col : str, list of str or array
        The column or columns of A. Or, after the array A, the array B.
    right_col : str or list of str
        The column or columns of B. After two arrays, this is the product.
    product : array
        The matrix that is claimed to be A^T B.
    rounds : int, default 32
        The number of random vectors that are tried.
    tolerance : float, optional
        The difference that counts as rounding, as in `jlspark.freivalds`.
    seed : int, default 0
        The seed of the random choices.
    on_bad_rows : {"error", "skip"}, default "error"
        What to do with a row that is null, holds a NaN or an infinity, or has the wrong length.
    engine : {"auto", "local", "spark"}, default "auto"
        Where a path is read, as with the command's `--engine`.

    Returns
    -------
    bool
        Whether the product passed every round.

    Examples
    --------
    >>> check_product([[1.0], [2]], [[3.0], [4]], [[11.0]])
    True
    """
    claim = right_col if product is None and _is_values(left_col) else product
    with _factors(df, left_col, right_col, on_bad_rows, engine) as table:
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
    engine: str = "auto",
) -> Trace:
    """Estimate the trace of (A^T B)^power, in `power` passes, without forming A^T B.

    Parameters
    ----------
    df : table, path, DataFrame or array
        The rows of A and B side by side, in any form that `jlspark.fit` takes. Or the array A.
    left_col : str, list of str or array
        The column or columns of A. Or, after the array A, the array B.
    right_col : str or list of str
        The column or columns of B, which is as wide as A.
    power : int, default 1
        The power of A^T B.
    probes : int, default 64
        The number of random vectors. The error falls with its square root.
    seed : int, default 0
        The seed of the random choices.
    on_bad_rows : {"error", "skip"}, default "error"
        What to do with a row that is null, holds a NaN or an infinity, or has the wrong length.
    engine : {"auto", "local", "spark"}, default "auto"
        Where a path is read, as with the command's `--engine`.

    Returns
    -------
    Trace
        Its `.estimate`, with a standard error.

    Examples
    --------
    >>> round(float(trace([[1.0], [2]], [[3.0], [4]]).estimate), 6)
    11.0
    """
    with _factors(df, left_col, right_col, on_bad_rows, engine) as table:
        return passes.trace(table, power, probes, seed)


def sketch_rows(
    df: Any,
    features_col: Any = None,
    sketch_size: Any = None,
    *,
    method: str = "hashing",
    seed: int = 0,
    on_bad_rows: str = "error",
    engine: str = "auto",
) -> RowSketch:
    """Compress the rows into a few random combinations of them, in one pass.

    Parameters
    ----------
    df : array, table, path or DataFrame
        The rows, in any form that `jlspark.fit` takes.
    features_col : str or list of str, optional
        The column or columns to sketch. Or the sketch size, as in `sketch_rows(X, 32)`.
    sketch_size : int
        The rows in the sketch.
    method : str, default "hashing"
        How rows are combined, as in `jlspark.RowSketch`.
    seed : int, default 0
        The seed of the random choices.
    on_bad_rows : {"error", "skip"}, default "error"
        What to do with a row that is null, holds a NaN or an infinity, or has the wrong length.
    engine : {"auto", "local", "spark"}, default "auto"
        Where a path is read, as with the command's `--engine`.

    Returns
    -------
    RowSketch
        Its `.matrix` is the sketch. It can be updated and merged afterwards.

    Examples
    --------
    >>> sketch_rows([[1.0, 2, 3]] * 50, 4).matrix.shape
    (4, 3)
    """
    if sketch_size is None and isinstance(features_col, numbers.Integral):
        features_col, sketch_size = None, features_col
    empty = RowSketch(sketch_size, method, seed)
    with opened(df, features_col, on_bad_rows=on_bad_rows, engine=engine) as rows:
        return passes.sketch_rows(rows.table(rows.features), empty)


@contextmanager
def _factors(df: Any, left: Any, right: Features, on_bad_rows: str, engine: str) -> Iterator[Table]:
    beside = {}
    if _is_values(left):
        df, left, right, beside = as_matrix(df), None, _BESIDE, {_BESIDE: as_matrix(left)}
    elif right is None:
        raise InputError("Name two columns of a table, or give two arrays.")
    with opened(df, left, beside=beside, on_bad_rows=on_bad_rows, engine=engine) as rows:
        yield rows.table(rows.features, right)


def _is_values(given: Any) -> bool:
    """Whether `given` holds numbers, as opposed to the names of columns."""
    if is_table(given) or hasattr(given, "nnz"):
        return True
    return hasattr(given, "__len__") and len(given) > 0 and not isinstance(next(iter(given)), str)
