"""Choosing the engine for an input, and opening it as a `Table` there."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from jlspark.batches.source import Source
from jlspark.batches.table import BatchTable
from jlspark.core.errors import InputError, NeedsSparkError, one_of
from jlspark.core.table import Features, Wanted
from jlspark.io.readers.local import read_local
from jlspark.io.readers.options import UNREADABLE, Fitted, Input, ReadOptions
from jlspark.local import table as local
from jlspark.spark.launch import asks_for_spark

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

ENGINES = ("auto", "spark", "local")


def read(
    path: str,
    options: ReadOptions,
    fitted: Fitted | None,
    engine: str,
    spark: Callable[[str], SparkSession],
    check: Callable[[Input], None] = lambda _: None,
) -> Input:
    """Open `path` on the local engine if that may and can be, and else on Spark.

    `spark` is told why it is needed. `check` raises `NeedsSparkError` if the job itself needs it.
    """
    why = "it was asked for" if one_of("engine", engine, ENGINES) == "spark" else None
    why = why or (asks_for_spark() if engine == "auto" else None)
    if why is None:
        try:
            if options.options:
                raise NeedsSparkError("--option is for Spark's reader")
            found = read_local(path, options, fitted)
            check(found)
            return found
        except NeedsSparkError as error:
            why = str(error)
        if engine == "local":
            raise InputError(
                f"The local engine cannot run this, since {why}. It reads Parquet and .npy on "
                "this machine. Leave out --engine to run on Spark."
            )
    session = spark(why)
    from jlspark.io.readers.dispatch import read_input

    return read_input(session, path, options, fitted=fitted)


def is_local(found: Input) -> bool:
    return isinstance(found.frame, Source)


def open_table(found: Input, *wanted: Wanted | Features, on_bad_rows: str = "error") -> BatchTable:
    if is_local(found):
        return local.open_table(found.frame, *wanted, on_bad_rows=on_bad_rows)
    from jlspark.spark import table

    lines = UNREADABLE if found.frame.columns[-1:] == [UNREADABLE] else None
    return table.open_table(
        found.frame, *wanted, on_bad_rows=on_bad_rows, unreadable=lines, files=found.files
    )
