"""One run of a job, from its options to its result."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from jlspark.core.errors import BadRowError, InputError, NeedsSparkError
from jlspark.core.launch import is_submitted
from jlspark.core.matrix import is_spark
from jlspark.core.messages import scrub
from jlspark.core.options import settings_from
from jlspark.core.progress import log, showing_progress
from jlspark.core.table import Json
from jlspark.engines.local.output import check_partitions
from jlspark.models.base import Model
from jlspark.readers.engines import Engine
from jlspark.readers.objects import is_in_memory
from jlspark.readers.options import Input
from jlspark.storage.locate import is_remote
from jlspark.storage.path import StoragePath
from jlspark.workflows.job import failures
from jlspark.workflows.job.guard import Guard
from jlspark.workflows.job.record import Record
from jlspark.workflows.job.settings import JobSettings, resolve_options

if TYPE_CHECKING:
    from jlspark.workflows.job.output_table import OutputTable

M = TypeVar("M", bound=Model | None)
T = TypeVar("T")


@dataclass(frozen=True)
class JobResult(Generic[M]):
    """What a job returns, once its output is published.

    Attributes
    ----------
    model : Model
        The model that the job fitted or applied.
    record : dict
        The run record, equal to the JSON in `_run.json`.
    summary : str
        The lines that the command prints at its end. They are also the result's `repr`.

    Examples
    --------
    >>> import tempfile, jlspark
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = jlspark.reduce([[3, 3], [-3, -2], [0, 1]], f"{folder}/reduced", rank=1)
    >>> result.model.kind, result.record["status"], result.summary.split()[:2]
    ('low_rank', 'done', ['Rows', '3'])
    """

    model: M
    record: Json
    summary: str

    def __repr__(self) -> str:
        return self.summary


class Job:
    """The parts of one run. `inputs` and `outputs` have the steps that use them."""

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        #: A checked value for each of the job's options.
        self.options = options
        self.settings = self.parse(JobSettings)
        self.record = Record(name, options, _is_quiet(options))
        self.engine = Engine(
            _deciding(self.settings.input, options.get("codes")),
            options.get("engine", "auto"),
            options["master"],
            options["conf"],
            options["verbose"],
            reporter=self.record,
            needs_spark=None if self.settings.output_table is None else "it writes a table",
            check_local=self._check_local,
            on_session=self.record.ran_on,
        )
        self.guard = Guard(self.settings, self.engine)
        #: The main input once it is open, in which a bad row is looked up.
        self.source: Input | None = None

    def parse(self, kind: type[T]) -> T:
        """Return a dataclass of the options that bear its fields' names."""
        return settings_from(kind, self.options)

    def result(self, model: M, *blocks: Mapping[str, str]) -> JobResult[M]:
        """Close the record. `blocks` hold the lines of the summary, each by its label."""
        summary = "\n\n".join(map(_aligned, blocks))
        return JobResult(model, json.loads(self.record.final()), summary)

    @property
    def output(self) -> StoragePath:
        return self.engine.locate(self.settings.output or "")

    @cached_property
    def output_table(self) -> OutputTable | None:
        if self.settings.output_table is None:
            return None
        from jlspark.workflows.job.output_table import OutputTable  # it imports pyspark

        return OutputTable(self.engine.spark("it writes a table"), self.settings, self.record)

    def _check_local(self, source: Input) -> None:
        settings = self.settings
        if any(is_remote(path or "") for path in (settings.output, settings.model_output)):
            raise NeedsSparkError("the output is not on this machine")
        keys = {name.lower() for name in settings.partition_by}
        schema = source.frame.schema
        fields = (schema.field(at) for at, name in enumerate(schema.names) if name.lower() in keys)
        check_partitions(field for field in fields if not field.type.num_fields)


@contextmanager
def running(name: str, /, **keywords: Any) -> Iterator[Job]:
    """Run the block as the job `name`. However it ends, the record says so and Spark is stopped.

    Only a session that the job itself started is stopped.
    """
    options = resolve_options(name, keywords)
    progress = nullcontext() if _is_quiet(options) else showing_progress()
    with progress, closing((job := Job(name, options)).engine):
        try:
            job.guard.protect_named()
            yield job
        except BaseException as raised:
            error = raised
            if isinstance(raised, BadRowError) and job.source is not None:
                error = job.source.pinpointed(raised)
            error, message = failures.explain(error, job.engine, options.get("option", {}))
            if problem := _copy_record(job, job.record.to_bytes(status="failed", error=message)):
                log(problem, logging.WARNING)
            if error is raised:
                raise
            raise error from None
        if problem := _copy_record(job, job.record.final()):
            log(problem, logging.ERROR)
            raise OSError(problem)


def _deciding(main: Any, other: Any) -> Any:
    """Return the input that decides the engine: a DataFrame, then a path, then rows in memory."""
    return other if other is not None and (is_spark(other) or is_in_memory(main)) else main


def _is_quiet(options: Mapping[str, Any]) -> bool:
    """spark-submit joins standard error to standard output, where a log would spoil JSON."""
    return is_submitted() and options.get("json", False)


def _copy_record(job: Job, content: bytes) -> str | None:
    """Write the copy that the option `record` asks for. Return what went wrong, if anything."""
    if not job.settings.record:
        return None
    try:
        table = None
        # Even after an early failure: a record among a table's files would be read as rows.
        with suppress(InputError):  # then there is no such table
            table = job.output_table
        job.guard.record_path(table.folders if table else ()).write(content)
    except Exception as error:
        problem = f"The record {job.settings.record} was not written: {error}"
        return scrub(problem, failures.access_keys(job.engine))
    return None


def _aligned(lines: Mapping[str, str]) -> str:
    width = max(map(len, lines))
    return "\n".join(f"{label:<{width}}  {text}" for label, text in lines.items())
