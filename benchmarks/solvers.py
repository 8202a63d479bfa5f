"""Regression, k-means, products, row sketches and compact codes, each beside its peer."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyspark.ml.clustering import KMeans
from pyspark.ml.regression import LinearRegression
from pyspark.ml.stat import Correlation
from pyspark.sql import DataFrame

import jlspark
from benchmarks import data, harness
from jlspark import spark as solvers
from jlspark.core.matrix import Array, slices
from jlspark.core.row_sketch import METHODS, squared_norms

# Spark's default batches of wide rows would fill the heap, for jlspark and MLlib alike.
_SMALL_BATCHES = {
    "spark.sql.inMemoryColumnarStorage.batchSize": "256",
    "spark.sql.parquet.columnarReaderBatchSize": "256",
}
_WIDE_CLUSTERS = (10, 50)


def regression() -> None:
    """Least squares against MLlib's normal equations, on an easy problem and a hard one."""
    random = np.random.default_rng(0)
    with harness.session("5g", _SMALL_BATCHES) as spark:
        for count, width, condition in ((80_000, 500, 1e1), (50_000, 100, 1e8)):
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
    harness.timings(title, results, lambda model: f"residual / best = 1 + {ratio(model) - 1:.2g}")
    rough, precise, _ = (ratio(timing.result) for timing in results.values())
    harness.target("Residual over the best, in one pass", rough, most=1.05)
    harness.target("Residual over the best less 1, precise", precise - 1, most=1e-8)


def kmeans() -> None:
    """Cost on Fashion-MNIST over several seeds, and time on wide rows."""
    with harness.session("5g", _SMALL_BATCHES) as spark:
        frame = data.cached(spark, data.parquet("fashion", data.fashion), ml_vectors=True)
        lines = []
        for seed in range(3):
            ours = harness.once(partial(solvers.kmeans, frame, "features", 10, seed=seed))
            kind = ("row", "block")[seed % 2]  # both do the same steps; this warms each
            peer = harness.once(partial(_mllib_kmeans, frame, 10, seed, kind))
            cost = ours.result.cost
            lines.append([seed, cost, peer.result, f"{cost / peer.result:.4f}"])
            lines[-1] += [ours.seconds, peer.seconds, kind]
        header = ["Seed", "Cost", "MLlib's", "Ratio", "Seconds", "MLlib's", "Its solver"]
        harness.table("k-means on Fashion-MNIST, k = 10", header, lines)
        harness.target("Worst cost over MLlib's", max(float(line[3]) for line in lines), most=1.03)
        spark.catalog.clearCache()

        path = data.parquet("decaying-20000x4096", lambda: data.decaying(20_000, 4096))
        arrays, vectors = data.cached(spark, path), data.cached(spark, path, ml_vectors=True)
        kinds = ["row", "block"]
        for k in _WIDE_CLUSTERS:  # the runs above have warmed both
            ours = harness.once(partial(solvers.kmeans, arrays, "features", k))
            ours.result = ours.result.cost
            peers = {
                kind: harness.once(partial(_mllib_kmeans, vectors, k, 0, kind)) for kind in kinds
            }
            kinds = [min(peers, key=lambda kind: peers[kind].seconds)]  # only the faster goes on
            results = {"jlspark, projection included": ours}
            results |= {f"MLlib, {kind} solver": timing for kind, timing in peers.items()}
            harness.timings(f"k-means on 20,000 x 4,096, k = {k}", results, "cost {:.5g}".format)
            harness.target(
                f"Times as fast, k = {k}", peers[kinds[0]].seconds / ours.seconds, least=3
            )


def _mllib_kmeans(frame: DataFrame, k: int, seed: int, solver: str) -> float:
    return float(KMeans(k=k, seed=seed, solver=solver).fit(frame).summary.trainingCost)


