"""k-means on a DataFrame: project, cluster with MLlib, then return to the original columns."""

from __future__ import annotations

import operator
from dataclasses import replace

import numpy as np
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from jlspark.batches.rows import Counts
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix, dense
from jlspark.core.model import RowMap
from jlspark.pca.passes import Say
from jlspark.projections import choice
from jlspark.solvers import clustering
from jlspark.solvers.clustering import KMeansSettings, Totals
from jlspark.solvers.kmeans_model import KMeansModel
from jlspark.spark.columns import Features
from jlspark.spark.fold import fold
from jlspark.spark.mapping import Output, map_alone, with_layout
from jlspark.spark.session import is_connect, kept
from jlspark.spark.table import Table, open_table

_DIM = 128
# A sample has missed something if all the rows are, on average, this much further from its centres.
_SAMPLE_SLACK = 1.1


def kmeans(
    df: DataFrame,
    features_col: Features,
    k: int,
    *,
    dim: int | None = None,
    method: str = "auto",
    seed: int = 0,
    refine: int = 0,
    on_bad_rows: str = "error",
) -> KMeansModel:
    """Cluster the rows through a projection to `dim`, in a few passes and `refine` more.

    `.centers` are in the original space, and `.cost` is measured there, to the nearest centre.
    """
    settings = KMeansSettings(k, dim, method, seed, refine)
    table = open_table(df, features_col, on_bad_rows=on_bad_rows)
    return with_layout(fit(table, settings)[0], table)


def fit(
    table: Table, settings: KMeansSettings, say: Say = lambda _: None
) -> tuple[KMeansModel, Counts]:
    width, k, seed = table.width, int(settings.k), int(settings.seed)
    dim, projection = int(settings.dim or min(_DIM, width)), None
    if dim != width:
        projection = choice.for_table(settings.method, width, table.nonzeros, seed, dim=dim)

    def project(rows: Matrix) -> Array:
        narrow = projection.transform(rows) if projection else dense(rows)
        return narrow.astype(np.float64, copy=False)

    sums, counts = _groups(table, project, dim, settings, say)
    centers = clustering.join(sums, k, seed)
    for left in range(settings.refine, -1, -1):
        say("Refining the centres" if left else "Measuring the cost")
        sums, again = _totals(table, centers)
        counts.require_same(again)
        moved = sums.means(centers)
        if not left or np.array_equal(moved, centers):
            break
        centers = moved
    method = projection.method if projection else None
    return KMeansModel(centers, sums.cost, sums.sizes, method, dim, seed), counts


def _groups(
    table: Table, project: RowMap, dim: int, settings: KMeansSettings, say: Say
) -> tuple[Totals, Counts]:
    """Cut the projected rows into groups: by a sample, if it then proves to stand for them all."""
    groups = settings.groups(table.width)
    share = max(64 * groups, 256 * settings.k) / max(1, table.estimated_rows())
    if share < 0.5:
        say(f"Clustering {100 * share:.2g}% of the rows in {dim:,} dimensions")
        sample = replace(
            table,
            frame=table.frame.sample(fraction=float(share), seed=int(settings.seed) % 2**63),
            decoder=replace(table.decoder, skip_bad_rows=True),  # the full pass reports those
            files=None,
        )
        found, expected = _mllib_centers(sample, project, dim, groups, settings)
        say("Taking the centres in the original columns")
        sums, counts = _totals(table, found, project)
        if sums.cost <= _SAMPLE_SLACK * expected * counts.good:
            return sums, counts
    say(f"Clustering all the rows in {dim:,} dimensions")
    found, _ = _mllib_centers(table, project, dim, groups, settings)
    say("Taking the centres in the original columns")
    return _totals(table, found, project)


def _totals(table: Table, centers: Array, project: RowMap | None = None) -> tuple[Totals, Counts]:
    width = table.width
    return fold(
        table,
        lambda batches: clustering.totals((rows for (rows,) in batches), centers, width, project),
        operator.add,
    )


def _mllib_centers(
    table: Table, project: RowMap, dim: int, groups: int, settings: KMeansSettings
) -> tuple[Array, float]:
    """At most `groups` centres of the projected rows, and the cost a row."""
    spark = table.frame.sparkSession
    if is_connect(spark) and spark.version.startswith("3."):
        raise InputError(
            "kmeans needs MLlib, which Spark Connect has only from Spark 4. Use a classic "
            "session, or upgrade Spark."
        )
    from pyspark.ml.clustering import KMeans  # slow to import, and executors never need it

    narrow = map_alone(table, Output("narrow", project, dim, T.ArrayType(T.DoubleType(), False)))
    with kept(narrow, StorageLevel.MEMORY_AND_DISK_DESER):
        with table.running():
            n_rows = narrow.count()
        if min(groups, n_rows) < 2:  # MLlib refuses; with no good row, the next pass says why
            return np.zeros((1, dim)), 0.0
        # Groups that will be joined afterwards need not have settled.
        steps = 20 if groups == settings.k else 4
        # The block solver fails when there are fewer distinct rows than groups.
        seed = int(settings.seed) % 2**63
        estimator = KMeans(k=int(groups), maxIter=steps, seed=seed, solver="row")
        # MLlib keeps its own, faster, copy only of a frame that is not itself cached.
        model = estimator.fit(narrow.toDF("features"))
        return np.array(model.clusterCenters()), model.summary.trainingCost / n_rows
