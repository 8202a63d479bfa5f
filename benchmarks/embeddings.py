"""Embeddings to a few hundred dimensions, beside scikit-learn."""

from __future__ import annotations

from functools import partial

import numpy as np
from sklearn import decomposition

import jlspark
from benchmarks import data
from benchmarks.accuracy import Accuracy
from benchmarks.harness import race, target, timings
from jlspark.core.matrix import Array
from jlspark.pca.model import LowRankModel

#: Rows, width and rank.
SHAPES = ((200_000, 768, 128), (100_000, 1536, 256), (50_000, 3072, 256))


def path_of(count: int, width: int) -> str:
    """Eight files of embeddings. Four rows in five, at random, have the `language` "en"."""
    language = np.random.default_rng(0).choice(["en", "fr"], count, p=[0.8, 0.2])
    make = partial(data.embeddings, count, width)
    return data.parquet(f"documents-{width}", make, files=8, language=language)


def _cell(accuracy: Accuracy, fitted: LowRankModel | Array) -> str:
    if isinstance(fitted, LowRankModel) and fitted.settings.scale:
        return ""  # its components are those of other rows
    return accuracy(getattr(fitted, "components", fitted))


def _scikit_learn(path: str, rank: int) -> Array:
    solver = decomposition.PCA(rank, copy=False, svd_solver="covariance_eigh")
    return solver.fit(data.read(path)).components_


def local() -> None:
    for count, width, rank in SHAPES:
        path = path_of(count, width)
        works = {
            "jlspark": partial(jlspark.fit, path, rank),
            "scaled and whitened": partial(jlspark.fit, path, rank, scale=True, whiten=True),
            "scikit-learn": partial(_scikit_learn, path, rank),
        }
        results = race(works)
        seconds = {name: timing.seconds for name, timing in results.items()}
        timings(
            f"{count:,} x {width:,} to {rank}, no Spark",
            results,
            partial(_cell, Accuracy(data.read(path), rank)),
        )
        target("Speed over scikit-learn", seconds["scikit-learn"] / seconds["jlspark"], least=1.1)
        target("Cost of preparing", seconds["scaled and whitened"] / seconds["jlspark"], most=1.15)


def arrays() -> None:
    """Rows that are already in memory, which is scikit-learn's own ground."""
    wide = data.embeddings(200_000, 768)
    mixing = np.random.default_rng(0).standard_normal((16, 16))
    narrow = np.random.default_rng(1).standard_normal((5_000_000, 16)) @ mixing + 3
    peer = partial(decomposition.PCA, svd_solver="covariance_eigh")
    model, peer_model = jlspark.fit(wide, 128), peer(128).fit(wide)
    jobs = {
        "fit, 200,000 x 768 float32 to 128": (
            partial(jlspark.fit, wide, 128),
            partial(peer(128).fit, wide),
            1,
        ),
        "transform, the same rows": (
            partial(model.transform, wide),
            partial(peer_model.transform, wide),
            1,
        ),
        "fit, 5,000,000 x 16 float64 to 4": (
            partial(jlspark.fit, narrow, 4),
            partial(peer(4).fit, narrow),
            0.5,
        ),
    }
    for title, (ours, theirs, least) in jobs.items():
        results = race({"jlspark": ours, "scikit-learn": theirs}, 9)
        timings(title, results, lambda _: "")
        speed = results["scikit-learn"].seconds / results["jlspark"].seconds
        target("Speed over scikit-learn", speed, least=least)
