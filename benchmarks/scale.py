"""What a fit shuffles, and what its driver holds, as the partitions grow in number."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from pyspark.sql import SparkSession

from benchmarks.harness import once, session, table
from benchmarks.tasks import live_heap
from jlspark.engines.spark import fold
from jlspark.engines.spark.table import open_table
from jlspark.pca.sketch import passes as sketched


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
