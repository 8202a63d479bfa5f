"""k-means on a DataFrame: project, cluster with MLlib, then return to the original columns."""

from __future__ import annotations

import operator
from collections.abc import Iterator

import numpy as np
from pyspark import StorageLevel
from pyspark.sql import DataFrame

from jlspark.core.counts import Counts
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix, dense
from jlspark.core.model import RowMap
from jlspark.core.table import Batch, Features, Output, first_input
from jlspark.core.voice import QUIET, Voice
from jlspark.projections import choice
from jlspark.projections.passes import first_rows
from jlspark.solvers import clustering
from jlspark.solvers.clustering import KMeansSettings, Totals
from jlspark.solvers.kmeans_model import KMeansModel
from jlspark.solvers.system_sketch import shifted
from jlspark.spark.mapping import map_rows
from jlspark.spark.session import is_connect, kept
from jlspark.spark.table import SparkTable, open_table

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
    return fit(table, settings)[0]


def fit(
    table: SparkTable, settings: KMeansSettings, voice: Voice = QUIET
) -> tuple[KMeansModel, Counts]:
    width, k, seed = table.width, int(settings.k), int(settings.seed)
    dim, projection = int(settings.dim or min(_DIM, width)), None
    if dim != width:
        projection = choice.for_table(settings.method, width, table.nonzeros, seed, dim=dim)

    first = first_rows(table)
    origin = np.zeros(width) if first is None else clustering.origin(first)

    def project(moved: Matrix) -> Array:
        rows = moved.astype(np.float64, copy=False)  # float32 would round away small columns
        return projection.apply(rows) if projection else dense(rows)

    # Until the end, the centres are about the origin.
    sums, counts = _groups(table, origin, project, dim, settings, voice)
    centers = clustering.join(sums, k, seed)
    for left in range(settings.refine, -1, -1):
        voice.step("Refining the centres" if left else "Measuring the cost")
        centers = (centers + origin) - origin  # as the model will hold them
        sums, again = _totals(table, origin, centers)
        counts.require_same(again)
        moved = sums.means(centers)
        if not left or np.array_equal(moved, centers):
            break
        centers = moved
    method = projection.method if projection else None
    return KMeansModel(
        centers + origin, sums.cost, sums.sizes, method, dim, seed, layout=table.inputs[0].layout
    ), counts


def _groups(
    table: SparkTable,
    origin: Array,
    project: RowMap,
    dim: int,
    settings: KMeansSettings,
    voice: Voice,
) -> tuple[Totals, Counts]:
    """Cut the projected rows into groups: by a sample, if it then proves to stand for them all."""

    def narrow(rows: Matrix) -> Array:
        return project(_about(origin, rows))

    groups = settings.groups(table.width)
    share = max(64 * groups, 256 * settings.k) / max(1, table.count())
    if share < 0.5:
        voice.step(f"Clustering {100 * share:.2g}% of the rows in {dim:,} dimensions")
        sample = table.sample(float(share), int(settings.seed) % 2**63)
        found, expected = _mllib_centers(sample, narrow, dim, groups, settings)
        voice.step("Taking the centres in the original columns")
        sums, counts = _totals(table, origin, found, project)
        if sums.cost <= _SAMPLE_SLACK * expected * counts.good:
            return sums, counts
    voice.step(f"Clustering all the rows in {dim:,} dimensions")
    found, _ = _mllib_centers(table, narrow, dim, groups, settings)
    voice.step("Taking the centres in the original columns")
    return _totals(table, origin, found, project)


def _totals(
    table: SparkTable, origin: Array, centers: Array, project: RowMap | None = None
) -> tuple[Totals, Counts]:
    def summarise(_: int, batches: Iterator[Batch]) -> Totals:
        moved = (_about(origin, rows) for rows in first_input(batches))
        return clustering.totals(moved, centers, len(origin), project)

    return table.fold(summarise, operator.add)


def _about(origin: Array, rows: Matrix) -> Matrix:
    return shifted(rows, origin) if origin.any() else rows


def _mllib_centers(
    table: SparkTable, project: RowMap, dim: int, groups: int, settings: KMeansSettings
) -> tuple[Array, float]:
    """At most `groups` centres of the projected rows, and the cost a row."""
    spark = table.frame.sparkSession
    if is_connect(spark) and spark.version.startswith("3."):
        raise InputError(
            "kmeans needs MLlib, which Spark Connect has only from Spark 4. Use a classic "
            "session, or upgrade Spark."
        )
    from pyspark.ml.clustering import KMeans  # slow to import, and executors never need it

    narrow = map_rows(table, [Output("narrow", project, dim, "array")], [])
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
