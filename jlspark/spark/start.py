"""Starting a Spark session of jlspark's own: quietly, tuned, and with Java checked first."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import pyspark
from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.spark.launch import is_submitted, running_session, site_properties
from jlspark.spark.session import setting

_LEAST_TASKS = "spark.sql.files.minPartitionNum"
_INSTALL_JAVA = (
    "Install Java 17 or 21 (Debian and Ubuntu: apt install default-jre-headless; macOS: brew "
    "install openjdk@17), and put it on PATH or set JAVA_HOME."
)


@contextmanager
def spark_session(
    master: str | None, conf: Mapping[str, str], verbose: bool
) -> Iterator[SparkSession]:
    """A new session that ends with the block, or the one that this process already has."""
    if (active := running_session()) is not None:
        yield active
        return
    settings = {
        "spark.ui.showConsoleProgress": "false",
        "spark.hadoop.parquet.page.verify-checksum.enabled": "true",
    }
    if is_submitted():
        settings |= {} if verbose else {"spark.log.level": "OFF"}
        settings |= {key: value for key, value in conf.items() if key != "spark.master"}
    else:
        site = site_properties()
        master = master or conf.get("spark.master") or site.get("spark.master") or "local[*]"
        if master.startswith("sc:"):
            raise InputError(
                "The command needs a classic master. On Spark Connect, use jlspark.ml."
            )
        if master.startswith("local"):
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            settings |= {key: value for key, value in _local().items() if key not in site}
        settings |= {"spark.app.name": "jlspark", **conf, "spark.master": master}
    with ExitStack() as stack:
        log = None if verbose else stack.enter_context(tempfile.TemporaryFile())
        spark = _start(settings, log)
        try:
            pin_partitions(spark)
            yield spark
        finally:
            with suppress(Exception):  # the JVM may be gone, and the run's own error matters more
                spark.stop()


def pin_partitions(spark: SparkSession) -> None:
    """Spark cuts files by the cores that have joined so far, which would change a rerun's bits."""
    chosen = ("spark.default.parallelism", "spark.sql.leafNodeDefaultParallelism", _LEAST_TASKS)
    is_local = re.fullmatch(r"local(\[.*\])?", str(spark.sparkContext.master))
    if not is_local and not any(setting(spark, key) for key in chosen):
        spark.conf.set(_LEAST_TASKS, "64")


def _start(settings: dict[str, str], log: IO[bytes] | None) -> SparkSession:
    try:
        with _stderr_to(log):
            return SparkSession.builder.config(map=dict(settings)).getOrCreate()
    except Exception as error:
        check_java()
        said = ""
        if log is not None:
            log.seek(0)
            said = log.read().decode(errors="replace")
        causes = re.findall(r"(?:Exception|Error)[^:\n]*: (.+)|(Invalid .+)", f"{error}\n{said}")
        cause = "".join(causes[0]) if causes else str(error).partition("\n")[0]
        raise InputError(
            f"Spark did not start: {cause[:300].rstrip('. ')}. Check --master and --conf; "
            "--verbose shows its log."
        ) from None


@contextmanager
def _stderr_to(log: IO[bytes] | None) -> Iterator[None]:
    """A JVM started inside the block writes to `log` for good, and not to the terminal."""
    if log is None:
        yield
        return
    sys.stderr.flush()
    original = os.dup(2)
    os.dup2(log.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)


def check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java is None:
        where = f"JAVA_HOME is {home}, which holds no bin/java" if home else "none is on PATH"
        raise InputError(f"Spark needs Java, and {where}. {_INSTALL_JAVA}")
    said = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    found = re.search(r'version "(?:1\.)?(\d+)', said.stderr + said.stdout)
    needed = 8 if pyspark.__version__.startswith("3.") else 17
    if found is None or int(found[1]) < needed:
        state = f"is version {found[1]}" if found else "does not run"
        raise InputError(
            f"Spark {pyspark.__version__} needs Java {needed} or later, but {java} {state}. "
            f"{_INSTALL_JAVA}"
        )


def _local() -> dict[str, str]:
    """In local mode the driver is every executor too, and Spark's 1 GiB is too little for that."""
    return {
        "spark.driver.memory": f"{max(4, (os.cpu_count() or 1) // 2)}g",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
    }
