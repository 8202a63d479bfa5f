"""`project`: a random projection of every row, with its distortion measured on the way."""

from __future__ import annotations

from dataclasses import replace

from jlspark.cli import options
from jlspark.cli.options import Limit, job, option
from jlspark.cli.run import Run
from jlspark.core import distortion
from jlspark.core.errors import InputError
from jlspark.core.settings import ProjectionSettings
from jlspark.spark import mapping, random_projection


@job(
    options.INPUT,
    options.OUTPUT,
    option("--dim", int, "The width to project to.", "K"),
    option("--eps", float, "Instead of --dim: keep squared distances within 1 +- E.", "E"),
    options.METHOD,
    options.SEED,
    option("--max-distortion", Limit(0), "Fail if a sampled pair is distorted by more.", "E"),
    *options.WRITING,
    *options.READING,
    *options.BAD_ROWS,
    options.OVERWRITE,
)
def project(run: Run) -> None:
    """Project the rows at random, keeping their distances.

    OUTPUT is a Parquet folder, with the model in OUTPUT/_model.
    """
    settings = ProjectionSettings(run["dim"], run["eps"], run["method"] or "auto", run["seed"])
    table = run.open_table()
    model = random_projection.fit(table, settings)
    wanted = distortion.sample_size(table.nonzeros or table.width)
    rate = wanted / max(1, model.n_rows or table.estimated_rows())
    with run.publishing() as folder:
        column = mapping.output_of(model, table, run["output_col"])
        written = run.write_rows(table, column, folder, rate)
        measured = written.sample and distortion.measure(*written.sample)
        model = replace(model, n_rows=written.counts.good, _distortion=measured)
        run.describe(model)
        if measured and run["max_distortion"] is not None and measured.max > run["max_distortion"]:
            raise InputError(
                f"The worst of {measured.n_pairs:,} sampled pairs is distorted by "
                f"{measured.max:.3f}, past --max-distortion {run['max_distortion']:g}. "
                f"Project to more than {model.output_dim:,} dimensions, or raise the limit."
            )
        run.quarantine(table, folder)
        run.store(model, folder)
