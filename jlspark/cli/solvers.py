"""`regress` and `kmeans`: problems that are solved on a sketch or a projection of the rows."""

from __future__ import annotations

import click

from jlspark.cli import options
from jlspark.cli.options import flag, job, option
from jlspark.cli.run import Run
from jlspark.solvers.clustering import KMeansSettings
from jlspark.solvers.least_squares import RegressionSettings
from jlspark.spark import clustering, mapping, regression

_SHARED = (*options.READING, *options.BAD_ROWS, options.OVERWRITE)


@job(
    options.INPUT,
    click.Argument(["output"], metavar="MODEL"),
    option("--label-col", str, "The column to predict.", "NAME", default="label"),
    click.Option(["--intercept/--no-intercept"], default=True, help="Fit one.  [default: yes]"),
    option("--ridge", float, "Add R times the squared length of the coefficients.", "R", default=0),
    flag("--precise", "Go on from the sketch to the optimum, in about a dozen more passes."),
    option("--sketch-size", int, "Rows in the sketch. More is closer to the optimum.", "L"),
    option("--seed", int, "The seed of the sketch.", "S", default=0),
    *_SHARED,
)
def regress(run: Run) -> None:
    """Fit least squares in one pass, and write the model.

    `jlspark transform` then writes its predictions.
    """
    settings = RegressionSettings(
        run["intercept"], run["ridge"], run["precise"], run["sketch_size"], run["seed"]
    )
    table = run.open_table(None, [run["label_col"]])
    with run.publishing() as folder:
        model, counts = regression.fit(table, settings, run.step)
        run.check_counts(counts)
        run.quarantine(table, folder)
        run.store(model, folder)


@job(
    options.INPUT,
    options.OUTPUT,
    option("--k", int, "The number of clusters.", "K", required=True),
    option("--dim", int, "The width to cluster in. The rows' own means no projection.", "P"),
    options.METHOD,
    options.SEED,
    option("--refine", int, "Lloyd steps on the original rows, a pass each.", "N", default=0),
    *options.WRITING,
    *_SHARED,
)
def kmeans(run: Run) -> None:
    """Cluster through a projection, and write each row's cluster.

    OUTPUT is a Parquet folder, with the centres in the model in OUTPUT/_model.
    """
    method = run["method"] or "auto"
    settings = KMeansSettings(run["k"], run["dim"], method, run["seed"], run["refine"])
    table = run.open_table()
    with run.publishing() as folder:
        model, counts = clustering.fit(table, settings, run.step)
        run.check_counts(counts)
        run.write_rows(table, mapping.output_of(model, table, run["output_col"]), folder)
        run.quarantine(table, folder)
        run.store(model, folder)
