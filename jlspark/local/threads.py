"""Running one function for each partition, side by side."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


class _Stopped(Exception):
    pass


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def each(streams: list[Iterator[T]], work: Callable[[int, Iterator[T]], R]) -> list[R]:
    """`work` on every stream at once. Of several failures, the first stream's is raised."""
    failed = [len(streams)]  # a stream stops once one before it has failed

    def watched(number: int, items: Iterator[T]) -> Iterator[T]:
        for item in items:
            if min(failed) < number:
                raise _Stopped
            yield item

    def run(number: int, items: Iterator[T]) -> R:
        try:
            return work(number, watched(number, _ahead(items) if spare else items))
        except BaseException:
            failed.append(number)
            raise

    spare = cores() >= 2 * len(streams)
    with ExitStack() as stack:
        if len(streams) > 1:
            from threadpoolctl import threadpool_limits  # a driver of Spark alone may lack it

            stack.enter_context(threadpool_limits(max(1, cores() // len(streams)), "blas"))
        pool = stack.enter_context(ThreadPoolExecutor(len(streams)))
        try:
            return list(pool.map(run, range(len(streams)), streams))
        finally:
            failed.append(-1)  # as on Ctrl-C


def _ahead(items: Iterator[T]) -> Iterator[T]:
    """The same items, each read while the last is worked on."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = reader.submit(next, items, None)
            yield item
