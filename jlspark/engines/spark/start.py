"""Starting a Spark session of jlspark's own: quietly, tuned, and with Java checked first."""

from __future__ import annotations

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import pyspark
from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.core.launch import is_submitted, running_session, spark_defaults
from jlspark.engines.spark.failures import LONGEST_CAUSE
from jlspark.engines.spark.session import CLUSTER_PARTITIONS, setting

_MIN_PARTITIONS = "spark.sql.files.minPartitionNum"
#: In local mode the driver is every executor too, and Spark's 1 GiB is too little for that.
_LOCAL_MODE = {
    "spark.driver.memory": f"{max(4, (os.cpu_count() or 1) // 2)}g",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
}
_START_FAILURE = re.compile(r"(?:Exception|Error)[^:\n]*: (.+)|(Invalid .+)")
_INSTALL_JAVA = (
    "Install Java 17 or 21 (Debian and Ubuntu: apt install default-jre-headless; macOS: brew "
    "install openjdk@17), and put it on PATH or set JAVA_HOME."
)


@contextmanager
def spark_session(
    master: str | None, conf: Mapping[str, str], verbose: bool
) -> Iterator[SparkSession]:
    """Yield this process's session if it has one, or else a new one that ends with the block."""
    if (active := running_session()) is not None:
        yield active
        return
    settings = {
        "spark.ui.showConsoleProgress": "false",
        "spark.hadoop.parquet.page.verify-checksum.enabled": "true",
    }
    if is_submitted():
        if not verbose:
            settings["spark.log.level"] = "OFF"
        settings |= {key: value for key, value in conf.items() if key != "spark.master"}
    else:
        defaults = spark_defaults()
        master = master or conf.get("spark.master") or defaults.get("spark.master") or "local[*]"
        if master.startswith("sc:"):
            raise InputError(
                "The command needs a classic master. On Spark Connect, use jlspark.ml."
            )
        if master.startswith("local"):
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            settings |= {key: value for key, value in _LOCAL_MODE.items() if key not in defaults}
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
    """Fix the number of splits, which Spark would take from the cores that have joined so far."""
    chosen = ("spark.default.parallelism", "spark.sql.leafNodeDefaultParallelism", _MIN_PARTITIONS)
    is_local = re.fullmatch(r"local(\[.*\])?", str(spark.sparkContext.master))
    if not is_local and not any(setting(spark, key) for key in chosen):
        spark.conf.set(_MIN_PARTITIONS, str(CLUSTER_PARTITIONS))


def _start(settings: dict[str, str], log: IO[bytes] | None) -> SparkSession:
    try:
        with _stderr_to(log), _keeping_ctrl_c():
            return SparkSession.builder.config(map=dict(settings)).getOrCreate()
    except KeyboardInterrupt as interrupt:
        _kill_launched(interrupt)
        raise
    except Exception as error:
        check_java()
        log_text = ""
        if log is not None:
            log.seek(0)
            log_text = log.read().decode(errors="replace")
        causes = _START_FAILURE.findall(f"{error}\n{log_text}")
        cause = "".join(causes[0]) if causes else str(error).partition("\n")[0]
        raise InputError(
            f"Spark did not start: {cause[:LONGEST_CAUSE].rstrip('. ')}. Check --master and "
            "--conf; --verbose shows its log."
        ) from None


def _kill_launched(interrupt: KeyboardInterrupt) -> None:
    """End a JVM that pyspark was waiting for. Only its launcher knows it, and it would stay."""
    for frame, _ in traceback.walk_tb(interrupt.__traceback__):
        for value in frame.f_locals.values() if frame.f_code.co_name == "launch_gateway" else ():
            if isinstance(value, subprocess.Popen):
                value.kill()
                value.wait()


@contextmanager
def _keeping_ctrl_c() -> Iterator[None]:
    """Undo pyspark's handler, which fails inside a call to the JVM, and outlives the session."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        with suppress(TypeError, ValueError):  # it is not Python's, or this is not the main thread
            signal.signal(signal.SIGINT, handler)


@contextmanager
def _stderr_to(log: IO[bytes] | None) -> Iterator[None]:
    """Make a JVM that starts inside the block write to `log` for its whole life."""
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
    output = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', output.stderr + output.stdout)
    needed = 8 if pyspark.__version__.startswith("3.") else 17
    if version is None or int(version[1]) < needed:
        state = f"is version {version[1]}" if version else "does not run"
        raise InputError(
            f"Spark {pyspark.__version__} needs Java {needed} or later, but {java} {state}. "
            f"{_INSTALL_JAVA}"
        )
