"""A table joined to itself: beside Faiss and an exhaustive search, and at a million rows."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import faiss
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession

import jlspark
from benchmarks import data
from benchmarks.harness import command, once, race, session, table, target, timings
from benchmarks.scale import stages_of
from benchmarks.search import word_vectors
from jlspark.core.matrix import Array, slices

_K, _RECALL = 10, 0.98
_OUT = data.SCRATCH / "pairs"
_PROBES = [f"nprobe={n}" for n in (5, 6, 7, 8, 9, 10, 12, 16, 32, 48, 56, 64, 80, 128)]
_REFINED = [[f"k_factor_rf={factor},{probes}" for probes in _PROBES] for factor in (3, 5, 10)]
#: Each recipe's series of settings, of which the first to reach the recall is timed.
_RECIPES = {
    "IVF256,Flat": [_PROBES],
    "HNSW16": [[f"efSearch={n}" for n in (16, 20, 24, 28, 32, 48, 64, 96, 128, 256, 512)]],
    "PCA128,IVF256,Flat,RFlat": _REFINED,
    "PCA128,IVF256,PQ64x4fsr,RFlat": _REFINED,
    "PCA192,IVF256,PQ96x4fsr,RFlat": _REFINED,
}


class Truth:
    """Every row's true neighbours, itself aside."""

    def __init__(self, rows: Array) -> None:
        centred = rows - rows.mean(axis=0)
        halves, self.ids = (centred**2).sum(axis=1) / 2, np.empty((len(rows), _K), np.int64)
        for part in slices(len(rows), 1000):
            scores = halves - centred[part] @ centred.T
            np.fill_diagonal(scores[:, part], np.inf)
            self.ids[part] = scores.argpartition(_K, axis=1)[:, :_K]

    def recall(self, ids: Array, queries: Any = slice(None)) -> float:
        return float((ids[:, :, np.newaxis] == self.ids[queries, np.newaxis]).sum() / ids.size)

    def text(self, result: Array | Callable[[], Array]) -> str:
        return f"recall {self.recall(result() if callable(result) else result):.4f}"


def _without_self(ids: Array, own: Array) -> Array:
    order = np.argsort(ids == own[:, np.newaxis], axis=1, kind="stable")
    return np.take_along_axis(ids, order[:, :_K], axis=1)


def _lists(pairs: pa.Table) -> Array:
    pairs = pairs.sort_by([("query_id", "ascending"), ("rank", "ascending")])
    ids = pairs["neighbor_id"].to_numpy().reshape(-1, np.max(pairs["rank"]))
    return _without_self(ids, np.arange(len(ids)))


def _ours(name: str, *line: Any) -> Callable[[], Array]:
    """Run the command. Its output is read only when the recall is wanted."""
    command("neighbors", *line, _OUT / name, "--overwrite")
    return lambda: _lists(pq.read_table(_OUT / name))


def _index(rows: Array, recipe: str) -> faiss.Index:
    index = faiss.index_factory(rows.shape[1], recipe)
    index.train(rows[np.random.default_rng(0).permutation(len(rows))[: 39 * 256]])
    index.add(rows)
    return index


def _search(index: faiss.Index, setting: str, rows: Array, queries: Any = slice(None)) -> Array:
    faiss.ParameterSpace().set_index_parameters(index, setting)
    return _without_self(index.search(rows[queries], _K + 1)[1], np.arange(len(rows))[queries])


def _peers(rows: Array, truth: Truth) -> dict[str, Callable[[], Array]]:
    """Faiss is told its quickest setting for the recall, which jlspark must find for itself."""
    peers, some = {}, slice(None, None, 10)
    for recipe, series in _RECIPES.items():
        search = partial(_search, _index(rows, recipe), rows=rows, queries=some)
        recall = partial(lambda run, setting: truth.recall(run(setting), some), search)
        settings = [s for one in series for s in one[bisect_left(one, _RECALL, key=recall) :][:1]]
        if settings:
            best = min(settings, key=lambda s: once(partial(search, s)).seconds)
            run = partial(lambda r, s: _search(_index(rows, r), s, rows), recipe, best)
            peers[f"Faiss {recipe} {best}"] = run
    return peers


