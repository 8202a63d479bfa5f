"""Writing a job's rows, model, quarantine and record, and publishing them whole or not at all."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from jlspark.core.errors import InputError
from jlspark.core.launch import is_connect
from jlspark.core.messages import scrub
from jlspark.core.table import Destination, Output, S, SideFold
from jlspark.models.base import Model
from jlspark.storage import model_format
from jlspark.storage.path import StoragePath
from jlspark.storage.publish import publisher
from jlspark.storage.publish.drafts import Draft, remove_checksum_files
from jlspark.storage.quarantine import QUARANTINE, copy_quarantine, write_quarantine
from jlspark.workflows.job.inputs import JobInput
from jlspark.workflows.job.provenance import WrittenBy
from jlspark.workflows.job.record import RECORD
from jlspark.workflows.job.run import Job, JobResult

M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class PendingOutput:
    """An output that is being written. Only `publishing` makes one."""

    _job: Job
    _rows: JobInput | None
    _draft: Draft
    #: The folder that takes the model, the record and the quarantine.
    _model_folder: StoragePath

    @property
    def folder(self) -> StoragePath:
        """Where the rows go, if only to wait for an output table."""
        table = self._job.output_table
        return table.staging_folder(self._draft.folder) if table else self._draft.folder

    @contextmanager
    def writing(self) -> Iterator[Destination]:
        """Wrap an engine's write of rows to `folder`."""
        self._draft.confirm()
        yield Destination(str(self.folder), in_place=self._draft.in_place)
        self._draft.confirm()
        if is_connect(self._job.engine.session) and not self.folder.files():
            raise InputError(
                f"The Spark Connect server wrote the rows where this process cannot see them. In "
                f"place of {self._job.output}, use a store that both can reach."
            )

    def write_rows(
        self, model: Model, columns: Sequence[Output] = (), side_fold: SideFold[S] | None = None
    ) -> S | None:
        """Write the input's rows with new `columns`, by default the model's output."""
        job, settings, rows = self._job, self._job.settings, self._rows
        assert rows is not None and rows.opened_table is not None
        table, keys = rows.opened_table, () if job.output_table else settings.partition_by
        if table.counts.rows:  # a fit has counted them, so no pass need be spent in vain
            rows.check_bad_rows()
        job.record.step("Writing the rows")
        stamp = None
        if settings.model_output is not None:
            stamp = WrittenBy.of_record(job.record.content | {"model": model.describe()}).stamp
        columns = columns or [model.output_column(settings.output_col or "")]
        with self.writing() as to:
            to = replace(to, keep_input=settings.keep_input, partition_by=keys, stamp=stamp)
            side_summary = table.map(columns, to, side_fold)
        rows.check_bad_rows()
        return side_summary

    def write_model(self, model: M) -> M:
        """Write the model, as the folder or beside the rows in it. Return it as it is stored."""
        settings, folder = self._job.settings, self._model_folder
        if self._rows is not None:
            model = self._rows.with_layout(model)
        if settings.output_col is not None and settings.model_output is None:
            folder = folder / model_format.INSIDE_OUTPUT
        model_format.write_model(model, folder)
        self._job.record.describe(model)
        return model


@contextmanager
def publishing(
    job: Job,
    rows: JobInput | None = None,
    new_columns: Sequence[str] = (),
    *,
    writes_files: bool = False,
    keeps_quarantine: bool = False,
) -> Iterator[PendingOutput]:
    """Yield an output to fill. If the block ends well, add the quarantine and record, and publish.

    `new_columns` are the names that `write_rows` will add, if not just `output_col`.
    `writes_files` is for a job that writes files of rows itself, each with a UUID in its name.
    `keeps_quarantine` carries over the bad rows of the output that this one replaces.
    """
    settings, output_table = job.settings, job.output_table
    if rows and rows.opened_table and settings.output_col is not None:  # before any pass is spent
        keys = (output_table or settings).partition_by
        rows.opened_table.columns.partition_columns(
            new_columns or [settings.output_col], Destination("", settings.keep_input, keys)
        )
    job.guard.check()
    if settings.record:  # so that a killed run does not leave the last one's "done"
        job.guard.record_path().write(job.record.to_bytes(status="running"))
    has_rows = (writes_files or settings.output_col is not None) and output_table is None
    with ExitStack() as stack:
        draft = stack.enter_context(
            publisher.drafting(job.output, settings.overwrite, rows=has_rows)
        )
        model_folder = draft.folder
        if settings.model_output is not None:
            # Entered last, it is published first: whoever finds new rows finds their model.
            separate = publisher.publishing(_model_output(job), settings.overwrite)
            model_folder = stack.enter_context(separate)
        yield PendingOutput(job, rows, draft, model_folder)
        if rows and (table := rows.opened_table):
            rows.check_bad_rows()
            if settings.on_bad_rows == "quarantine" and table.counts.bad:
                job.record.step("Keeping the bad rows")
                write_quarantine(table, model_folder)
            if output_table is not None:
                draft.confirm()
                job.record.step("Writing the table")
                output_table.fill(table, draft.folder)
        if keeps_quarantine:
            copy_quarantine(job.output.resolved(), model_folder)
        job.record.time_step("Publishing")
        (model_folder / RECORD).write(job.record.final())
        if settings.model_output is not None:
            remove_checksum_files(draft.folder)
            draft.confirm()


def published(
    job: Job, rows: JobInput | None, model: Any, figures: dict[str, str] | None = None
) -> JobResult[Any]:
    """Return the result of a job that has published. `figures` are by default the model's."""
    settings, lines = job.settings, {}
    if rows and rows.opened_table:
        counts = rows.opened_table.counts
        lines["Rows"] = f"{counts.good:,}"
        if counts.bad:
            is_kept = settings.on_bad_rows == "quarantine"
            fate = f"kept in {_model_output(job) / QUARANTINE}" if is_kept else "skipped"
            lines["Rows"] += f" of {counts.rows:,}"
            lines["Bad rows"] = scrub(f"{counts.reasons}; {fate}", {})
    lines |= figures or model_lines(model)
    lines["Time"] = f"{job.record.seconds:.1f} s"
    if settings.output_table:
        lines["Table"] = settings.output_table
    lines["Output"] = scrub(str(job.output), {})
    if settings.model_output is not None:
        lines["Model output"] = scrub(str(_model_output(job)), {})
    return job.result(model, lines)


def model_lines(model: Model) -> dict[str, str]:
    return {"Width": f"{model.input_dim:,} -> {model.output_dim:,}"} | model.summary_lines()


def _model_output(job: Job) -> StoragePath:
    path = job.settings.model_output
    return job.output if path is None else job.engine.locate(path)
