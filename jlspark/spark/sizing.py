"""Joining partitions until each task reads many times the size of its summary."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from pyspark.sql import DataFrame

from jlspark.spark.rows import Rows
from jlspark.spark.session import parallelism, setting

#: Shipping and merging a summary costs about as much as reading several times its bytes.
_READ_A_SUMMARY = 128
#: Starting a task and its summary takes about a tenth of the time of reading this much.
_LEAST_READ = 2**29
#: Spark's usual partitions are large enough for a smaller summary than this.
_LEAST_SUMMARY = 2**20
_CHEAP_STEPS = {"Project", "Filter", "LogicalRelation", "InMemoryRelation"}


def sized(rows: Rows, summary: int) -> tuple[Rows, int | None]:
    """The rows in fewer partitions if that helps, and at most how many those are, if known."""
    if (files := rows.files) is not None and all(
        files.can_read(selection.positions) for selection in rows.found.selections
    ):
        count = _tasks(rows.frame, sum(files.source.piece_bytes), summary)
        if summary >= _LEAST_SUMMARY and count < len(files.tasks):
            files = replace(files, tasks=list(map(list, files.source.runs(count))))
        return replace(rows, files=files), len(files.tasks)
    if summary < _LEAST_SUMMARY or (stored := _stored_bytes(rows.frame)) is None:
        return rows, None
    count = _tasks(rows.frame, stored, summary)
    return replace(rows, frame=rows.frame.coalesce(count)), count


def _tasks(frame: DataFrame, stored: int, summary: int) -> int:
    """Whole waves, so that no core idles through the last."""
    cores = parallelism(frame.sparkSession)
    return cores * max(1, stored // (cores * max(_READ_A_SUMMARY * summary, _LEAST_READ)))


def _stored_bytes(frame: DataFrame) -> int | None:
    """Spark's estimate, for files or a cache alone: other work may need all of its partitions."""
    if (setting(frame.sparkSession, "spark.dynamicAllocation.enabled") or "").lower() == "true":
        return None
    with suppress(Exception):  # no public call shows a plan
        node = frame._jdf.queryExecution().optimizedPlan()
        while node.nodeName() in _CHEAP_STEPS and node.children().size():
            node = node.child()
        if node.nodeName() in _CHEAP_STEPS:
            size = int(str(node.stats().sizeInBytes()))
            return size if size < 2**55 else None  # Spark's word for unknown is the largest long
    return None
