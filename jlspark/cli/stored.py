"""Commands on stored models: `transform`, `merge` and `inspect`."""

from __future__ import annotations

import json

import click

from jlspark.cli import console, options
from jlspark.cli.options import flag, job, option
from jlspark.cli.run import Run
from jlspark.core.errors import whole_number
from jlspark.core.model import Model
from jlspark.pca import updates
from jlspark.pca.model import LowRankModel
from jlspark.report import summary
from jlspark.spark import mapping


@job(
    options.INPUT,
    options.OUTPUT,
    option("--model", str, "A model, or an output that holds one.", "MODEL", required=True),
    *options.WRITING,
    *options.READING,
    *options.BAD_ROWS,
    options.OVERWRITE,
)
def transform(run: Run) -> None:
    """Apply a stored model to new rows."""
    model = run.read_model(run["model"], Model)  # type: ignore[type-abstract]
    table = run.open_table(model)
    with run.publishing() as folder:
        run.write_rows(table, mapping.output_of(model, table, run["output_col"]), folder)
        run.quarantine(table, folder)
        run.describe(model)


@job(
    click.Argument(["models"], nargs=-1, required=True),
    option("--output", str, "Where to write the merged model.", "MODEL", required=True),
    option("--rank", int, "The number of components.  [default: the largest among MODELS]", "K"),
    options.OVERWRITE,
)
def merge(run: Run) -> None:
    """Join low-rank models of separate rows into one."""
    rank = None if run["rank"] is None else whole_number("The rank", run["rank"])
    models = [(path, run.read_model(path, LowRankModel)) for path in run["models"]]
    with run.publishing() as folder:
        run.step(f"Merging {len(models):,} models")
        run.store(updates.join(models, rank), folder)


@job(click.Argument(["model"]), flag("--json", "Print every figure, as JSON."))
def inspect(run: Run) -> None:
    """Show what a model is, and how good."""
    model = run.read_model(run["model"], Model)  # type: ignore[type-abstract]
    run.describe(model)
    figures = run.record.content["model"]
    if run["json"]:
        click.echo(json.dumps(figures, indent=1))
        return
    lines = {"Kind": model.kind.replace("_", "-")}
    lines |= {"Rows": f"{figures['n_rows']:,}"} if figures.get("n_rows") else {}
    console.show(lines | {"Width": f"{model.input_dim:,} -> {model.output_dim:,}"} | summary(model))
