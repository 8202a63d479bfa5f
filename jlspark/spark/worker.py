"""On executors: which partition a task has, and keeping its Python worker quick."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from zipimport import zipimporter

from pyspark import TaskContext

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@contextmanager
def task() -> Iterator[int]:
    """Wrap a task's work, and yield the number of its partition."""
    context = TaskContext.get()
    if context is None:  # partitions that took the same number would draw the same random bits
        raise RuntimeError("This Spark gives its Python workers no TaskContext.")
    _keep_to(context.cpus())
    yield context.partitionId()
    # pyspark has each cached importer read its archive's index again for every task.
    for path, importer in list(sys.path_importer_cache.items()):
        if isinstance(importer, zipimporter):
            del sys.path_importer_cache[path]
    _freeze_imports()


def _keep_to(cpus: int) -> None:
    """A thread count inherited from the driver's shell would have every task use every core."""
    counts = {name: os.environ.get(name, "") for name in _THREAD_COUNTS}
    if over := [name for name, count in counts.items() if count.isdecimal() and int(count) > cpus]:
        os.environ.update(dict.fromkeys(over, str(cpus)))  # for libraries yet to be loaded
        with suppress(ImportError):
            from threadpoolctl import threadpool_limits

            threadpool_limits(cpus)


@cache
def _freeze_imports() -> None:
    """Once: keep the modules' objects out of the full collection that follows each task."""
    gc.freeze()
