"""A random sketch of the rows of a DataFrame."""

from __future__ import annotations

from collections.abc import Iterator

from pyspark.sql import DataFrame

from jlspark.batches.rows import partition_id
from jlspark.core.limits import check_size
from jlspark.core.matrix import Matrix
from jlspark.solvers.row_sketch import RowSketch
from jlspark.spark.columns import Features
from jlspark.spark.fold import fold
from jlspark.spark.table import open_table


def sketch_rows(
    df: DataFrame,
    features_col: Features,
    sketch_size: int,
    *,
    method: str = "hashing",
    seed: int = 0,
    on_bad_rows: str = "error",
) -> RowSketch:
    """A `jlspark.RowSketch` of the rows, in one pass. It can be updated and merged afterwards."""
    blank = RowSketch(sketch_size, method, seed)
    table = open_table(df, features_col, on_bad_rows=on_bad_rows)
    check_size(blank.sketch_size, table.width)

    def summarise(batches: Iterator[tuple[Matrix, ...]]) -> RowSketch:
        sketch = blank.for_part(partition_id())
        for (rows,) in batches:
            sketch.add_checked(rows)
        return sketch

    return fold(table, summarise, RowSketch.merge)[0]
