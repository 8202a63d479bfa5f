"""Fitting rank 20 on Spark, beside MLlib and scikit-learn. Both cores, one warm session."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from pyspark.ml import feature
from pyspark.sql import DataFrame, SparkSession
from sklearn import decomposition

import jlspark
from benchmarks import data
from benchmarks.accuracy import Accuracy
from benchmarks.harness import command, once, race, session, target, timings
from jlspark.core.matrix import Array
from jlspark.ml import PCA

_RANK = 20


def _ours(frame: DataFrame, **options: Any) -> Array:
    return PCA(k=_RANK, inputCol="features", **options).fit(frame).pc.toArray().T


def _from_path(spark: SparkSession, path: str) -> Array:
    return _ours(spark.read.parquet(path))


def _mllib(frame: DataFrame) -> Array:
    return feature.PCA(k=_RANK, inputCol="features").fit(frame).pc.toArray().T


def _in_memory(rows: Array) -> Array:
    return decomposition.PCA(_RANK, random_state=0).fit(rows).components_


def _show_blas(spark: SparkSession) -> None:
    netlib = spark._jvm.dev.ludovic.netlib
    libraries = (netlib.blas.BLAS, netlib.lapack.LAPACK, netlib.arpack.ARPACK)
    print(
        "MLlib uses", ", ".join(one.getInstance().getClass().getSimpleName() for one in libraries)
    )


def fashion() -> None:
    rows, path = data.fashion(), data.parquet("fashion", data.fashion, files=2)
    with session() as spark:
        _show_blas(spark)
        vectors, arrays = data.cached(spark, path, ml_vectors=True), data.cached_arrays(spark, path)
        works = {
            "MLlib, ML vectors": partial(_mllib, vectors),
            "jlspark, ML vectors": partial(_ours, vectors),
            "jlspark, arrays": partial(_ours, arrays),
            "jlspark, Parquet path": partial(_from_path, spark, path),
            "jlspark, sketch size 64": partial(_ours, arrays, sketchSize=64),
            "jlspark, through FJLT 256": partial(
                _ours, arrays, sketchSize=64, method="fjlt", dim=256
            ),
            "scikit-learn, in memory": partial(_in_memory, rows),
        }
        results = race(works, 5)
    accuracy = Accuracy(rows, _RANK)
    timings("Fashion-MNIST, by squared error over the exact SVD's", results, accuracy)
    target(
        "Error, sketch size 64",
        accuracy.ratio(results["jlspark, sketch size 64"].result),
        most=1.002,
    )
    target(
        "Error through FJLT", accuracy.ratio(results["jlspark, through FJLT 256"].result), most=1.02
    )
    for name in ("jlspark, ML vectors", "jlspark, arrays", "jlspark, Parquet path"):
        target(
            f"{name} over MLlib",
            results["MLlib, ML vectors"].seconds / results[name].seconds,
            least=3,
        )


def wide() -> None:
    make = partial(data.decaying, 40_000, 4096)
    path, out = data.parquet("wide", make), data.SCRATCH / "model"

    def fit_command() -> Array:
        command("fit", path, out, "--rank", _RANK, "--overwrite")
        return jlspark.load(out).components

    with session() as spark:
        vectors, arrays = data.cached(spark, path, ml_vectors=True), data.cached_arrays(spark, path)
        works = {
            "jlspark, ML vectors": partial(_ours, vectors),
            "jlspark, arrays": partial(_ours, arrays),
            "jlspark, Parquet path": partial(_from_path, spark, path),
            "`jlspark fit`": fit_command,
            "Spark's no-op scan": lambda: (
                spark.read.parquet(path).write.mode("append").format("noop").save()
            ),
        }
        results = race(works)
        arrays.unpersist()
        results["MLlib, ML vectors"] = peer = once(partial(_mllib, vectors))
    rows = make()
    results["scikit-learn, in memory"] = once(partial(_in_memory, rows))
    timings("40,000 x 4,096, by squared error over the exact SVD's", results, Accuracy(rows, _RANK))
    target("Speed over MLlib", peer.seconds / results["jlspark, Parquet path"].seconds, least=70)
    for name in ("jlspark, ML vectors", "jlspark, arrays"):
        target(f"{name} over MLlib", peer.seconds / results[name].seconds, least=35)
    scans = results["`jlspark fit`"].seconds / results["Spark's no-op scan"].seconds
    target("The command's time over the scan's", scans, most=2)


def wordnet() -> None:
    from scipy.sparse.linalg import svds

    rows = data.wordnet()
    path, best = data.parquet("wordnet", lambda: rows, files=2), np.sum(svds(rows, _RANK)[1] ** 2)

    def share(components: Array) -> float:
        return float(np.sum((rows @ components.T) ** 2) / best)

    with session() as spark:
        _show_blas(spark)
        frame = data.cached(spark, path)
        # Built inside the JVM, so that MLlib pays for no trip through Python.
        jvm = spark._jvm.org.apache.spark.mllib
        old = jvm.util.MLUtils.convertVectorColumnsFromML(
            frame.select("features")._jdf, spark._jvm.PythonUtils.toSeq([])
        )
        matrix = (
            jvm.api.python.PythonMLLibAPI()
            .createIndexedRowMatrix(
                old.selectExpr(spark._jvm.PythonUtils.toSeq(["0L", "features"])), *rows.shape
            )
            .toRowMatrix()
        )
        matrix.rows().cache().count()

        def mllib() -> Array:
            right = matrix.computeSVD(_RANK, False, 1e-9).V()
            from pyspark.mllib.common import _java2py

            return _java2py(spark.sparkContext, right).toArray().T

        results = race(
            {
                "jlspark, one pass": partial(_ours, frame, center=False),
                "jlspark, two passes": partial(_ours, frame, center=False, passes=2),
                "MLlib computeSVD": mllib,
                "scikit-learn, in memory": lambda: (
                    decomposition.TruncatedSVD(_RANK).fit(rows).components_
                ),
            }
        )
    timings(
        "WordNet, uncentred, by share of the optimal variance", results, lambda c: f"{share(c):.3%}"
    )
    target("Share in one pass", share(results["jlspark, one pass"].result), least=0.99)
    target("Share in two", share(results["jlspark, two passes"].result), least=0.997)
    speed = results["MLlib computeSVD"].seconds / results["jlspark, two passes"].seconds
    target("Two passes over MLlib", speed, least=1.5)
