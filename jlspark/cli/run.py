"""One run of a command: the steps that every job takes around its own algorithm."""

from __future__ import annotations

import re
import traceback
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import click

from jlspark.batches.table import BatchTable
from jlspark.cli import console, settings
from jlspark.cli.guard import Guard
from jlspark.cli.record import RECORD, Record
from jlspark.core.counts import Counts
from jlspark.core.errors import BadRowError, InputError, NeedsSparkError
from jlspark.core.model import Model
from jlspark.core.table import Destination, Features, Output, S, Table, Tap, Wanted
from jlspark.core.voice import Voice
from jlspark.io import engines, publish
from jlspark.io.messages import root_cause, scrub
from jlspark.io.model_format import INSIDE_OUTPUT, read_model_of, write_model
from jlspark.io.quarantine import QUARANTINE, write_quarantine
from jlspark.io.readers.options import Fitted, Input, ReadOptions
from jlspark.io.storage import Place, is_remote, locate
from jlspark.local.output import check_partitions
from jlspark.local.table import LocalTable
from jlspark.report import summary
from jlspark.spark.launch import asks_for_spark, is_submitted

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

M = TypeVar("M", bound=Model)
T = TypeVar("T")


class Run(Voice):
    """A job reads models and input, computes, and fills a folder that is then published whole.

    Spark starts when it is first needed, if ever.
    """

    def __init__(self, command: str, flags: dict[str, Any]) -> None:
        self._flags = flags
        self.paths, self.writing = self.parse(settings.Paths), self.parse(settings.Writing)
        self.record = Record(command, flags)
        #: Why the job itself can run only on Spark, if that is so.
        self.needs_spark: str | None = None
        self._running, self._bad = self.parse(settings.Running), self.parse(settings.BadRows)
        # spark-submit joins standard error to standard output, where progress would spoil JSON.
        self._progress = console.Progress(
            silent=is_submitted() and self.parse(settings.Showing).json
        )
        self._stack = ExitStack()
        self._guard = Guard(self.paths.input)
        self._spark: SparkSession | None = None
        self._counts: Counts | None = None
        self._model: Model | None = None
        self._summary: dict[str, str] = {}
        if self.paths.config:
            self._guard.needed.append(("config", locate(self.paths.config)))

    def parse(self, kind: type[T]) -> T:
        return settings.parse(kind, self._flags)

    def __enter__(self) -> Run:
        return self

    def __exit__(self, kind: object, raised: BaseException | None, trace: object) -> None:
        with self._stack:
            error = raised and self._explained(raised)
            self._progress.close()
            if error is not None:
                self.record.content |= {"status": "failed", "error": scrub(str(error), {})}
            if self.paths.record:
                self._write_record(failed=error is not None)
        if error is not None and error is not raised:
            raise error from None
        if error is None and self._summary:
            console.show(self._summary)

    def step(self, text: str) -> None:
        """Begin a step, which is shown and timed."""
        self.record.step(text)
        self._progress.step(text)

    def note(self, text: str) -> None:
        self.record.content["notes"].append(text)
        self._progress.say(text)

    def warn(self, text: str) -> None:
        self.note(text)

    def spark(self, why: str) -> SparkSession:
        """The session, which is started now if need be."""
        if self._spark is None:
            from jlspark.spark.start import spark_session

            running = self._running
            self.step("Starting Spark")
            if self.paths.input:
                self.note(f"Running on Spark, since {why}.")
            if running.master and is_submitted():
                self.note("--master is ignored: spark-submit has chosen the master.")
            session = spark_session(running.master, running.conf, running.verbose)
            self._spark = self._stack.enter_context(session)
            self._progress.follow(console.tasks_of(self._spark), "tasks")
            self.record.ran_on("spark", self._spark.version, self._spark.sparkContext.master)
        return self._spark

    def place(self, path: str) -> Place:
        """A path as Spark sees it, where the run is or may be Spark's."""
        why = f"{scrub(path, {})} is not on this machine" if is_remote(path) else None
        why = why or (self._asks_for_spark() if self.paths.input or is_submitted() else None)
        return locate(path, self.spark(why) if why and self._running.engine != "local" else None)

    @property
    def output(self) -> Place:
        return self.place(self.paths.output or "")

    def read_model(self, path: str | None, kind: type[M], *, replaceable: bool = False) -> M:
        place = self.place(path or "")
        if not replaceable:
            self._guard.needed.append(("model", place))
        return read_model_of(kind, publish.last_published(place))

    def read_input(self, fitted: Model | None = None, **changes: Any) -> Input:
        """Open INPUT and choose its features, as `fitted` had them. `changes` are to options."""
        source = self.paths.input or ""
        if ":" not in source and self.place(source).exists():
            self._guard.needed.append(("input", self.place(source)))
        self.check_output()  # now, as reading text can take a pass
        carries = self.writing.output_col is not None or self._bad.on_bad_rows == "quarantine"
        given = {"options": self._flags["option"], "carries": carries}
        given["fills_gaps"] = bool(self._flags.get("impute") or (fitted and fitted.fills_gaps))
        options = settings.parse(ReadOptions, self._flags | given | changes)
        engine = "spark" if self._spark else self._running.engine
        known = Fitted.of(fitted) if fitted else None
        self.step("Looking at the input")
        found = engines.read(source, options, known, engine, self.spark, self._check_local)
        if engines.is_local(found):
            self.record.ran_on("local")
            self.note("Running on the local engine, with no Spark. --engine spark changes that.")
        self._guard.input = found
        self._guard.needed += [("input", self.place(path)) for path in found.paths]
        self.check_output()
        for note in found.notes:
            self.note(note)
        return found

    def open_table(self, found: Input, *wanted: Wanted | Features) -> BatchTable:
        policy = "error" if self._bad.on_bad_rows == "error" else "skip"
        table = engines.open_table(found, *wanted, on_bad_rows=policy)
        if isinstance(table, LocalTable):
            self._progress.follow(table.progress, "rows")
        if found is self._guard.input:
            self.record.content["input"] = {
                "format": found.format,
                "features": found.features,
                "width": table.width,
                "sparse": table.nonzeros is not None,
            }
            if (name := self.writing.output_col) is not None:  # before any pass is spent
                table.found.partition_columns([name], self._destination(""))
        return table

    @contextmanager
    def publishing(self) -> Iterator[Place]:
        """Yield the folder to fill. It becomes OUTPUT, with the record, if the block ends well."""
        self.check_output()
        target = self.output
        if self.paths.record:  # so that a killed run does not leave the last one's "done"
            self._record_place().write(self.record.to_bytes(status="running"))
        with publish.publishing(target, self.paths.overwrite) as folder:
            yield folder
            self.record.step("Publishing")
            (folder / RECORD).write(self.record.to_bytes())
        self._summarise(target)

    def write_rows(
        self, table: Table, columns: Sequence[Output], folder: Place, tap: Tap[S] | None = None
    ) -> tuple[S | None, Counts]:
        self.step("Writing the rows")
        tapped, counts = table.map(columns, self._destination(str(folder)), tap)
        self.check_counts(counts)
        return tapped, counts

    def check_counts(self, counts: Counts) -> None:
        """Take a pass's counts. They must agree with earlier ones, and keep to the limit."""
        (self._counts or counts).require_same(counts)
        self._counts, limit = counts, self._bad.max_bad_fraction
        self.record.count(counts)
        if limit is None:
            counts.require_some_good()
        elif (bad := counts.rows - counts.good) and bad / counts.rows > limit:
            raise InputError(
                f"{bad:,} of {counts.rows:,} rows are bad ({counts.reasons}), which is more than "
                f"--max-bad-fraction {limit:g}. Mend the input, or raise the limit."
            )

    def quarantine(self, table: Table, folder: Place) -> None:
        """Keep the bad rows, if asked to. Call it after `write_rows`."""
        if self._bad.on_bad_rows == "quarantine" and self._counts and self._counts.bad:
            self.step("Keeping the bad rows")
            write_quarantine(table, self._counts, folder)

    def store(self, model: Model, folder: Place) -> None:
        """Write the model: as the folder, or inside it beside rows."""
        if (found := self._guard.input) is not None and found.index_base is not None:
            model = replace(model, layout=replace(model.layout, index_base=found.index_base))
        write_model(model, folder if self.writing.output_col is None else folder / INSIDE_OUTPUT)
        self.describe(model)

    def describe(self, model: Model) -> None:
        """Put the model's figures in the record and the summary."""
        self._model = model
        self.record.describe(model)

    def check_output(self) -> None:
        """Refuse an output or a record that would replace what it must not."""
        if self.paths.output:
            self._guard.check_output(self.output, self.paths.overwrite)
        if self.paths.record:
            self._record_place()

    def _asks_for_spark(self) -> str | None:
        if self._running.engine == "spark":
            return "it was asked for"
        if self._running.master or self._running.conf:
            return "--master or --conf is given"
        return self.needs_spark or asks_for_spark()

    def _check_local(self, found: Input) -> None:
        """Raise unless the local engine can do all of this job."""
        if self.needs_spark:
            raise NeedsSparkError(self.needs_spark)
        if self._running.master or self._running.conf:
            if self._running.engine == "auto":
                raise NeedsSparkError("--master or --conf is given")
            self.note("--master and --conf have no effect on the local engine.")
        if is_remote(self.paths.output or ""):
            raise NeedsSparkError("the output is not on this machine")
        wanted = {name.lower() for name in self.writing.partition_by}
        fields = (field for field in found.frame.schema if field.name.lower() in wanted)
        check_partitions(field for field in fields if not field.type.num_fields)

    def _destination(self, folder: str) -> Destination:
        return Destination(folder, self.writing.keep_input, self.writing.partition_by)

    def _record_place(self) -> Place:
        place = locate(self.paths.record or "", self._spark)  # a failed run starts no Spark for it
        output = locate(self.paths.output, self._spark) if self.paths.output else None
        self._guard.check_record(place, output)
        return place

    def _write_record(self, failed: bool) -> None:
        try:
            self._record_place().write(self.record.to_bytes())
        except Exception as error:
            click.echo(f"The record {self.paths.record} was not written: {error}", err=True)
            if not failed:
                raise click.exceptions.Exit(1) from None

    def _summarise(self, target: Place) -> None:
        lines, counts, model = self._summary, self._counts, self._model
        if counts is not None:
            lines["Rows"] = f"{counts.good:,}"
            if counts.bad:
                kept = self._bad.on_bad_rows == "quarantine"
                fate = f"kept in {target / QUARANTINE}" if kept else "skipped"
                lines["Rows"] += f" of {counts.rows:,}"
                lines["Bad rows"] = f"{counts.reasons}; {fate}"
        if model is not None:
            lines["Width"] = f"{model.input_dim:,} -> {model.output_dim:,}"
            if self.paths.model is None:  # a stored model's figures speak of other rows
                lines |= summary(model)
        lines |= {"Time": f"{self.record.seconds:.1f} s", "Output": scrub(str(target), {})}

    def _explained(self, error: BaseException) -> BaseException:
        if isinstance(error, BadRowError) and self._guard.input is not None:
            with suppress(Exception):
                if cell := self._guard.input.find_bad_cell():
                    return BadRowError(f"Bad row: {cell}. {BadRowError.REMEDY}")
        return error if isinstance(error, InputError) else self._unexpected(error)

    def _unexpected(self, error: BaseException) -> click.ClickException:
        """A failure that is not the user's, as one line with no secrets and exit code 1."""
        secrets = {
            f"{n} {k}": v for n in ("option", "conf") for k, v in self._flags.get(n, {}).items()
        }
        if not isinstance(error, Exception):
            return click.ClickException("Interrupted.")
        if self._running.verbose:
            click.echo(scrub("".join(traceback.format_exception(error)), secrets), err=True)
        hint = "--verbose shows the trace and Spark's log."
        if re.search("OutOfMemoryError|MemoryError", f"{type(error)} {error}"):
            hint = "Give Spark more memory: in local mode, --conf spark.driver.memory=8g."
            hint = hint if self._spark else "Use a smaller sketch, or a machine with more memory."
        cause = root_cause(scrub(str(error), secrets))
        return click.ClickException(f"The job failed with {type(error).__name__}: {cause}. {hint}")
