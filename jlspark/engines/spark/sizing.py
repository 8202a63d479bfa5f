"""Coalescing partitions until each task reads many times the size of its summary."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pyspark.sql import DataFrame

from jlspark.core.launch import is_connect
from jlspark.engines.spark.rows import SparkInput
from jlspark.engines.spark.session import bytes_in, parallelism, setting, size_setting

#: Shipping and merging a summary costs about as much as reading several times its bytes.
_READ_PER_SUMMARY_BYTE = 128
#: Starting a task and its summary takes about a tenth of the time of reading this much.
_MIN_TASK_BYTES = 2**29
#: Spark's usual partitions are large enough for a smaller summary than this.
_MIN_SUMMARY_BYTES = 2**20
#: For an unknown size, Spark's estimate is the largest long, or a fraction of that.
_UNKNOWN_BYTES = 2**55
#: The steps and leaves of a plan with no shuffle, which alone may be coalesced or counted.
_STEPS = ("Project", "Filter", "Sample")
_LEAVES = ("LogicalRelation", "Relation", "InMemoryRelation")


def coalesced(rows: SparkInput, summary_bytes: int) -> tuple[SparkInput, int | None]:
    """Return the rows, in fewer partitions if that helps, and a bound on those if known."""
    frame, files, is_large = rows.frame, rows.files, summary_bytes >= _MIN_SUMMARY_BYTES
    spark = frame.sparkSession
    if files is not None and rows.source is not None:
        if is_large and files.count is not None:
            count = _task_count(frame, sum(rows.source.piece_bytes), summary_bytes)
            return replace(rows, frame=frame.coalesce(count)), min(count, files.count)
        return rows, files.count
    if (is_connect(spark) and not is_large) or (stored := _stored_bytes(frame)) is None:
        return rows, None
    if not is_large or (setting(spark, "spark.dynamicAllocation.enabled") or "").lower() == "true":
        return rows, count_partitions(frame)
    if stored >= _UNKNOWN_BYTES:  # a catalog keeps no size for most partitioned tables
        if (partitions := count_partitions(frame)) is None:
            return rows, None
        stored = partitions * size_setting(spark, "spark.sql.files.maxPartitionBytes", "128m")
    count = _task_count(frame, stored, summary_bytes)
    return replace(rows, frame=frame.coalesce(count)), count


def count_partitions(frame: DataFrame) -> int | None:
    """Count a frame's partitions, except on Connect. This runs any shuffles in its plan."""
    if is_connect(frame.sparkSession):
        return None
    return int(frame.select()._jdf.queryExecution().toRdd().getNumPartitions())


def _task_count(frame: DataFrame, stored: int, summary_bytes: int) -> int:
    """Choose a multiple of the cores, so that none is idle during the last tasks."""
    cores = parallelism(frame.sparkSession)
    task_bytes = max(_READ_PER_SUMMARY_BYTE * summary_bytes, _MIN_TASK_BYTES)
    return cores * max(1, stored // (cores * task_bytes))


def _stored_bytes(frame: Any) -> int | None:
    """Return Spark's estimate of the size of a scan or a cache, or None for any other plan."""
    with suppress(Exception):  # no public call returns a plan
        if is_connect(frame.sparkSession):
            return _explained_bytes(frame._explain_string(mode="cost"))
        node = frame.select("*")._jdf.queryExecution().optimizedPlan()
        while (kind := node.nodeName()) in _STEPS:
            node = node.child()
        if kind in _LEAVES:
            return int(str(node.stats().sizeInBytes()))
    return None


def _explained_bytes(explanation: str) -> int | None:
    """Read the same estimate from the text of `explain("cost")`."""
    for kind, size in re.findall(r"(?m)^[ :+-]*(\w+).*sizeInBytes=([^,)]+)", explanation):
        if kind not in _STEPS:
            return bytes_in(size) or _UNKNOWN_BYTES if kind in _LEAVES else None
    return None
