"""The direct route: Spark chooses the rows and keeps the other columns, and workers fetch vectors.

Moving a vector from the JVM to Python costs more than the maths on it. So in its place Spark sends
a locator, made of its `_metadata` column, and the worker decodes the vector from the file itself.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from jlspark.core.errors import InputError
from jlspark.core.launch import is_connect
from jlspark.engines.arrow import types
from jlspark.engines.arrow.columns import FieldPath, Selection
from jlspark.engines.arrow.failures import DIRECT_ROUTE, FetchError
from jlspark.engines.arrow.fetch import TOO_FEW_ROWS, Fetcher, ListedFile, StoredColumn, files_of
from jlspark.engines.arrow.source import FIRST_ROWS, Sizes, by_position, sizes_of
from jlspark.engines.spark import executors, lineage, worker
from jlspark.engines.spark.failures import explaining_spark_errors
from jlspark.engines.spark.lineage import UnprovenError
from jlspark.engines.spark.schema import arrow_type, field_at, with_positional_names
from jlspark.engines.spark.session import CLUSTER_PARTITIONS, parallelism, setting

R = TypeVar("R")
#: A column of a batch: an input, or a column of the frame that is carried.
Part = Selection | FieldPath

#: SQL for a row's locator. The fields are those of `ListedFile`, and then the row's index.
LOCATOR = (
    "named_struct('uri', _metadata.file_path, 'size', _metadata.file_size, "
    "'modified', unix_millis(_metadata.file_modification_time), 'index', _metadata.row_index)"
)
#: Any of these changes which values Spark's reader returns.
_READER_SETTINGS = (
    "spark.sql.caseSensitive",
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.fieldId.read.enabled",
)
#: Options of a reader or a table that concern only times, or writing.
_HARMLESS_OPTIONS = (
    *("timezone", "datetimerebasemode", "int96rebasemode"),
    *("compression", "parquet.compression", "partitionoverwritemode", "serialization.format"),
    *("parquet.block.size", "parquet.page.size", "parquet.enable.dictionary", "maxrecordsperfile"),
)
#: A lazy result cannot change its route later, so the footers of this many files are tried first.
_SAMPLED_FILES = 32
#: A lazy call must not list a table of more partitions, since a later filter may drop most.
_LISTED_PARTITIONS = 1000
#: The properties of Hadoop's S3 client that say where a store is. None is a secret.
_S3_PROPERTIES = r"^fs\.s3a\.(bucket\..+\.)?(endpoint|endpoint\.region|connection\.ssl\.enabled)$"


@dataclass(frozen=True)
class FetchedInputs:
    """The inputs that workers fetch. This is all that is sent to them."""

    selections: tuple[Selection, ...]
    #: Where in the frame each of the fetcher's columns is.
    paths: tuple[FieldPath, ...]
    fetcher: Fetcher

    def has(self, part: Part) -> bool:
        if isinstance(part, Selection):
            return any(part.paths == selection.paths for selection in self.selections)
        return part in self._path_set

    @cached_property
    def _path_set(self) -> set[FieldPath]:
        return set(self.paths)

    def batches(
        self, layout: Sequence[Part | None], batches: Iterable[pa.RecordBatch]
    ) -> Iterator[pa.RecordBatch]:
        """Turn batches that end in locators into batches with the columns of `layout`.

        Each is an input or a column to fetch, or None for the next one that Spark has sent.
        """
        for sent, fetched in self.fetcher.fetch(batches):
            by_path, next_sent = dict(zip(self.paths, fetched, strict=True)), iter(sent)
            columns = []
            for part in layout:
                if isinstance(part, Selection):
                    columns.append(part.assemble([by_path[path] for path in part.paths]))
                else:
                    columns.append(next(next_sent) if part is None else by_path[part])
            yield by_position(columns)

    def sizes(self, locators: pa.Array) -> list[Sizes]:
        """Measure each input in these rows."""
        batches = list(self.batches(self.selections, [by_position([locators])]))
        columns = zip(*(batch.columns for batch in batches), strict=True)
        return [[size for part in column for size in sizes_of(part)] for column in columns]


class DirectRoute:
    """The direct route to some inputs of one DataFrame. Making one raises an `UnprovenError`."""

    def __init__(self, frame: DataFrame, selections: Sequence[Selection]) -> None:
        self._spark = spark = frame.sparkSession
        if not _is_enabled(frame):
            raise UnprovenError(f"{DIRECT_ROUTE} is false")
        if is_connect(spark):
            raise UnprovenError("Spark Connect does not show its plans")
        if frame.isStreaming:
            raise UnprovenError("the input is a stream")
        for key in _READER_SETTINGS:
            if (setting(spark, key) or "false").strip().lower() != "false":
                raise UnprovenError(f"{key} is set")
        try:
            self._rows = with_positional_names(frame)
            self._relation = lineage.parquet_relation(self._rows, _HARMLESS_OPTIONS)
            self.inputs = self._prove(frame, selections)
        except (Py4JError, PySparkException, LookupError, TypeError):
            raise UnprovenError("Spark does not show where each row is stored") from None
        if executors.prepare(spark) < types.OLDEST_PARQUET_READER:
            raise UnprovenError("the executors' pyarrow is too old to verify checksums")

    @cached_property
    def first_sizes(self) -> dict[tuple[FieldPath, ...], Sizes]:
        """Fetch the first rows, and measure each input that all of them have, by its paths."""
        if (file := lineage.first_file(self._chosen)) is not None:  # this saves a job
            try:
                return self._measure([(*file, index) for index in range(FIRST_ROWS)])
            except FetchError as error:
                if error.cause != TOO_FEW_ROWS:
                    raise
        with explaining_spark_errors():
            rows = self._rows.selectExpr(LOCATOR).take(FIRST_ROWS)
        return self._measure([locator for [locator] in rows]) if rows else {}

    @cached_property
    def is_remote(self) -> bool:
        """Whether the table is on a store. A catalog's partitions may yet lie elsewhere."""
        return not self._relation.location().rootPaths().head().toString().startswith("file:")

    def check_some_files(self) -> None:
        """Try the footers of files from all over the table, and read no row."""
        fetcher = self.inputs.fetcher

        def check() -> None:
            with ThreadPoolExecutor(8) as pool:
                list(pool.map(fetcher.check, ([file] for file in files)))

        # Neither failure is an error yet, since the query may never read that partition.
        try:
            files = self._sample_files()
            self._try(check)
        except (Py4JError, PySparkException):
            raise UnprovenError("some of the table's files cannot be listed") from None
        except FetchError:
            raise
        except InputError:
            raise UnprovenError("one of the table's files is damaged") from None

    def check_and_count(self) -> int:
        """Try the footer of every file that holds a chosen row, on executors. Count the rows."""
        fetcher = self.inputs.fetcher

        def check(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            with worker.task():
                for file, runs in groupby(files_of(batches), key=lambda run: run[0]):
                    fetcher.check([file])
                    yield pa.RecordBatch.from_pydict({"n": [sum(count for _, count in runs)]})

        tasks = max(CLUSTER_PARTITIONS, parallelism(self._spark))  # a footer is little work
        locators = self._rows.selectExpr(f"{LOCATOR} AS l").coalesce(tasks)
        counts = locators.mapInArrow(check, "n long")  # type: ignore[arg-type, unused-ignore]
        with explaining_spark_errors():
            return int(counts.selectExpr("sum(n)").collect()[0][0] or 0)

    def _measure(self, rows: list[tuple[Any, ...]]) -> dict[tuple[FieldPath, ...], Sizes]:
        locators = by_position(list(map(pa.array, zip(*rows, strict=True)))).to_struct_array()
        measured = self._try(partial(self.inputs.sizes, locators))
        pairs = zip(self.inputs.selections, measured, strict=True)
        return {selection.paths: sizes for selection, sizes in pairs if len(sizes) == len(rows)}

    def _prove(self, frame: DataFrame, selections: Sequence[Selection]) -> FetchedInputs:
        """Find the inputs that can be fetched. The first input, which is the widest, must be."""
        fields = {path: field_at(frame.schema, path) for s in selections for path in s.paths}
        self._chosen = self._rows.selectExpr(*(sql for _, sql in fields.values()), LOCATOR)
        names = dict(zip(fields, lineage.stored_names(self._chosen, self._relation), strict=False))
        dtypes = {path: arrow_type(field.dataType) for path, (field, _) in fields.items()}
        fetched, columns = [], dict[FieldPath, StoredColumn]()
        for selection in selections:
            label = selection.info.label
            if not all(_holds_plain_numbers(dtypes[path]) for path in selection.paths):
                reason = f"{label} is not of floats or integers"
            elif not all(names[path] for path in selection.paths):
                reason = f"{label} is computed, or has a default or a folder's values"
            else:
                fetched.append(selection)
                columns |= {p: StoredColumn(names[p] or (), dtypes[p]) for p in selection.paths}
            if not fetched:
                raise UnprovenError(reason)
        widens = not self._spark.version.startswith("3.")
        fetcher = Fetcher(tuple(columns.values()), self._store_properties(), widens)
        return FetchedInputs(tuple(fetched), tuple(columns), fetcher)

    def _store_properties(self) -> tuple[tuple[str, str], ...]:
        session: Any = self._spark._jsparkSession
        properties = session.sessionState().newHadoopConf().getValByRegex(_S3_PROPERTIES)
        keys = sorted(properties.keySet().toArray())  # py4j takes 30 ms to end any other loop
        return tuple((f"spark.hadoop.{key}", properties.get(key)) for key in keys)

    def _sample_files(self) -> list[ListedFile]:
        session: Any = self._spark
        index, no_filters = self._relation.location(), session._jvm.PythonUtils.toSeq([])
        if index.getClass().getSimpleName() == "CatalogFileIndex":
            index = lineage.pruned_index(self._chosen)
        if index.getClass().getSimpleName() == "CatalogFileIndex":
            catalog = session._jsparkSession.sessionState().catalog()
            every = session._jvm.scala.Option.empty()
            names = catalog.listPartitionNames(index.table().identifier(), every)
            if names.size() > _LISTED_PARTITIONS:
                raise UnprovenError("no filter has chosen among the table's many partitions")
        folders = _spread(index.listFiles(no_filters, no_filters), _SAMPLED_FILES)
        each = _SAMPLED_FILES // max(1, len(folders))
        statuses = [status for folder in folders for status in _spread(folder.files(), each)]
        files = (
            ListedFile(s.getPath().toUri().toString(), s.getLen(), s.getModificationTime())
            for s in statuses
        )
        return [file for file in files if file.size]

    def _try(self, work: Callable[[], R]) -> R:
        """Run `work` where it meets the files as workers will: for a store, on an executor."""
        if not self.is_remote:
            return work()

        def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            with worker.task():
                try:
                    outcome: R | InputError = work()
                except InputError as error:  # returned, so that Spark neither retries nor logs it
                    outcome = error
                for _ in batches:
                    yield pa.RecordBatch.from_pydict({"outcome": [pickle.dumps(outcome)]})

        with explaining_spark_errors():
            task = self._spark.range(1, numPartitions=1).mapInArrow(run, "outcome binary")  # type: ignore[arg-type, unused-ignore]
            result: R | InputError = pickle.loads(task.collect()[0][0])
        if isinstance(result, InputError):
            raise result
        return result


def _is_enabled(frame: DataFrame) -> bool:
    value = setting(frame.sparkSession, DIRECT_ROUTE) or "true"
    if value.strip().lower() not in ("true", "false"):
        raise InputError(f"{DIRECT_ROUTE} must be true or false, not {value!r}.")
    return value.strip().lower() == "true"


def _holds_plain_numbers(dtype: pa.DataType) -> bool:
    """Whether it is made of numbers that every reader of Parquet decodes alike."""
    leaves = types.leaves(dtype)
    return all(pa.types.is_floating(leaf) or pa.types.is_integer(leaf) for leaf in leaves)


def _spread(sequence: Any, count: int) -> list[Any]:
    """Take up to `count` evenly spaced items of a Scala sequence, with its first and its last."""
    size = sequence.size()
    positions = np.unique(np.linspace(0, size - 1, min(size, count)).round().astype(int))
    return [sequence.apply(at) for at in positions.tolist()]
