"""Regression and k-means, beside MLlib."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from pyspark.ml.clustering import KMeans
from pyspark.ml.regression import LinearRegression
from pyspark.sql import DataFrame

from benchmarks import data, harness
from jlspark import spark as solvers
from jlspark.core.matrix import Array

# Spark's default batches of wide rows would fill the heap, for jlspark and MLlib alike.
_SMALL_BATCHES = {
    "spark.sql.inMemoryColumnarStorage.batchSize": "256",
    "spark.sql.parquet.columnarReaderBatchSize": "256",
}


def regression() -> None:
    """Least squares against MLlib's normal equations, on an easy problem and a hard one."""
    random = np.random.default_rng(0)
    with harness.session("5g", _SMALL_BATCHES) as spark:
        for count, width, condition in ((60_000, 500, 1e1), (50_000, 100, 1e8)):
            turn = np.linalg.qr(random.normal(size=(width, width)))[0]
            scores = random.normal(size=(count, width))
            rows = scores * np.geomspace(1, 1 / condition, width) @ turn
            labels = scores @ random.normal(size=width) + 3 + random.normal(size=count)
            path = data.parquet(f"regression-{count}x{width}", rows.view, label=labels)
            _regression(data.cached(spark, path, ml_vectors=True), rows, labels, condition)
            spark.catalog.clearCache()


def _regression(frame: DataFrame, rows: Array, labels: Array, condition: float) -> None:
    design = np.column_stack([rows, np.ones(len(rows))])
    best = np.linalg.norm(design @ np.linalg.lstsq(design, labels, rcond=None)[0] - labels)

    def ratio(model: Any) -> float:
        fitted = rows @ np.asarray(model.coefficients) + model.intercept
        return float(np.linalg.norm(fitted - labels) / best)

    works = {
        "jlspark, one pass": lambda: solvers.lstsq(frame, "features", "label"),
        "jlspark, precise": lambda: solvers.lstsq(frame, "features", "label", precise=True),
        "MLlib, normal equations": lambda: LinearRegression(solver="normal").fit(frame),
    }
    results = harness.race(works, repeats=1)
    title = f"Least squares, {len(rows):,} x {rows.shape[1]:,}, condition number {condition:g}"
    harness.timings(title, results, lambda model: f"residual / best - 1 = {ratio(model) - 1:.2g}")
    rough, precise, _ = (ratio(timing.result) for timing in results.values())
    harness.target("Residual over the best, in one pass", rough, most=1.05)
    harness.target("Residual over the best less 1, precise", precise - 1, most=1e-8)


def kmeans() -> None:
    """Cost on Fashion-MNIST over several seeds, and time on wide rows."""
    with harness.session("5g", _SMALL_BATCHES) as spark:
        frame = data.cached(spark, data.parquet("fashion", data.fashion), ml_vectors=True)
        lines, ratios = [], []
        for seed in range(3):
            ours, peer = (harness.once(partial(fit, frame, seed)) for fit in (_ours, _mllib))
            ratios.append(ours.result / peer.result)
            lines.append([seed, f"{ratios[-1]:.4f}", ours.seconds, peer.seconds])
        header = ["Seed", "Cost over MLlib's", "Seconds", "MLlib's seconds"]
        harness.table("k-means on Fashion-MNIST, k = 10; the first seed runs cold", header, lines)
        harness.target("Worst cost over MLlib's", max(ratios), most=1.03)
        spark.catalog.clearCache()

        path = data.parquet("decaying-20000x4096", lambda: data.decaying(20_000, 4096))
        frame = data.cached(spark, path, ml_vectors=True)
        # The runs above have warmed MLlib, but not the projection that wide rows take.
        results = harness.race({"jlspark": partial(_ours, frame, 0)}, repeats=1)
        results["MLlib"] = harness.once(partial(_mllib, frame, 0))
    harness.timings("k-means on 20,000 x 4,096, k = 10", results, "cost {:.5g}".format)
    ratio = results["MLlib"].seconds / results["jlspark"].seconds
    harness.target("Times as fast, projection included", ratio, least=3)


def _ours(frame: DataFrame, seed: int) -> float:
    return solvers.kmeans(frame, "features", 10, seed=seed).cost


def _mllib(frame: DataFrame, seed: int) -> float:
    # Its block solver is no faster on narrow rows, and slower on wide ones.
    return float(KMeans(k=10, seed=seed, solver="row").fit(frame).summary.trainingCost)
