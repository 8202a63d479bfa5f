"""A fitted model applied to a DataFrame, lazily."""

from __future__ import annotations

from pyspark.sql import DataFrame

from jlspark.core.errors import InputError
from jlspark.core.model import Model
from jlspark.core.table import Features, input_of, output_of
from jlspark.spark.mapping import map_rows
from jlspark.spark.table import open_table


def transform(
    df: DataFrame,
    features_col: Features,
    model: Model,
    *,
    output_col: str = "reduced",
    on_bad_rows: str = "error",
) -> DataFrame:
    """`df` with a fitted model's result in a new column. Nothing runs until that is used."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a fitted jlspark model, not {type(model).__name__}.")
    table = open_table(df, input_of(model, features_col), on_bad_rows=on_bad_rows, lazy=True)
    return map_rows(table, [output_of(model, output_col)])