def _data() -> dict[str, tuple[Array, str]]:
    sets = {"Fashion-MNIST": data.fashion(), "Word vectors": word_vectors().astype(np.float32)}
    return {n: (rows, data.parquet(f"join-{n[0]}", rows.copy)) for n, rows in sets.items()}


def self_join() -> None:
    for name, (rows, path) in _data().items():
        truth, joining = Truth(rows), ("--self", "--recall", _RECALL, path)
        works = {"Local engine": partial(_ours, "local", "--engine", "local", *joining)}
        results = race(works | _peers(rows, truth))
        timings(f"{name}, joined to itself", results, truth.text)
        ours, *peers = (timing.seconds for timing in results.values())
        inverted = next(t.seconds for title, t in results.items() if "Faiss IVF256,Flat" in title)
        target("Speed over Faiss's IVF256,Flat", inverted / ours, least=2)
        target("Speed over Faiss's best, as an aim", min(peers) / ours, least=1)
        target("Recall", truth.recall(results["Local engine"].result()), least=_RECALL)

        scores = _OUT / "scores"
        command("reduce", path, scores, "--rank", 128, "--overwrite", "--engine", "local")
        reranking = ("--rerank", path, "--k", _K + 1, "--shortlist", 40, scores, path)
        with session():
            works = {"By cells": joining, "Every pair of scores, reranked": reranking}
            results = race({n: partial(_ours, n[:2], *line) for n, line in works.items()})
        timings(f"{name}, on Spark", results, truth.text)
        ours, exhaustive = (timing.seconds for timing in results.values())
        target("Speed over the exhaustive search", exhaustive / ours, least=4)


def _planted(count: int) -> Array:
    """Embeddings, whose last twentieth are copies of the first at a cosine distance to 0.01."""
    rows, random, copies = data.embeddings(count, 256), np.random.default_rng(1), count // 20
    noise = random.standard_normal((copies, 256), np.float32)
    lengths = np.sqrt(2 * random.uniform(0, 0.01, (copies, 1)))
    rows[-copies:] = rows[:copies] + noise * lengths / np.linalg.norm(noise, axis=1, keepdims=True)
    return rows


def _duplicates(spark: SparkSession, count: int, flags: tuple[Any, ...]) -> list[Any]:
    path = data.parquet(f"planted-{count}", partial(_planted, count), files=8)
    line = ("--self", "--metric", "cosine", "--max-distance", 0.01, *flags, path)
    seen, timing = stages_of(spark), once(partial(_ours, "duplicates", *line))
    shuffled = sum(s.shuffleWriteBytes() for at, s in stages_of(spark).items() if at not in seen)
    pairs = pq.read_table(_OUT / "duplicates")
    gaps = np.abs(pairs["query_id"].to_numpy() - pairs["neighbor_id"].to_numpy())
    found = float((gaps == count - count // 20).sum() / (count // 10))
    target(f"Planted pairs found among {count:,} rows", found, least=0.99)
    title = " ".join(map(str, flags)) or "Every pair"
    return [f"{count:,}", title, timing.seconds, f"{found:.2%}", timing.memory, shuffled // 2**20]


def near_duplicates() -> None:
    with session("2g") as spark:
        cases = product((100_000, 1_000_000), (("--recall", 0.99), ()))
        _duplicates(spark, 100_000, ("--recall", 0.99))  # to warm the JVM
        rows = [_duplicates(spark, *case) for case in cases]
    header = ["Rows", "Asked for", "Seconds", "Found", "Peak MiB", "MiB shuffled"]
    table("Near-duplicates among rows of 256 values", header, rows)


def coverage() -> None:
    lines = []
    for name, (rows, path) in _data().items():
        truth, covered, recalls = Truth(rows), 0, []
        for seed in range(20):
            options = {"recall": _RECALL, "seed": seed, "engine": "local", "overwrite": True}
            result = jlspark.neighbors(path, output=_OUT / "seeded", **options)
            recalls.append(truth.recall(_lists(pq.read_table(_OUT / "seeded"))))
            low, high = result.record["searched"]["interval"]
            covered += low <= recalls[-1] <= high
        lines.append([name, covered, f"{min(recalls):.4f} to {max(recalls):.4f}"])
        # A true 95% interval covers fewer than 17 of 20 about 1 time in 60.
        target(f"{name}: intervals that cover the true recall", covered, least=17)
    table("The 95% interval over 20 seeds", ["Rows", "Covered", "True recall"], lines)
