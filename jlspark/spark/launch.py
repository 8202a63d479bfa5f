"""What this process's surroundings say about Spark. It imports no pyspark."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any


def is_submitted() -> bool:
    """Whether spark-submit started this process, and so has chosen the master and the memory."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def running_session() -> Any:
    """This process's Spark session, classic or Connect, or None."""
    sql = sys.modules.get("pyspark.sql")
    with suppress(Exception):  # pyspark raises if there is none
        return sql and sql.SparkSession.active()
    return None


def asks_for_spark() -> str | None:
    """Why a job that says nothing of engines is meant for Spark, if it is."""
    if is_submitted():
        return "spark-submit started the job"
    if running_session() is not None:
        return "a session is running"
    if site_properties():
        return "spark-defaults.conf sets Spark properties"
    # Hadoop's settings can make a bare path mean HDFS.
    names = ("HADOOP_CONF_DIR", "PYSPARK_SUBMIT_ARGS", "SPARK_REMOTE")
    return next((f"{name} is set" for name in names if os.environ.get(name)), None)


def site_properties() -> dict[str, str]:
    """spark-defaults.conf, which the command's own defaults must not override."""
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(
        os.environ.get("SPARK_HOME", "/"), "conf"
    )
    try:
        text = Path(folder, "spark-defaults.conf").read_text(errors="replace")
    except OSError:
        return {}
    return dict(re.findall(r"(?m)^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*?)\s*$", text))
