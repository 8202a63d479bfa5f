"""`report`: a stored model as one HTML page."""

from __future__ import annotations

import uuid
from dataclasses import dataclass

import click

from jlspark.api.report import scatter_of
from jlspark.cli import console, options
from jlspark.cli.options import job, option
from jlspark.cli.run import Run
from jlspark.core.errors import InputError
from jlspark.core.model import Model
from jlspark.core.table import input_of
from jlspark.io import publish
from jlspark.io.messages import scrub
from jlspark.io.model_format import INSIDE_OUTPUT
from jlspark.io.storage import Place
from jlspark.report import render


@dataclass(frozen=True)
class _Drawing:
    color_col: str | None = None


@job(
    click.Argument(["model"]),
    option("--output", str, "Where to write the page.", "FILE.html", required=True),
    option("--input", str, "Rows to draw a sample of, along the first two components.", "INPUT"),
    option("--color-col", str, "Colour those by this column.", "NAME"),
    *options.READING,
    options.OVERWRITE,
)
def report(run: Run) -> None:
    """Draw a model as one self-contained HTML page."""
    path = run.paths.model or ""
    model = run.read_model(path, Model)  # type: ignore[type-abstract]
    run.describe(model)
    target = run.output
    check_page(target, run.place(path))
    run.check_output()
    color_col, pictures = run.parse(_Drawing).color_col, []
    if run.paths.input is not None:
        found = run.read_input(model, carries=color_col is not None)
        table = run.open_table(found, input_of(model, found.features))
        run.step("Sampling the rows")
        pictures.append(scatter_of(table, model, color_col))
    elif color_col is not None:
        raise InputError("--color-col colours the rows of an input. Give one with --input.")
    write_page(
        target.resolved() if target.local else target, render(model, scrub(path, {}), pictures)
    )
    console.show({"Report": scrub(str(target), {})})


def check_page(target: Place, model: Place) -> None:
    # A page beside an output's rows would be taken for one of its Parquet files.
    outputs = [place.parent for place in (model, model.resolved()) if place.name == INSIDE_OUTPUT]
    for folder in (model, model / INSIDE_OUTPUT, *outputs):
        if publish.within(target.resolved(), folder.resolved()):
            raise InputError(
                f"The report {target} would change the model in {folder}. Put it elsewhere."
            )
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give --output a file, such as report.html.")


def write_page(target: Place, page: str) -> None:
    """Under another name first, so that a failure leaves any old page whole."""
    draft = target.parent / f".jlspark-{uuid.uuid4().hex}.html"
    try:
        try:
            draft.write(page.encode())
            target.delete()
            draft.rename(target)
        finally:
            draft.delete()
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {error}. Choose a folder that this user may write to."
        ) from None
