"""One run of a command: the steps that every job takes around its own algorithm."""

from __future__ import annotations

import re
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, TypeVar

import click
from pyspark.sql import SparkSession

from jlspark.batches.rows import Counts
from jlspark.cli import console
from jlspark.cli.record import RECORD, Record
from jlspark.cli.session import is_submitted, spark_session
from jlspark.core.errors import InputError
from jlspark.core.model import Layout, Model
from jlspark.io import output, publish
from jlspark.io.model_format import INSIDE_OUTPUT, read_model_of, write_model
from jlspark.io.readers import UNREADABLE, Fitted, Input, ReadOptions, read_input
from jlspark.io.readers.failures import root_cause, scrub
from jlspark.io.storage import Place, locate
from jlspark.report import summary
from jlspark.spark.columns import Features
from jlspark.spark.mapping import Output, Written
from jlspark.spark.table import Table, open_table

M = TypeVar("M", bound=Model)
#: Names like those of the files that a run writes.
_IN_OUTPUT = ("part-00000-0-c000.snappy.parquet", "model.json")


class Run:
    """A job reads models and input, computes, and fills a folder that is then published whole.

    `run["rank"]` is the value of --rank. Spark starts when it is first needed.
    """

    def __init__(self, command: str, params: dict[str, Any]) -> None:
        self.params = params
        self.record = Record(command, params)
        self._progress = console.Progress()
        self._stack = ExitStack()
        #: What the output must not replace, each with a word for messages.
        self._needed: list[tuple[str, Place]] = []
        self._input: Input | None = None
        self._counts: Counts | None = None
        self._model: Model | None = None
        self._summary: dict[str, str] = {}
        if params["config"]:
            self._needed.append(("config", locate(params["config"])))

    def __getitem__(self, name: str) -> Any:
        return self.params[name]

    def __enter__(self) -> Run:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._stack:
            self._progress.close()
            if error is not None and not isinstance(error, InputError):
                error = self._unexpected(error)
            if error is not None:
                self.record.content |= {"status": "failed", "error": scrub(str(error), {})}
            if self["record"]:
                self._write_record(failed=error is not None)
        if isinstance(error, click.ClickException):
            raise error from None
        if error is None and self._summary:
            console.show(self._summary)

    @cached_property
    def spark(self) -> SparkSession:
        self.step("Starting Spark")
        if self["master"] and is_submitted():
            self.note("--master is ignored: spark-submit has chosen the master.")
        spark = self._stack.enter_context(
            spark_session(self["master"], self["conf"], self["verbose"])
        )
        self._progress.follow(spark)
        self.record.content["versions"]["spark"] = spark.version
        self.record.content["settings"]["master"] = spark.sparkContext.master
        return spark

    def step(self, text: str) -> None:
        """Begin a step, which is shown and timed."""
        self.record.step(text)
        self._progress.step(text)

    def note(self, text: str) -> None:
        """Tell the user of a choice made for them."""
        self.record.content["notes"].append(text)
        self._progress.say(text)

    def place(self, path: str) -> Place:
        """A path as Spark sees it. A command that reads no rows starts Spark only for a URI."""
        is_uri = ":/" in path and not path.startswith("file:")
        needs_spark = is_uri or self.params.get("input") or is_submitted()
        return locate(path, self.spark if needs_spark else None)

    def read_model(self, path: str, kind: type[M], *, replaceable: bool = False) -> M:
        place = self.place(path)
        if not replaceable:
            self._needed.append(("model", place))
        return read_model_of(kind, publish.last_published(place))

    def read_input(self, fitted: Model | None = None) -> Input:
        """Open INPUT and choose its features, as `fitted` had them if that is given."""
        spark, source = self.spark, self["input"]
        if ":" not in source and self.place(source).exists():
            self._needed.append(("input", self.place(source)))
        self.check_output()  # now, as reading text can take a pass
        self.step("Looking at the input")
        given = {"label_col": None, "options": self["option"], **self.params}
        options = ReadOptions(**{field.name: given[field.name] for field in fields(ReadOptions)})
        known = Fitted(fitted.input_dim, **vars(fitted.layout)) if fitted else None
        self._input = found = read_input(spark, source, options, fitted=known)
        self._needed += [("input", self.place(path)) for path in found.paths]
        self.check_output()
        for note in found.notes:
            self.note(note)
        return found

    def open_table(self, fitted: Model | None = None, *more: Features) -> Table:
        """INPUT as vectors. `more` are further inputs, such as a label."""
        found = self._input or self.read_input(fitted)
        table = open_table(
            found.frame,
            found.features,
            *more,
            on_bad_rows="error" if self.params.get("on_bad_rows", "skip") == "error" else "skip",
            width=fitted.input_dim if fitted else None,
            unreadable=UNREADABLE if found.frame.columns[-1] == UNREADABLE else None,
        )
        self.record.content["input"] = {
            "format": found.format,
            "features": found.features,
            "width": table.width,
            "sparse": table.nonzeros is not None,
        }
        if "output_col" in self.params:
            output.check_columns(
                table, self["output_col"], self["keep_input"], self["partition_by"]
            )
        return table

    @contextmanager
    def publishing(self) -> Iterator[Place]:
        """Yield the folder to fill. It becomes OUTPUT, with the record, if the block ends well."""
        self.check_output()
        target = self.place(self["output"])
        if self["record"]:  # so that a killed run does not leave the last one's "done"
            self._record_place().write(self.record.to_bytes(status="running"))
        with publish.publishing(target, self["overwrite"]) as folder:
            yield folder
            self.record.step("Publishing")
            (folder / RECORD).write(self.record.to_bytes())
        self._summarise(target)

    def write_rows(
        self, table: Table, column: Output, folder: Place, sample_rate: float = 0.0
    ) -> Written:
        self.step("Writing the rows")
        written = output.write_output(
            table,
            column,
            folder,
            keep_input=self["keep_input"],
            partition_by=self["partition_by"],
            sample_rate=sample_rate,
        )
        self.check_counts(written.counts)
        return written

    def check_counts(self, counts: Counts) -> None:
        """Take a pass's counts. They must agree with earlier ones, and keep to the limit."""
        (self._counts or counts).require_same(counts)
        self._counts, limit = counts, self["max_bad_fraction"]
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
        if self["on_bad_rows"] == "quarantine" and self._counts and self._counts.bad:
            self.step("Keeping the bad rows")
            output.write_quarantine(table, self._counts, folder)

    def store(self, model: Model, folder: Place) -> None:
        """Write the model, with the input's layout: as the folder, or inside it beside rows."""
        if (found := self._input) is not None and model.layout == Layout():
            chosen = found.features
            names, vector = (None, chosen) if isinstance(chosen, str) else (chosen, None)
            model = replace(model, layout=Layout(names, found.index_base, vector))
        write_model(model, folder / INSIDE_OUTPUT if "output_col" in self.params else folder)
        self.describe(model)

    def describe(self, model: Model) -> None:
        """Put the model's figures in the record and the summary."""
        self._model = model
        self.record.describe(model)

    def check_output(self) -> None:
        """Refuse an output or a record that would replace what it must not."""
        if self.params.get("output"):
            publish.check_target(self.place(self["output"]), self["overwrite"], self._needed)
            self._refuse_match("output", self.place(self["output"]), _IN_OUTPUT)
        if self["record"]:
            self._record_place()

    def _refuse_match(self, role: str, place: Place, inside: tuple[str, ...] = ()) -> None:
        if self._input and self._input.glob and self._input.glob.would_match(place, inside):
            raise InputError(
                f"The input {self['input']} would match the {role} {place}, so the next run "
                "would read it. Write it elsewhere, or narrow the pattern."
            )

    def _record_place(self) -> Place:
        spark = vars(self).get("spark")  # a failed run does not start one for its record
        place = locate(self["record"], spark)
        written = [("output", locate(self["output"], spark))] if self.params.get("output") else []
        for role, other in self._needed + written:
            if publish.within(place.resolved(), other.resolved()):
                raise InputError(f"--record would change the {role} {other}. Put it elsewhere.")
        self._refuse_match("record", place)
        if place.is_dir() or (
            place.exists() and place.size() and b"record_version" not in place.read(64)
        ):
            raise InputError(
                f"--record would replace {place}, which is no record. Name a new file."
            )
        return place

    def _write_record(self, failed: bool) -> None:
        try:
            self._record_place().write(self.record.to_bytes())
        except Exception as error:
            click.echo(f"The record {self['record']} was not written: {error}", err=True)
            if not failed:
                raise click.exceptions.Exit(1) from None

    def _summarise(self, target: Place) -> None:
        lines, counts, model = self._summary, self._counts, self._model
        if counts is not None:
            lines["Rows"] = f"{counts.good:,}"
            if counts.bad:
                kept = self["on_bad_rows"] == "quarantine"
                fate = f"kept in {target / output.QUARANTINE}" if kept else "skipped"
                lines["Rows"] += f" of {counts.rows:,}"
                lines["Bad rows"] = f"{counts.reasons}; {fate}"
        if model is not None:
            lines["Width"] = f"{model.input_dim:,} -> {model.output_dim:,}"
            if "model" not in self.params:  # a stored model's figures speak of other rows
                lines |= summary(model)
        lines |= {"Time": f"{self.record.seconds:.1f} s", "Output": scrub(str(target), {})}

    def _unexpected(self, error: BaseException) -> click.ClickException:
        """A failure that is not the user's, as one line with no secrets and exit code 1."""
        secrets = {
            f"{n} {k}": v for n in ("option", "conf") for k, v in self.params.get(n, {}).items()
        }
        if not isinstance(error, Exception):
            return click.ClickException("Interrupted.")
        if self["verbose"]:
            click.echo(scrub("".join(traceback.format_exception(error)), secrets), err=True)
        hint = "--verbose shows the trace and Spark's log."
        if re.search("OutOfMemoryError|MemoryError", f"{type(error)} {error}"):
            hint = "Give Spark more memory: in local mode, --conf spark.driver.memory=8g."
        cause = root_cause(scrub(str(error), secrets))
        return click.ClickException(f"The job failed with {type(error).__name__}: {cause}. {hint}")
