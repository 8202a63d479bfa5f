"""Arrays, sparse matrices, other libraries' tables, paths and Spark DataFrames, opened alike."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from jlspark.core import progress
from jlspark.core.errors import BadRowError, InputError
from jlspark.core.reporter import LOG, Reporter
from jlspark.core.table import Features, InputLayout, InputSpec
from jlspark.engines.arrow.source import BatchSource
from jlspark.engines.arrow.table import BatchTable
from jlspark.engines.local import table as local
from jlspark.readers.engines import Engine
from jlspark.readers.options import Input, ReadOptions

if TYPE_CHECKING:
    import pyarrow as pa

    from jlspark.models.base import Model

D = TypeVar("D", bound="Data")
M = TypeVar("M", bound="Model")
_NO_OPTIONS = ReadOptions(carries=False)


@dataclass
class Data:
    """An opened input, from which tables are made."""

    source: Input
    on_bad_rows: str

    @property
    def features(self) -> Features:
        """The feature columns, as named or as chosen."""
        return self.source.features

    @property
    def is_local(self) -> bool:
        return isinstance(self.source.frame, BatchSource) and self.source.files is None

    @property
    def schema(self) -> pa.Schema:
        if isinstance(self.source.frame, BatchSource):
            return self.source.frame.schema
        from jlspark.engines.spark.schema import arrow_schema

        return arrow_schema(self.source.frame.schema)

    @property
    def reporter(self) -> Reporter:
        return LOG

    def table(self, *specs: InputSpec | Features) -> BatchTable:
        """Return the rows as a table with these inputs, on the engine that read them."""
        frame, files = self.source.frame, self.source.files
        if self.is_local:
            table = local.open_table(frame, *specs, on_bad_rows=self.on_bad_rows)
            progress.follow(table.progress, "rows")
            return table
        from jlspark.engines.spark.table import open_files, open_table

        opener = partial(open_files, frame, files) if files else partial(open_table, frame)
        return opener(*specs, on_bad_rows=self.on_bad_rows, reporter=self.reporter)

    def with_source(self: D, source: BatchSource, spark: Any = None) -> D:
        """Return other rows in memory. Spark's workers are sent them if they were sent these."""
        files = self.source.files
        if spark or files:
            from jlspark.engines.spark.rows import FileTasks
            from jlspark.engines.spark.session import parallelism

            spark = spark or files.frame.sparkSession
            files = FileTasks.of(spark, source, parallelism(spark), "another input is on Spark")
        return replace(self, source=replace(self.source, frame=source, files=files))

    def with_layout(self, model: M) -> M:
        """Return a model of these rows, with what it should remember of how they were stored."""
        if self.source.format == "array":
            return replace(model, layout=InputLayout())
        if self.source.index_base is None:
            return model
        return replace(model, layout=replace(model.layout, index_base=self.source.index_base))


@contextmanager
def opened(
    data: Any,
    features: Features | None = None,
    options: ReadOptions = _NO_OPTIONS,
    beside: dict[str, Any] | None = None,
    on_bad_rows: str = "error",
    engine: str = "auto",
    fitted: Model | None = None,
) -> Iterator[Data]:
    """Open `data` for the block, and show the progress of the work on it.

    `beside` holds further arrays, by name, for data that has no columns of its own. A Spark
    session that is started for a path ends with the block.
    """
    if isinstance(features, Iterable) and not isinstance(features, str):
        features = tuple(features)
    if isinstance(features, str):
        options = replace(options, input_col=features)
    elif isinstance(features, tuple) and all(isinstance(n, str | int) for n in features):
        options = replace(options, input_cols=tuple(map(str, features)))
    elif features is not None:
        raise InputError(
            f"Features are named by a column's name, or a list of names, not {features!r:.60}."
        )
    with progress.showing_progress(), closing(Engine(data, engine)) as chosen:
        source = chosen.read(data, options, fitted, features, beside)
        report_choices(source, LOG)
        try:
            yield Data(source, on_bad_rows)
        except BadRowError as error:
            raise source.pinpointed(error) from None


def report_choices(source: Input, reporter: Reporter) -> None:
    """Report what was detected and picked. Whatever could surprise is a warning."""
    for note in source.notes:
        (reporter.note if note.startswith("Using") else reporter.warn)(note)