def products() -> None:
    """A^T A beside MLlib's exact pass for it, which Python reaches only as a correlation."""
    rows = data.fashion().astype(np.float64)
    true, scale = rows.T @ rows, float(np.sum(rows**2))
    with harness.session("5g", _SMALL_BATCHES) as spark:
        path = data.parquet("fashion", data.fashion)
        arrays, vectors = data.cached(spark, path), data.cached(spark, path, ml_vectors=True)
        pair = arrays, "features", "features"
        works: dict[str, Callable[[], Any]] = {
            "matmul, 256 rows": lambda: solvers.matmul(*pair, 256),
            "matmul, 1,024 rows": lambda: solvers.matmul(*pair, 1024),
            "matmul, 256 rows, 7 copies": lambda: solvers.matmul(*pair, 256, copies=7),
            "check_product": lambda: solvers.check_product(*pair, true),
            "MLlib, exact": lambda: Correlation.corr(vectors, "features"),
        }
        results = harness.race(works, repeats=1)

    def accuracy(found: Any) -> str:
        if isinstance(found, bool | DataFrame):
            return f"returns {found}" if isinstance(found, bool) else "exact"
        error = np.linalg.norm(found.product - true) / scale
        return f"{error:.3f}; estimated {found.error / scale:.3f}"

    harness.timings("A^T A on Fashion-MNIST; errors are over ||A||_F^2", results, accuracy)


def row_sketches() -> None:
    """Covariance error at equal size, on centred Fashion-MNIST."""
    rows = data.fashion().astype(np.float64)
    rows -= rows.mean(axis=0)
    true = rows.T @ rows

    def error(sketch: Any) -> float:
        matrix = sketch.update(rows).matrix
        return float(np.abs(np.linalg.eigvalsh(true - matrix.T @ matrix)).max() / np.trace(true))

    lines = []
    for size in (16, 64, 256):
        lines.append([size, error(jlspark.FrequentDirections(size))])
        for method in METHODS:
            errors = [error(jlspark.RowSketch(size, method, seed)) for seed in range(5)]
            lines[-1].append(float(np.median(errors)))
    title = "||A^T A - B^T B||_2 / ||A||_F^2 on centred Fashion-MNIST, median of 5 seeds"
    harness.table(title, ["Rows", "Frequent Directions", *METHODS], lines)


def codes() -> None:
    """Recall@10 against bytes a row, for 500 queries among the other Fashion-MNIST images."""
    rows = data.fashion()
    rows -= rows.mean(axis=0)  # sign bits see only directions from the origin
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    by_distance, by_angle = _nearest(rows, _squares), _nearest(unit, _squares)
    lines = []
    for code, dims in (
        ("float32", (16, 64)),
        ("int8", (12, 28, 60, 252)),
        ("bits", (128, 256, 512)),
    ):
        for dim in dims:
            stored = jlspark.projection("gaussian", 784, dim).transform(rows)
            compare = {"int8": jlspark.int8_distances, "bits": jlspark.sign_angles}.get(code)
            stored = jlspark.compact(stored, code) if compare else stored
            found = _nearest(stored, compare or _squares)
            recalls = [_recall(found, true) for true in (by_distance, by_angle)]
            lines.append([stored[0].nbytes, code, dim, *recalls])
    header = ["Bytes a row", "Code", "Dim", "Recall by distance", "Recall by angle"]
    harness.table("Recall@10 on centred Fashion-MNIST", header, sorted(lines))


def _squares(queries: Array, others: Array) -> Array:
    return squared_norms(others) - 2 * queries @ others.T  # less each query's own, a constant


def _nearest(rows: Array, compare: Callable[[Array, Array], Array]) -> Array:
    queries, others = rows[:500], rows[500:]
    parts = (compare(queries[part], others) for part in slices(len(queries), 250))
    return np.vstack([np.argpartition(part, 10, axis=1)[:, :10] for part in parts])


def _recall(found: Array, true: Array) -> float:
    return float((found[:, :, np.newaxis] == true[:, np.newaxis]).any(axis=2).mean())
