"""The job `transform`: apply a model, or its inverse, to new rows."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from typing import Any

from jlspark.models.applying import OUTPUT_COL, TransformSettings
from jlspark.models.base import Model
from jlspark.workflows.job.inputs import JobInput, read_input, read_model
from jlspark.workflows.job.outputs import published, publishing
from jlspark.workflows.job.run import Job, JobResult, running
from jlspark.workflows.job.settings import documented


@documented
def transform(
    data: Any, output: str | PathLike[str], model: Any = None, **options: Any
) -> JobResult[Model]:
    """Apply a model to new rows.

    This does all that the command `jlspark transform` does.

    Parameters
    ----------
    data : path, table name, Spark DataFrame, array or in-memory table
        The rows. A DataFrame runs on its own session, which is left running.
    output : path
        The Parquet folder to publish, whole or not at all.
    model : path, model, projection or jlspark.ml model
        What to apply. A path may name an output that holds a model.
    features : str or list of str
        Another name for `input_col` or `input_cols`. By default, the model's columns are read.
    **options
        The command's flags, with underscores.

    Returns
    -------
    JobResult
        The `model` that was applied, and the run's `record`.

    Examples
    --------
    >>> import tempfile, jlspark
    >>> model = jlspark.fit([[3, 3], [-3, -2], [0, 1]], rank=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     transform([[1, 2]], f"{folder}/scores", model=model).record["status"]
    'done'
    """
    with running("transform", input=data, output=output, model=model, **options) as job:
        fitted, columns = read_model(job, job.options["model"]), job.parse(TransformSettings)
        rows = _read_scores(job, fitted) if columns.inverse else read_input(job, fitted)
        if columns.inverse and columns.output_col == OUTPUT_COL:
            columns = replace(columns, output_col=_restored_column(job, fitted, rows))
        outputs = columns.outputs(fitted)
        rows.table(columns.input_spec(fitted, rows.features))
        with publishing(job, rows, columns.names) as pending:
            pending.write_rows(fitted, outputs)
            job.record.describe(fitted)
        before, after = fitted.input_dim, fitted.output_dim
        if columns.inverse:
            before, after = after, before
        # The model's other figures speak of the rows that it was fitted on.
        return published(job, rows, fitted, {"Width": f"{before:,} -> {after:,}"})


def _read_scores(job: Job, model: Model) -> JobInput:
    """Open the input of an inverse: by default, the column that `transform` writes."""
    if job.options["input_cols"]:
        return read_input(job)
    name = job.options["input_col"] or OUTPUT_COL
    # The column may hold codes, which no choice of features would take.
    rows = read_input(job, input_col=name, picks_features=model.form != "bytes")
    return rows if rows.features else replace(rows, source=replace(rows.source, features=name))


def _restored_column(job: Job, model: Model, rows: JobInput) -> str:
    """Name the output of an inverse as the model's input was named, if that name is free."""
    name = model.layout.vector_column or "features"
    if name in rows.source.frame.schema.names and rows.source.format != "array":
        name = "restored"
    job.record.note(f"The rows go into the column {name!r}. --output-col changes that.")
    return name
