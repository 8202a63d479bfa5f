"""`reduce` and `fit`: read, project, sketch, merge, publish."""

from __future__ import annotations

from dataclasses import dataclass

import click

from jlspark.cli import options
from jlspark.cli.options import Limit, job, option
from jlspark.cli.run import Run
from jlspark.cli.update import update
from jlspark.core.table import Table, output_of
from jlspark.pca import passes
from jlspark.pca.model import LowRankModel
from jlspark.pca.settings import FitSettings

_FITTING = (
    option("--rank", int, "The number of components.", "K"),
    option("--variance", float, "Instead of --rank: the share of the variance to keep.", "F"),
    option("--sketch-size", int, "Rows in the sketch. More is slower and closer to exact.", "L"),
    option(
        "--tolerance", float, "Instead of --sketch-size: certify 1 + T times the best error.", "T"
    ),
    click.Option(["--center/--no-center"], default=None, help="Subtract the mean.  [default: yes]"),
    option("--passes", int, "Passes over the data; each refines the last.", "N", default=1),
    options.METHOD,
    option("--dim", int, "Project to this width before sketching, then lift back.", "P"),
    options.SEED,
    option("--batch-id", str, "A name for these rows, so that they are never counted twice.", "ID"),
)
_SHARED = (*options.READING, *options.BAD_ROWS, options.OVERWRITE)


@dataclass(frozen=True)
class _Batch:
    batch_id: str | None = None


@job(options.INPUT, options.OUTPUT, *_FITTING, *options.WRITING, *_SHARED)
def reduce(run: Run) -> None:
    """Fit principal components, and write the reduced rows.

    OUTPUT is a Parquet folder, with the model in OUTPUT/_model.
    """
    settings, table = _open(run)
    with run.publishing() as folder:
        model = _fit(run, table, settings)
        run.write_rows(table, [output_of(model, run.writing.output_col or "")], folder)
        run.quarantine(table, folder)
        run.store(model, folder)


@job(
    options.INPUT,
    click.Argument(["output"], metavar="MODEL"),
    *_FITTING,
    option("--update", str, "Fold the rows into this stored model. Needs --batch-id.", "OLD_MODEL"),
    option(
        "--max-drift", Limit(0), "Fail if the old model misses this much more of the batch.", "F"
    ),
    *_SHARED,
)
def fit(run: Run) -> None:
    """Fit or update principal components, and write the model alone."""
    if run.paths.update is not None:
        return update(run)
    settings, table = _open(run)
    with run.publishing() as folder:
        model = _fit(run, table, settings)
        run.quarantine(table, folder)
        run.store(model, folder)


def _open(run: Run) -> tuple[FitSettings, Table]:
    settings = run.parse(FitSettings)
    found = run.read_input()
    return settings, run.open_table(found, *settings.inputs(found.features))


def _fit(run: Run, table: Table, settings: FitSettings) -> LowRankModel:
    model, counts = passes.fit(table, settings, run, run.parse(_Batch).batch_id)
    run.check_counts(counts)
    return model
