"""`project`: a random projection of every row, with its distortion measured on the way."""

from __future__ import annotations

from dataclasses import replace

import click

from jlspark.cli import options
from jlspark.cli.options import Limit, job, option
from jlspark.cli.run import Run
from jlspark.codes import compact as codes
from jlspark.codes import compact_model
from jlspark.codes.compact_model import CompactModel
from jlspark.core.errors import InputError
from jlspark.core.model import Model
from jlspark.projections import distortion
from jlspark.projections import passes as random_projection
from jlspark.projections.model import ProjectionModel
from jlspark.projections.settings import ProjectionSettings
from jlspark.spark import mapping


@job(
    options.INPUT,
    options.OUTPUT,
    option("--dim", int, "The width to project to.", "K"),
    option("--eps", float, "Instead of --dim: keep squared distances within 1 +- E.", "E"),
    options.METHOD,
    options.SEED,
    option(
        "--compact",
        click.Choice(codes.CODES),
        "Write bytes: one a value, for distances, or one sign bit a value, for angles.",
    ),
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
    code = run["compact"]
    if code is not None:
        settings = compact_model.settings_for(code, settings)
    if code == "bits" and run["max_distortion"] is not None:
        raise InputError("Sign bits keep angles, not distances. Leave out --max-distortion.")
    table = run.open_table()
    plain = random_projection.fit(table, settings)
    wanted = distortion.sample_size(table.nonzeros or table.width)
    rate = 0 if code == "bits" else wanted / max(1, plain.n_rows or table.estimated_rows())
    with run.publishing() as folder:
        column = mapping.output_of(_with_code(plain, code), table, run["output_col"])
        written, measured = run.write_rows(table, column, folder, rate), None
        if written.sample:
            before, after = written.sample
            measured = distortion.measure(before, codes.from_int8(after) if code else after)
        model = _with_code(replace(plain, n_rows=written.counts.good, distortion=measured), code)
        run.describe(model)
        if measured and run["max_distortion"] is not None and measured.max > run["max_distortion"]:
            raise InputError(
                f"The worst of {measured.n_pairs:,} sampled pairs is distorted by "
                f"{measured.max:.3f}, past --max-distortion {run['max_distortion']:g}. "
                f"Project to more than {model.output_dim:,} dimensions, or raise the limit."
            )
        run.quarantine(table, folder)
        run.store(model, folder)


def _with_code(plain: ProjectionModel, code: str | None) -> Model:
    return plain if code is None else CompactModel(plain, code)
