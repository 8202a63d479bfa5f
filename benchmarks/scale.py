"""Width, length and partitions: what grows, and what stays flat."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyspark.sql import SparkSession
from scipy import sparse

import jlspark
from benchmarks import data
from benchmarks.harness import command, once, session, table, target, timings
from benchmarks.tasks import live_heap
from jlspark.core.matrix import Matrix
from jlspark.engines.spark import fold
from jlspark.engines.spark.table import open_table
from jlspark.pca.sketch import passes as sketched


def _clicks(count: int, seed: int) -> Matrix:
    """20 draws a row from a Zipf law over 2^20 hashed columns."""
    ranks = np.random.default_rng(seed).zipf(1.2, 20 * count).astype(np.uint64)
    columns = (ranks * np.uint64(2654435761) % np.uint64(2**20)).astype(np.int32)
    return sparse.csr_matrix(
        (np.ones(20 * count), (np.arange(20 * count) // 20, columns)), (count, 2**20)
    )


def dense_limit() -> None:
    path = data.parquet("very-wide", partial(data.decaying, 2000, 131_072), files=2)
    _limit("2,000 x 131,072 dense", Path(path))


def sparse_limit() -> None:
    path = data.parquet("clicks", partial(_clicks, 10**6, 0), files=2)
    _limit("1,000,000 x 2^20 sparse", Path(path))


def _limit(name: str, folder: Path) -> None:
    def fit(path: Path | str) -> Any:
        command("fit", path, data.SCRATCH / "model", "--rank", 20, "--overwrite")
        return jlspark.load(data.SCRATCH / "model").error_ratio

    longer = data.repeated(str(folder), 10)
    with session("2g"):
        fit(data.parquet("fashion", data.fashion, files=2))
        one, ten = (once(partial(fit, path)) for path in (folder, longer))
    results = {name: one, "ten times the rows": ten}
    timings(f"{name}, 2 GB driver, by certified error ratio", results, "{:.4f}".format)
    target("Time for ten times the rows", ten.seconds / one.seconds, most=11)
    target("Largest worker, GB", max(t.peak["worker"] for t in (one, ten)) / 1e9, most=4)


def partitions() -> None:
    """Driver memory against partitions, and the cost model against Spark's own metrics."""
    width, size, lines = 2000, 16, []
    sketch_bytes = 8 * (size + 1) * width
    with session("1g", {"spark.driver.maxResultSize": "4m"}) as spark:
        for count in (10, 10, 100, 1000):
            cells = f"transform(sequence(1, {width}), i -> hash(id, i) / 2e9 / i) AS features"
            frame = spark.range(20 * count, numPartitions=count).selectExpr(cells)
            rows, seen = open_table(frame, "features"), stages_of(spark)
            timing = once(partial(sketched.summarise, rows, size, True))
            stages = [stage for id, stage in stages_of(spark).items() if id not in seen]
            shuffled = [stage.shuffleWriteBytes() for stage in stages if stage.shuffleWriteBytes()]
            depth = math.ceil(math.log(count, fold.FAN_IN))
            sketches = sum(math.ceil(count / fold.FAN_IN**level) for level in range(depth))
            heap = live_heap(spark)
            lines.append(
                [
                    *(
                        count,
                        timing.seconds,
                        f"{timing.peak['driver'] / 2**20:.0f}",
                        f"{heap / 2**20:.0f}",
                    ),
                    f"{len(shuffled)} / {depth}",
                    f"{sum(shuffled) / 2**20:.1f} / {sketches * sketch_bytes / 2**20:.1f}",
                ]
            )
    header = ["Partitions", "Seconds", "Python driver MiB", "Live JVM heap MiB"]
    header += ["Shuffles / levels in the model", "MiB shuffled, measured / model"]
    table(f"Width {width:,}, sketch size {size}, maxResultSize 4m", header, lines[1:])


def stages_of(spark: SparkSession) -> dict[int, Any]:
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    tracker = spark.sparkContext.statusTracker()
    jobs = [tracker.getJobInfo(id) for id in tracker.getJobIdsForGroup()]
    return {id: context.statusStore().lastStageAttempt(id) for job in jobs for id in job.stageIds}
