"""Reading a session's settings, and changing its state for the length of an action."""

from __future__ import annotations

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

# Spark 3.5 caps an Arrow batch by rows alone, and the columnar readers always do.
_BATCH_ROWS = {
    "spark.sql.execution.arrow.maxRecordsPerBatch": 10_000,
    "spark.sql.parquet.columnarReaderBatchSize": 4096,
    "spark.sql.orc.columnarReaderBatchSize": 4096,
}
_lock = threading.Lock()
_users: dict[int, int] = {}
_originals: dict[int, dict[str, str | None]] = {}


def is_connect(spark: SparkSession) -> bool:
    return "connect" in type(spark).__module__


def setting(spark: SparkSession, key: str) -> str | None:
    """The value that the user gave, if any. Managed platforms hide some settings."""
    with suppress(PySparkException):
        return spark.conf.get(key, None)
    return None


def size_setting(spark: SparkSession, key: str, default: str) -> int:
    """A setting such as "128m" or "1GiB", in bytes. 0 if it cannot be read."""
    text = (setting(spark, key) or default).strip().lower()
    found = re.fullmatch(r"(\d+)\s*(?:([kmgtp])(?:i?b|i)?|b?)", text)
    return int(found[1]) << 10 * " kmgtp".index(found[2] or " ") if found else 0


def parallelism(spark: SparkSession) -> int:
    """The least number of tasks that Spark cuts files into. It needs a classic session."""
    return int(
        setting(spark, "spark.sql.files.minPartitionNum")
        or setting(spark, "spark.sql.leafNodeDefaultParallelism")
        or spark.sparkContext.defaultParallelism
    )


@contextmanager
def kept(frame: DataFrame, level: StorageLevel) -> Iterator[DataFrame]:
    """Cache `frame` for the block. Serverless platforms have no cache, and compute it again."""
    with suppress(PySparkException):
        frame.persist(level)
    try:
        yield frame
    finally:
        with suppress(PySparkException):
            frame.unpersist()


@contextmanager
def batches_of_at_most(spark: SparkSession, rows: int) -> Iterator[None]:
    """Bound Spark's batches for wide rows. The last thread to leave restores the settings."""
    with _lock:
        _users[id(spark)] = _users.get(id(spark), 0) + 1
        originals = _originals.setdefault(id(spark), {})
        for key, default in _BATCH_ROWS.items():
            value = setting(spark, key)
            if not 0 < int(value or default) <= rows:
                with suppress(PySparkException):
                    spark.conf.set(key, str(rows))
                    originals.setdefault(key, value)
    try:
        yield
    finally:
        with _lock:
            _users[id(spark)] -= 1
            if _users[id(spark)] == 0:
                for key, value in _originals.pop(id(spark)).items():
                    if value is None:
                        spark.conf.unset(key)
                    else:
                        spark.conf.set(key, value)
