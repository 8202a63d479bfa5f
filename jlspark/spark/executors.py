"""Making sure that executors can run jlspark."""

from __future__ import annotations

import atexit
import os
import pickle
import shutil
import sys
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from pyspark.serializers import CloudPickleSerializer
from pyspark.sql import SparkSession

from jlspark._version import __version__
from jlspark.core.errors import InputError
from jlspark.spark.failures import plain_errors
from jlspark.spark.session import is_connect

_ready: weakref.WeakSet[Any] = weakref.WeakSet()
_lock = threading.Lock()


def prepare(spark: SparkSession) -> None:
    """Once a session: check the workers' Python, and send them jlspark if they lack this one."""
    # Classic sessions share their context's workers, and each batch of a stream is a new session.
    owner = spark if is_connect(spark) else spark.sparkContext
    with _lock:  # a CrossValidator fits in threads, and Spark refuses a second archive
        if owner not in _ready:
            _send_if_missing(spark)
            _ready.add(owner)


def _send_if_missing(spark: SparkSession) -> None:
    def report(batches: Iterator[Any]) -> Iterator[Any]:
        # This is pickled by value, and must not mention jlspark other than by import.
        import pyarrow
        import scipy.sparse  # noqa: F401

        try:
            from jlspark._version import __version__ as version
        except ImportError:
            version = ""
            # A bare folder of that name, such as a clone, would hide the archive from this worker.
            sys.modules.pop("jlspark", None)
        for _ in batches:
            yield pyarrow.RecordBatch.from_pydict({"version": [version]})

    with plain_errors():
        rows = spark.range(2, numPartitions=2).mapInArrow(report, "version string").collect()
    versions = {row.version for row in rows}
    if others := versions - {"", __version__}:
        raise InputError(
            f"The executors have jlspark {min(others)}, but the driver has {__version__}. "
            "Install the same version on both, or ship the driver's with --py-files."
        )
    if "" in versions:
        archive = str(_zip_package())
        if is_connect(spark):
            spark.addArtifacts(archive, pyfile=True)
        else:
            spark.sparkContext.addPyFile(archive)


def self_contained(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function` with jlspark inside, for a stream on Connect, which sees no session artifacts."""
    payload = CloudPickleSerializer().dumps(function)  # type: ignore[no-untyped-call, unused-ignore]
    archive = _zip_package().read_bytes()

    def unpack_and_run(batches: Any) -> Any:
        # Pickled by value, like the check above.
        try:
            import jlspark._version  # noqa: F401
        except ImportError:
            sys.modules.pop("jlspark", None)
            scratch = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0]  # Spark clears it
            path = Path(tempfile.mkdtemp(dir=scratch or None), "jlspark.zip")
            path.write_bytes(archive)
            sys.path.insert(0, str(path))
        return pickle.loads(payload)(batches)

    return unpack_and_run


def _zip_package() -> Path:
    folder = tempfile.mkdtemp(prefix="jlspark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder, f"jlspark-{__version__}.zip")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        pending = [("jlspark", resources.files("jlspark"))]
        while pending:
            name, entry = pending.pop()
            if entry.is_dir():
                pending += [(f"{name}/{child.name}", child) for child in entry.iterdir()]
            elif name.endswith(".py"):
                archive.writestr(name, entry.read_bytes())
    return path
