"""Whole commands in a warm session: a projection, and a model updated day after day."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

import jlspark
from benchmarks import data
from benchmarks.accuracy import Accuracy
from benchmarks.harness import command, race, session, target, timings
from jlspark.engines.arrow.failures import DIRECT_ROUTE
from jlspark.engines.spark.session import temporary_settings
from jlspark.ml import RandomProjection
from jlspark.projections import distortion


def project() -> None:
    path = data.parquet("wide", partial(data.decaying, 40_000, 4096))
    numbers = itertools.count()

    def somewhere() -> str:
        return str(data.SCRATCH / "projected" / str(next(numbers)))

    with session() as spark:
        matrix = np.random.default_rng(0).standard_normal((4096, 256), np.float32) / 16
        shipped = spark.sparkContext.broadcast(matrix)

        @F.pandas_udf("array<float>")
        def multiply(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
            for batch in batches:
                yield pd.Series(list(np.stack(batch.to_numpy()) @ shipped.value))

        def write(frame: DataFrame) -> str:
            out = somewhere()
            writer = frame.select("id", "reduced").write.option("parquet.enable.dictionary", False)
            writer.mode("overwrite").parquet(out)
            return out

        def with_batches(rows: int, make) -> str:
            keys = ("execution.arrow.maxRecordsPerBatch", "parquet.columnarReaderBatchSize")
            for key in keys:
                spark.conf.set(f"spark.sql.{key}", rows)
            out = write(make(spark.read.parquet(path)))
            for key in keys:
                spark.conf.unset(f"spark.sql.{key}")
            return out

        def udf(frame: DataFrame) -> DataFrame:
            return frame.withColumn("reduced", multiply("features"))

        def estimator(frame: DataFrame) -> DataFrame:
            made = RandomProjection(k=256, inputCol="features", outputCol="reduced")
            return made.fit(frame).transform(frame)

        def run(is_direct: str) -> str:
            out = somewhere()
            with temporary_settings(spark, {DIRECT_ROUTE: is_direct}):
                command("project", path, out, "--dim", 256, "--overwrite")
            return out

        trials = race({str(n): partial(with_batches, n, udf) for n in (128, 512, 2048)}, 1)
        best = int(min(trials, key=lambda name: trials[name].seconds))
        peer, frames, direct = "pandas UDF", "`project`, DataFrame route", "`project`, direct route"
        works = {
            peer: partial(with_batches, best, udf),
            "`RandomProjection`": partial(with_batches, best, estimator),
            frames: partial(run, "false"),
            direct: partial(run, "true"),
        }
        results = race(works, 5)

    def first_rows(folder: str, name: str) -> np.ndarray:
        rows = pq.read_table(folder, filters=[("id", "<", 200)]).sort_by("id")
        return np.stack(rows[name].to_numpy())

    def p99(out: str) -> str:
        measured = distortion.measure(first_rows(path, "features"), first_rows(out, "reduced"))
        return f"{measured.p99:.3f}"

    timings(
        "40,000 x 4,096 to 256, Parquet to Parquet, by 99th-percentile distortion", results, p99
    )
    seconds = {name: timing.seconds for name, timing in results.items()}
    target(
        "`RandomProjection` over the UDF", seconds[peer] / seconds["`RandomProjection`"], least=1
    )
    target("DataFrame route over the UDF", seconds[peer] / seconds[frames], least=1.5)
    target("Direct route over the UDF", seconds[peer] / seconds[direct], least=3)


def updates() -> None:
    rows = data.fashion()
    days = [
        data.parquet(f"day-{n}", part.copy, files=1) for n, part in enumerate(np.split(rows, 30))
    ]

    def day(number: int) -> np.ndarray:
        old = ["--update", data.SCRATCH / f"after-{number - 1}"] if number > 1 else []
        flags = ["--rank", 20, "--sketch-size", 64, "--batch-id", number, "--overwrite", *old]
        command("fit", days[number - 1], data.SCRATCH / f"after-{number}", *flags)
        return jlspark.load(data.SCRATCH / f"after-{number}").components

    with session():
        for number in range(1, 31):
            day(number)
        results = race({"day 2": partial(day, 2), "day 30": partial(day, 30)}, 9)
    accuracy = Accuracy(rows, 20)
    timings("Fashion-MNIST as 30 updates, by squared error on all its rows", results, accuracy)
    target("Error after day 30", accuracy.ratio(results["day 30"].result), most=1.002)
    target(
        "Day 30's time over day 2's", results["day 30"].seconds / results["day 2"].seconds, most=1.2
    )
