"""Embeddings where users keep them, beside the scripts that an engineer would write."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import scipy.linalg
from pyspark.ml import feature
from pyspark.ml.functions import array_to_vector
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F

import jlspark
from benchmarks import data
from benchmarks.accuracy import Accuracy
from benchmarks.embeddings import SHAPES, path_of
from benchmarks.harness import command, once, race, session, table, target, timings
from jlspark.core.matrix import Array
from jlspark.engines.spark.session import temporary_settings
from jlspark.ml import PCA, PCAModel
from jlspark.pca.model import LowRankModel

_BATCH_ROWS = "spark.sql.execution.arrow.maxRecordsPerBatch"
_SCRIPT_BATCH_ROWS = 2048
_REPEATS = 5
#: For each source, how to open it, and the least speed over the script.
Sources = Mapping[str, tuple[Callable[[], DataFrame], float]]


def plain_script(frame: DataFrame, width: int, rank: int) -> tuple[Array, Array]:
    """Exact PCA in a dozen lines of mapInArrow: the components, and the mean."""

    def sums(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        gram, total, count = np.zeros((width, width), np.float32), np.zeros(width), 0
        for batch in batches:
            rows = batch.column(0).flatten().to_numpy().reshape(-1, width)
            gram += rows.T @ rows
            total, count = total + rows.sum(axis=0), count + len(rows)
        cells = {"gram": [gram.tobytes()], "total": [total.tobytes()], "n": [count]}
        yield pa.RecordBatch.from_pydict(cells)

    with temporary_settings(frame.sparkSession, {_BATCH_ROWS: _SCRIPT_BATCH_ROWS}):
        joined = frame.select("features").coalesce(os.cpu_count())
        parts = joined.mapInArrow(sums, "gram binary, total binary, n long").collect()
    gram = sum(np.frombuffer(part.gram, np.float32) for part in parts).reshape(width, width)
    total = sum(np.frombuffer(part.total) for part in parts).astype(np.float32)
    mean = total / sum(part.n for part in parts)
    gram -= np.outer(total, mean)
    return scipy.linalg.eigh(gram, subset_by_index=(width - rank, width - 1))[1].T, mean


def _race_fits(sources: Sources, count: int, width: int, rank: int) -> LowRankModel:
    """Print each source's times beside the script's, and return the first one's model."""
    lines, speeds, models = [], [], []
    for name, (read, least) in sources.items():
        works = {
            "jlspark": lambda read=read: PCA(k=rank).fit(read()).toLocal(),
            "script": lambda read=read: plain_script(read(), width, rank),
        }
        ours, script = race(works, _REPEATS).values()
        overlap = np.sum((ours.result.components @ script.result[0].T) ** 2) / rank
        lines.append([name, ours.seconds, script.seconds, f"{overlap:.5f}", ours.memory])
        speeds.append((name, script.seconds / ours.seconds, least))
        models.append(ours.result)
    header = ["From", "jlspark", "Script", "Overlap of components", "Peak MiB"]
    table(f"{count:,} x {width:,} to {rank}", header, lines)
    for name, speed, least in speeds:
        target(f"Speed over the script, from {name}", speed, least=least)
    return models[0]


def _create_tables(spark: SparkSession, path: str) -> None:
    """`documents` is the folder, and `events` holds its rows once for each of three days."""
    for name, location in (("documents", path), ("events", data.partitioned(path, 3))):
        spark.sql(f"DROP TABLE IF EXISTS {name}")
        spark.catalog.createTable(name, location, "parquet")
    spark.catalog.recoverPartitions("events")


def _catalog_session():
    shutil.rmtree(data.SCRATCH / "warehouse", ignore_errors=True)  # the last session's tables
    return session(conf={"spark.sql.warehouse.dir": str(data.SCRATCH / "warehouse")})


def fits() -> None:
    with _catalog_session() as spark:
        for count, width, rank in SHAPES:
            _create_tables(spark, path := path_of(count, width))
            cached = data.cached_arrays(spark, path)
            sources = {
                "a path": (partial(spark.read.parquet, path), 1.5),
                "a table": (partial(spark.table, "documents"), 1.4),
                "a partition filter": (lambda: spark.table("events").where("day = 1"), 1.4),
                "a column filter": (lambda: spark.table("documents").where("language = 'en'"), 1.4),
                "a cache": (partial(cached.select, "*"), 1),
            }
            model = _race_fits(sources, count, width, rank)
            cached.unpersist(blocking=True)
            error = Accuracy(data.read(path), rank).ratio(model.components)
            target("True error", error, most=1.00001)
            target("Certified error", model.error_ratio, most=1.01)


def over_connect() -> None:
    with session(conf={"spark.api.mode": "connect", **_CONNECT_ON_LOOPBACK}) as spark:
        for count, width, rank in SHAPES:
            read = partial(spark.read.parquet, path_of(count, width))
            _race_fits({"a path, over Connect": (read, 1)}, count, width, rank)


