"""A column for each feature, and JSON Lines: with no Java, on Spark, and at ten times the size."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.ml import feature
from pyspark.sql import SparkSession

import jlspark
from benchmarks import data
from benchmarks.accuracy import Accuracy
from benchmarks.harness import command, once, race, session, table, target, timings
from benchmarks.local import COMMAND, in_new_process
from jlspark.core.matrix import Array

_SCRIPT = """
import numpy as np, pandas as pd, pyarrow as pa, pyarrow.parquet as pq
from sklearn.decomposition import PCA
path, out, rank = sys.argv[1:]
rows = pd.{read}
ids = rows["id"].to_numpy()
X = np.stack(rows["features"]) if "features" in rows else rows.to_numpy(np.float32)[:, 1:]
Y = PCA(int(rank)).fit_transform(X.astype(np.float32, copy=False))
reduced = pa.FixedSizeListArray.from_arrays(Y.ravel(), int(rank))
pq.write_table(pa.table({{"id": ids, "reduced": reduced}}), out, use_dictionary=False)
"""
#: The script tries each of these readers, and its quickest counts.
_READERS = {
    ".csv": ["read_csv(path, low_memory=False)", "read_csv(path, engine='pyarrow')"],
    ".jsonl": ["read_json(path, lines=True)", "read_json(path, lines=True, engine='pyarrow')"],
    ".parquet": ["read_parquet(path)"],
}


_WIDE_FORMATS = ("csv", "parquet")


def _file(name: str, make: Callable[[], Array]) -> Path:
    """Write rows once, with an id, in the format that the name ends in."""
    path, unfinished = data.SCRATCH / name, data.SCRATCH / "unfinished"
    if path.exists():
        return path
    data.SCRATCH.mkdir(exist_ok=True)
    rows = make()
    frame = pd.DataFrame(rows).add_prefix("x").rename_axis("id").reset_index()
    if path.suffix == ".jsonl":
        objects = ({"id": at, "features": row.tolist()} for at, row in enumerate(rows))
        unfinished.write_text("".join(f"{json.dumps(row)}\n" for row in objects))
    else:
        getattr(frame, f"to_{path.suffix[1:]}")(unfinished, index=False)
    return unfinished.rename(path)


def _fashion(times: int = 1) -> Path:
    return _file(f"fashion-{times}.csv", lambda: np.tile(data.fashion().astype("u1"), (times, 1)))


def _embeddings(count: int) -> Path:
    return _file(
        f"embeddings-{count}.jsonl", lambda: data.embeddings(count, 768).astype("f8").round(8)
    )


def _genes(width: int, format: str) -> Path:
    """Counts for 100 samples. Most are small, and a few are in the thousands."""
    random = np.random.default_rng(0)
    make = partial(random.poisson, random.lognormal(1, 2, width), (100, width))
    return _file(f"genes-{width}.{format}", make)


def _reduce(path: Path, rank: int = 5) -> tuple[float, float]:
    out = data.SCRATCH / "cold"
    return in_new_process(COMMAND, "reduce", path, out, "--rank", rank, "--overwrite")


def cold() -> None:
    cases = [("Fashion-MNIST, CSV", _fashion(), 5, 1)]
    cases += [("10,000 x 768, JSON Lines", _embeddings(10_000), 32, 1)]
    for format in _WIDE_FORMATS:
        cases += [(f"100 x {n:,}, {format}", _genes(n, format), 5, 0.5) for n in (20_000, 60_000)]
    rows, out = [], data.SCRATCH / "cold.parquet"
    for title, path, rank, least in cases:
        scripts = (_SCRIPT.format(read=read) for read in _READERS[path.suffix])
        runs = (partial(in_new_process, script, path, out, rank) for script in scripts)
        quickest = min(runs, key=lambda run: once(run).seconds)
        ours, peer = race({"jlspark": partial(_reduce, path, rank), "script": quickest}, 5).values()
        target(f"{title}: speed over the script", peer.seconds / ours.seconds, least=least)
        rows.append(
            [title, ours.seconds, peer.seconds, *(f"{t.result[1]:.0f}" for t in (ours, peer))]
        )
    table("`reduce`, in a new process", ["Input", "Seconds", "Script", "MiB", "Script's"], rows)


def scaling() -> None:
    pairs = {
        "Fashion-MNIST, CSV": [_fashion(1), _fashion(10)],
        "10,000 x 768, JSON Lines": [_embeddings(10_000), _embeddings(100_000)],
        **{f"100 x 20,000, {f}": [_genes(20_000, f), _genes(200_000, f)] for f in _WIDE_FORMATS},
        "100 x 100,000, csv": [_genes(100_000, "csv"), _genes(1_000_000, "csv")],
    }
    rows = []
    for title, paths in pairs.items():
        one, ten = race({path.name: partial(_reduce, path) for path in paths}, 1).values()
        grown = "columns" if title.startswith("100 x") else "rows"
        target(f"{title}: time for ten times the {grown}", ten.seconds / one.seconds, most=12)
        if grown == "rows":
            target(f"{title}: memory for that", ten.result[1] / one.result[1], most=1.2)
        memory = (f"{timing.result[1]:.0f}" for timing in (one, ten))
        rows.append([title, grown, one.seconds, ten.seconds, *memory])
    header = ["Input", "Ten times the", "Seconds", "Then", "MiB", "Then"]
    table("`reduce --rank 5`, in a new process", header, rows)


def on_spark() -> None:
    path, out, rank = str(_fashion()), data.SCRATCH / "model", 5
    names = [f"x{at}" for at in range(784)]

    def ours() -> Array:
        command("fit", path, out, "--rank", rank, "--overwrite")
        return jlspark.load(out).components

    def mllib(spark: SparkSession, caches: bool) -> Array:
        schema = ", ".join(f"{name} INT" for name in ["id", *names])
        rows = spark.read.csv(path, schema, header=True)
        vectors = (
            feature.VectorAssembler(inputCols=names, outputCol="v").transform(rows).select("v")
        )
        try:
            fitted = feature.PCA(k=rank, inputCol="v").fit(vectors.cache() if caches else vectors)
            return fitted.pc.toArray().T
        finally:
            vectors.unpersist(blocking=True)

    with session() as spark:
        peers = {
            "MLlib": partial(mllib, spark, False),
            "MLlib, cached": partial(mllib, spark, True),
        }
        results = race({"`jlspark fit`": ours, **peers})
    timings("Fashion-MNIST as CSV", results, Accuracy(data.fashion(), rank))
    seconds, *others = (timing.seconds for timing in results.values())
    target("Speed over MLlib", min(others) / seconds, least=2)
