"""What a run shows: notes and progress on standard error, and its summary on standard output."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Mapping
from contextlib import suppress

import click
from pyspark.sql import SparkSession
from rich import progress
from rich.console import Console

_LOG_EVERY = 15  # seconds between progress lines when there is no terminal


class Progress:
    """Names the step in hand, and follows Spark's tasks: as a bar, or as lines for a log."""

    def __init__(self) -> None:
        self._step, self._since = "", time.monotonic()
        self._stop = threading.Event()
        self._watcher: threading.Thread | None = None
        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._live = sys.stderr.isatty()

    def step(self, text: str) -> None:
        self._step, self._since = text, time.monotonic()
        self.say(text)

    def say(self, text: str) -> None:
        if self._bar.live.is_started:
            self._bar.console.print(text, markup=False, highlight=False, soft_wrap=True)
        else:
            click.echo(text, err=True)

    def follow(self, spark: SparkSession) -> None:
        if self._live:
            self._bar.add_task("", total=None)
            self._bar.start()
        self._watcher = threading.Thread(target=self._watch, args=(spark,), daemon=True)
        self._watcher.start()

    def close(self) -> None:
        self._stop.set()
        if self._watcher is not None:
            self._watcher.join(2)
        if self._bar.live.is_started:
            self._bar.stop()

    def _watch(self, spark: SparkSession) -> None:
        with suppress(Exception):  # progress must never fail a job
            while not self._stop.wait(0.5 if self._live else 3):
                tracker = spark.sparkContext.statusTracker()
                stages = [tracker.getStageInfo(id) for id in tracker.getActiveStageIds()]
                done = sum(stage.numCompletedTasks for stage in stages if stage)
                total = sum(stage.numTasks for stage in stages if stage)
                if self._live:
                    task = self._bar.task_ids[0]
                    self._bar.update(
                        task, description=self._step, completed=done, total=total + 0.01
                    )
                elif total and time.monotonic() - self._since > _LOG_EVERY:
                    self._since = time.monotonic()
                    self.say(f"  {done:,} of {total:,} tasks done")


def show(lines: Mapping[str, str]) -> None:
    width = max(map(len, lines))
    for label, text in lines.items():
        click.echo(f"{label:<{width}}  {text}")
