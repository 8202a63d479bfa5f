"""What a run shows: notes and progress on standard error, and its summary on standard output."""

from __future__ import annotations

import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

_LOG_EVERY = 15  # seconds between progress lines when there is no terminal
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
#: How much of the pass under way is done, and how much there is.
Gauge = Callable[[], tuple[int, int]]


class Progress:
    """Names the step in hand, and follows its pass: as a bar, or as lines for a log."""

    def __init__(self, silent: bool = False) -> None:
        self._silent = silent
        self._step, self._since = "", time.monotonic()
        self._stop = threading.Event()
        self._watcher: threading.Thread | None = None
        self._gauge: Gauge = lambda: (0, 0)
        self._unit = ""
        self._bar: Any = None

    def step(self, text: str) -> None:
        self._step, self._since = text, time.monotonic()
        self.say(text)

    def say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)
        elif not self._silent:
            click.echo(text, err=True)

    def follow(self, gauge: Gauge, unit: str) -> None:
        self._gauge, self._unit = gauge, unit
        if self._watcher is None:
            self._bar = _started_bar() if sys.stderr.isatty() else None
            self._watcher = threading.Thread(target=self._watch, daemon=True)
            self._watcher.start()

    def close(self) -> None:
        self._stop.set()
        if self._watcher is not None:
            self._watcher.join(2)
        if self._bar is not None:
            self._bar.stop()

    def _watch(self) -> None:
        with suppress(Exception):  # progress must never fail a job
            while not self._stop.wait(3 if self._bar is None else 0.25):
                done, total = self._gauge()
                if self._bar is not None:
                    self._bar.update(0, description=self._step, completed=done, total=total + 0.01)
                elif total and time.monotonic() - self._since > _LOG_EVERY:
                    self._since = time.monotonic()
                    self.say(f"  {done:,} of {total:,} {self._unit} done")


@contextmanager
def warnings_to(say: Callable[[str], None]) -> Iterator[None]:
    """Show the library's warnings once each and as plain sentences, and others as Python does."""
    with warnings.catch_warnings():
        usual, seen = warnings.showwarning, set[str]()

        def show(message: Any, category: type[Warning], file: str, *rest: Any) -> None:
            if category is not UserWarning or not file.startswith(_PACKAGE):
                usual(message, category, file, *rest)
            elif str(message) not in seen:
                seen.add(str(message))
                say(str(message))

        warnings.showwarning = show  # type: ignore[assignment]
        yield


def tasks_of(spark: SparkSession) -> Gauge:
    def gauge() -> tuple[int, int]:
        tracker = spark.sparkContext.statusTracker()
        stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
        return sum(s.numCompletedTasks for s in stages), sum(s.numTasks for s in stages)

    return gauge


def _started_bar() -> Any:
    from rich import console, progress  # slow to import, and a scheduled job shows no bar

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    )
    bar.add_task("", total=None)
    bar.start()
    return bar


def show(lines: Mapping[str, str]) -> None:
    width = max(map(len, lines))
    for label, text in lines.items():
        click.echo(f"{label:<{width}}  {text}")
