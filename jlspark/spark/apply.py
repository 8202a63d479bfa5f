"""A fitted model applied to a DataFrame, lazily."""

from __future__ import annotations

from pyspark.sql import DataFrame

from jlspark.core.applying import Applying
from jlspark.core.errors import InputError
from jlspark.core.model import Model
from jlspark.core.table import Features
from jlspark.spark.mapping import map_rows
from jlspark.spark.table import open_table


def transform(
    df: DataFrame,
    features_col: Features,
    model: Model,
    *,
    output_col: str = "reduced",
    on_bad_rows: str = "error",
    residual_col: str | None = None,
    t_squared_col: str | None = None,
    inverse: bool = False,
) -> DataFrame:
    """`df` with a fitted model's result in a new column. Nothing runs until that is used.

    With `inverse`, `features_col` holds scores, which are mapped back to rows.
    """
    if not isinstance(model, Model):
        raise InputError(f"Expected a fitted jlspark model, not {type(model).__name__}.")
    asked = Applying(output_col, residual_col, t_squared_col, inverse)
    table = open_table(df, asked.wanted(model, features_col), on_bad_rows=on_bad_rows, lazy=True)
    return map_rows(table, asked.outputs(model))
