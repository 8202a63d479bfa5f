"""The same rows as DataFrames of every layout, and models made without a Spark job."""

import numpy as np
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import Vectors, VectorUDT
from pyspark.sql import types as T

from jlspark.ml import PCAModel
from tests.support import fitted

#: Whole numbers with many zeros, which every layout holds exactly.
ROWS = np.random.default_rng(0).poisson([9, 5, 3, 1, 0.5, 0.2], (40, 6)).astype(float)
LAYOUTS = (
    "dense",
    "sparse",
    "mixed",
    "columns",
    "array<double>",
    "array<float>",
    "array<smallint>",
    "array<decimal(6,2)>",
)


def frame_of(spark, rows, layout):
    """Columns `id` and `features`; or, for "columns", `id` and one column a value."""
    rows = np.asarray(rows, float)
    # Literals are cheaper than createDataFrame, whose rows Python unpickles at every action.
    cells = (f"({i}L, array({', '.join(f'{x}d' for x in row)}))" for i, row in enumerate(rows))
    plain = spark.sql(f"SELECT * FROM VALUES {', '.join(cells)} AS t(id, features)")
    if layout == "dense":
        return plain.withColumn("features", array_to_vector("features"))
    if layout == "columns":
        return plain.selectExpr("id", *(f"features[{j}] AS x{j}" for j in range(rows.shape[1])))
    if layout.startswith("array"):
        return plain.selectExpr("id", f"CAST(features AS {layout}) AS features")

    def vector(number, row):
        if layout == "mixed" and number % 2:
            return Vectors.dense(row)
        return Vectors.sparse(len(row), np.flatnonzero(row), row[row != 0])

    schema = T.StructType().add("id", "long").add("features", VectorUDT())
    return spark.createDataFrame([(i, vector(i, row)) for i, row in enumerate(rows)], schema)


def scores_of(frame, name="reduced"):
    """A column of arrays or vectors as a matrix, in the order of `id`."""
    return np.array([list(row[name]) for row in sorted(frame.collect(), key=lambda row: row.id)])


def pca_of(rows, k):
    return PCAModel(fitted(rows, k, rows.shape[1]))
