"""From a path or a table name to the reader for it."""

from __future__ import annotations

from pyspark.sql import SparkSession

from jlspark.io.readers.options import Fitted, Input, ReadOptions


def read_input(
    spark: SparkSession, source: str, options: ReadOptions, *, fitted: Fitted | None = None
) -> Input:
    """Open `source` and find its features."""
    frame = spark.read.options(**options.options).parquet(source)
    return Input(frame, options.input_col or "features", "parquet", paths=(source,))
