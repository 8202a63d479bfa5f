"""`reduce` and `fit`: read, project, sketch, merge, publish."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import click

from jlspark.cli import options
from jlspark.cli.options import Limit, job, option
from jlspark.cli.run import Run
from jlspark.core.errors import InputError
from jlspark.io.model_format import METADATA, read_model_of
from jlspark.io.output import copy_quarantine
from jlspark.pca import passes as pca
from jlspark.pca import updates
from jlspark.pca.model import LowRankModel, round_up
from jlspark.pca.settings import FitSettings
from jlspark.spark import mapping
from jlspark.spark.table import Table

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


@job(options.INPUT, options.OUTPUT, *_FITTING, *options.WRITING, *_SHARED)
def reduce(run: Run) -> None:
    """Fit principal components, and write the reduced rows.

    OUTPUT is a Parquet folder, with the model in OUTPUT/_model.
    """
    settings = _settings(run)
    table = run.open_table()
    with run.publishing() as folder:
        model = _fit(run, table, settings)
        run.write_rows(table, mapping.output_of(model, table, run["output_col"]), folder)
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
    if run["update"] is not None:
        return _update(run)
    settings = _settings(run)
    table = run.open_table()
    with run.publishing() as folder:
        model = _fit(run, table, settings)
        run.quarantine(table, folder)
        run.store(model, folder)


def _settings(run: Run, **changes: Any) -> FitSettings:
    given = {field.name: run[field.name] for field in fields(FitSettings)}
    given |= {"center": run["center"] is not False} | changes
    if given["rank"] is None and given["variance"] is None:
        raise InputError("Say how many components to keep: --rank K, or a share with --variance F.")
    if run["batch_id"] is not None and not run["batch_id"].strip():
        raise InputError("--batch-id is empty. Give a name for these rows, such as their date.")
    return FitSettings(**given)


def _fit(run: Run, table: Table, settings: FitSettings) -> LowRankModel:
    model, counts = pca.fit(table, settings, run.step)
    run.check_counts(counts)
    if settings.sketch_size is None:
        size = model.sketch.size
        why = ", which is exact" if size >= table.width else "; --sketch-size changes it"
        how = "" if settings.dim else " and no projection"
        run.note(f"Picked a sketch of {size:,} rows{how}{why}.")
    return replace(model, batches=(replace(model.batches[0], id=run["batch_id"]),))


def _update(run: Run) -> None:
    name = run["batch_id"]
    if name is None:
        raise InputError("--update needs --batch-id, such as the date, so that a rerun is safe.")
    # The new model holds all of the old, so it may take its place, but not that of an output.
    source, target = run.place(run["update"]).resolved(), run.place(run["output"]).resolved()
    in_place = str(source) == str(target) and ((source / METADATA).exists() or not source.exists())
    old = run.read_model(run["update"], LowRankModel, replaceable=in_place)
    settings = _update_settings(run, old)
    run.read_input(old)
    table = None if updates.holds(old, name) else run.open_table(old)
    with run.publishing() as folder:
        if in_place and read_model_of(LowRankModel, target).batches != old.batches:
            raise InputError(
                f"Another run has just updated {target}, so this one published nothing. "
                "Run it again."
            )
        if table is None:
            run.note(f"The model already holds batch {name!r}, so it is not counted again.")
            model = old
        else:
            batch, counts = pca.fit(table, settings, run.step)
            run.check_counts(counts)
            model = updates.update(old, batch.sketch, name, batch.output_dim)
            run.describe(model)  # a failed run's record then shows the drift
            _check_update(run, model)
            run.quarantine(table, folder)
        if in_place:
            copy_quarantine(target, folder)
        run.store(model, folder)


def _update_settings(run: Run, old: LowRankModel) -> FitSettings:
    size, center, asked = old.sketch.size, old.sketch.center, run["sketch_size"]
    resized = asked not in (None, size) and min(asked, run["dim"] or old.input_dim) != size
    if resized or run["center"] not in (None, center):
        raise InputError(
            f"The old model has a sketch of {size:,} rows and is {'' if center else 'not '}"
            "centred, which an update cannot change. Leave out --sketch-size and --center."
        )
    rank = old.output_dim if run["rank"] is None else run["rank"]
    if run["variance"] is not None:
        run.note(f"An update keeps the rank at {rank}, whatever --variance says; --rank sets it.")
    return _settings(run, rank=rank, variance=None, sketch_size=size, tolerance=None, center=center)


def _check_update(run: Run, model: LowRankModel) -> None:
    drift, limit, tolerance = model.batches[-1].drift, run["max_drift"], run["tolerance"]
    if drift is not None and limit is not None and drift.excess > limit:
        raise InputError(
            f"The batch has drifted by {drift.excess:.4f}, past --max-drift {limit:g}: the old "
            f"model misses {drift.residual:.2%} of its variance, against "
            f"{drift.residual - drift.excess:.2%} on its own rows. "
            "Check the batch, or raise the limit."
        )
    if tolerance is not None and not model.error_ratio <= 1 + tolerance:
        raise InputError(
            f"The updated model is certified to {round_up(model.error_ratio)}, outside --tolerance "
            f"{tolerance:g}. Its sketch cannot grow: fit anew, or raise the tolerance."
        )
