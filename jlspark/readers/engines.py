"""Choosing the engine, and opening paths and inputs on it. Spark starts only if it is needed."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from jlspark.core import launch, progress
from jlspark.core.errors import InputError, NeedsSparkError, one_of
from jlspark.core.matrix import is_spark
from jlspark.core.messages import scrub
from jlspark.core.reporter import LOG, Reporter
from jlspark.core.table import Features
from jlspark.readers.local import read_local
from jlspark.readers.objects import read_object
from jlspark.readers.options import Input, ReadOptions
from jlspark.storage.locate import is_remote, locate
from jlspark.storage.path import StoragePath
from jlspark.storage.publish.unfinished import explaining_unfinished, refuse_unfinished

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from jlspark.models.base import Model

ENGINES = ("auto", "spark", "local")


@dataclass(eq=False)
class Engine:
    """The engine of one call. Closing it stops a session that it started, and never the user's."""

    #: The main input, if there is one. A DataFrame or an object in memory decides the engine.
    data: Any
    #: One of `ENGINES`. "auto" is replaced here if the input leaves no choice.
    choice: str = "auto"
    master: str | None = None
    conf: Mapping[str, str] = field(default_factory=dict, repr=False)
    verbose: bool = False
    reporter: Reporter = LOG
    #: Why the work can run only on Spark whatever the input, if that is so.
    needs_spark: str | None = None
    #: Raises `NeedsSparkError` if the local engine can read an input, but not do the rest.
    check_local: Callable[[Input], None] = lambda _: None
    on_session: Callable[[SparkSession], None] = lambda _: None
    session: SparkSession | None = field(default=None, init=False)
    _stack: ExitStack = field(default_factory=ExitStack, init=False)

    def __post_init__(self) -> None:
        one_of("engine", self.choice, ENGINES)
        if self.data is None or isinstance(self.data, str | os.PathLike):
            return
        only = "spark" if is_spark(self.data) else "local"
        if self.choice not in ("auto", only):
            kind = type(self.data).__name__
            raise InputError(f"This {kind} runs on the {only} engine. Leave out engine=.")
        self.choice = only
        if only == "spark":
            self._use(self.data.sparkSession)

    def close(self) -> None:
        self._stack.close()

    def spark(self, why: str) -> SparkSession:
        """Return the session, which is started now if need be."""
        if self.session is not None:
            return self.session
        from jlspark.engines.spark.start import spark_session

        self.reporter.step("Starting Spark")
        if self.data is not None:
            self.reporter.note(f"Running on Spark, since {why}.")
        if self.master and launch.is_submitted():
            self.reporter.note("--master is ignored: spark-submit has chosen the master.")
        session = spark_session(self.master, self.conf, self.verbose)
        return self._use(self._stack.enter_context(session))

    def locate(self, path: str, *, may_start: bool = True) -> StoragePath:
        """Find a path as Spark sees it, if the work is or may become Spark's."""
        if may_start and self.choice != "local":
            why = f"{scrub(path, {})} is not on this machine" if is_remote(path) else None
            if self.data is not None or launch.is_submitted():
                why = why or self._reason_for_spark()
            if why:
                self.spark(why)
        properties = {**launch.spark_defaults(), **self.conf} if is_remote(path) else None
        return locate(path, self.session, properties)

    def read(
        self,
        data: Any,
        options: ReadOptions,
        model: Model | None,
        features: Features | None = None,
        beside: dict[str, Any] | None = None,
    ) -> Input:
        """Open a path, a table's name or an object. `features` and `beside` are for objects.

        If the rows are for a fitted `model`, its features are chosen.
        """
        if model is not None:
            allows_missing = options.allows_missing or model.allows_missing
            options = replace(options, fitted=model.layout, fitted_width=model.input_dim)
            options = replace(options, allows_missing=allows_missing)
        if isinstance(data, str | os.PathLike):
            find = partial(self.locate, may_start=False)
            with explaining_unfinished(os.fspath(data), find):
                source = self._read_path(os.fspath(data), options)
            refuse_unfinished(map(find, source.paths))
            return source
        source = read_object(data, features, options, beside or {})
        if not is_spark(data):
            try:
                self._require_local(source)
            except NeedsSparkError as error:
                raise InputError(
                    f"This {type(data).__name__} runs on the local engine, but this job needs "
                    f"Spark, since {error}. Pass a Spark DataFrame, or the path of a Parquet copy."
                ) from None
        return replace(source, notes=(*options.idle_flags(source.format), *source.notes))

    def _read_path(self, path: str, options: ReadOptions) -> Input:
        """Read on the local engine if that is allowed and able, and otherwise on Spark."""
        why = None if self.choice == "local" else self._reason_for_spark()
        if why is None and self.session is None:
            try:
                source = read_local(path, options)
                self._require_local(source)
                return source
            except NeedsSparkError as error:
                why = str(error)
            if self.choice == "local":
                raise InputError(
                    f"The local engine cannot run this, since {why}. It reads files on this "
                    "machine. Leave out --engine to run on Spark."
                )
        session = self.spark(why or "")
        from jlspark.readers.dispatch import read_input

        return read_input(session, path, options)

    def _reason_for_spark(self) -> str | None:
        if self.choice == "spark":
            return "it was asked for"
        if self.master or self.conf:
            return "--master or --conf is given"
        return self.needs_spark or launch.reason_to_use_spark()

    def _require_local(self, source: Input) -> None:
        if self.needs_spark:
            raise NeedsSparkError(self.needs_spark)
        self.check_local(source)
        if self.master or self.conf:
            self.reporter.note("--master and --conf have no effect on the local engine.")

    def _use(self, session: SparkSession) -> SparkSession:
        self.session = session
        self.on_session(session)
        if not launch.is_connect(session):
            progress.follow(partial(_task_progress, session), "tasks")
        return session


def _task_progress(spark: SparkSession) -> tuple[int, int]:
    tracker = spark.sparkContext.statusTracker()
    stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
    return sum(s.numCompletedTasks for s in stages), sum(s.numTasks for s in stages)