_CONNECT_ON_LOOPBACK = {"spark.connect.grpc.binding.address": "127.0.0.1"}


def from_s3() -> None:
    from tests.stores import s3a
    from tests.stores.server import Store

    store = Store()
    os.environ.update(store.environment, SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    jars = ":".join(s3a.jars_in(os.environ["S3A_JARS"]))
    with session(conf=store.properties | {"spark.driver.extraClassPath": jars}) as spark:
        for count, width, rank in SHAPES:
            files = Path(path_of(count, width)).glob("*.parquet")
            store.restore({f"{width}/{file.name}": file.read_bytes() for file in files})
            read = partial(spark.read.parquet, f"{store.uri}/{width}")
            _race_fits({"S3 on loopback": (read, 1.4)}, count, width, rank)
    store.close()


def _by_hand(frame: DataFrame, components: Array, mean: Array) -> DataFrame:
    basis = components.T.astype(np.float32)
    offset = mean.astype(np.float32) @ basis

    def scores(column):
        reduced = column.flatten().to_numpy().reshape(len(column), -1) @ basis - offset
        offsets = np.arange(len(column) + 1, dtype=np.int32) * len(offset)
        return pa.ListArray.from_arrays(offsets, pa.array(reduced.ravel()))

    scores.__annotations__ = {"column": pa.Array, "return": pa.Array}
    return frame.withColumn("reduced", F.arrow_udf(scores, "array<float>")("features"))


def _writer(rows: DataFrame) -> DataFrameWriter:
    """Write the rows without their vectors, and with no dictionary, as jlspark does."""
    writer = rows.drop("features").write.option("parquet.enable.dictionary", "false")
    return writer.mode("overwrite")


def lazy_transform() -> None:
    """Transform a table's filtered rows, and write them without their vectors."""

    def write(transform: Callable[[DataFrame], DataFrame], batch_rows: int) -> None:
        spark.conf.set(_BATCH_ROWS, batch_rows)
        chosen = spark.table("documents").where("language = 'en'").coalesce(os.cpu_count())
        _writer(transform(chosen)).parquet(str(data.SCRATCH / "out"))

    with _catalog_session() as spark:
        for count, width, rank in SHAPES:
            _create_tables(spark, path := path_of(count, width))
            model = jlspark.fit(path, rank)
            by_hand = partial(_by_hand, components=model.components, mean=model.mean)
            works = {
                "jlspark": partial(write, PCAModel(model).transform, 10_000),
                "arrow_udf": partial(write, by_hand, _SCRIPT_BATCH_ROWS),
            }
            ours, theirs = (timing.seconds for timing in race(works, _REPEATS).values())
            table(f"{count:,} x {width:,} to {rank}", list(works), [[ours, theirs]])
            target("Speed over the hand-written UDF", theirs / ours, least=1.4)


def _script_job(spark: SparkSession, width: int, rank: int) -> None:
    rows = spark.table("documents")
    components, mean = plain_script(rows, width, rank)
    with temporary_settings(spark, {_BATCH_ROWS: _SCRIPT_BATCH_ROWS}):
        _writer(_by_hand(rows.coalesce(os.cpu_count()), components, mean)).saveAsTable("by_script")


def _mllib_job(spark: SparkSession, rank: int) -> None:
    rows = spark.table("documents").withColumn("features", array_to_vector("features")).cache()
    model = feature.PCA(k=rank, inputCol="features", outputCol="reduced").fit(rows)
    _writer(model.transform(rows)).saveAsTable("by_mllib")
    rows.unpersist(blocking=True)


def catalog_job() -> None:
    """The whole job: read a catalog table, fit, and write the reduced rows."""
    with _catalog_session() as spark:
        for count, width, rank in SHAPES:
            _create_tables(spark, path := path_of(count, width))
            flags = data.SCRATCH / "out", "--rank", rank, "--engine", "spark", "--overwrite"
            job = partial(command, "reduce", "documents", *flags)
            works = {
                "Path to folder": partial(command, "reduce", path, *flags),
                "Table to folder": job,
                "Table to table": partial(job, "--output-table", f"reduced_{width}"),
                "Script, table to table": partial(_script_job, spark, width, rank),
            }
            results = race(works, _REPEATS)
            on_path, on_table, to_table, script = (timing.seconds for timing in results.values())
            if width == SHAPES[0][1]:  # MLlib's time grows with the cube of the width
                mllib = partial(_mllib_job, spark, rank)
                once(mllib)
                results["MLlib, table to table"] = once(mllib)
            timings(f"{count:,} x {width:,} to {rank}", results, lambda _: "")
            target("Time on the table over that on the path", on_table / on_path, most=1.15)
            target("Speed over the script, table to table", script / to_table, least=1)
