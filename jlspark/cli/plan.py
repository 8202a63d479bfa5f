"""`plan`: what `project` or `reduce` would choose and need, before anything is run."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any

import click

from jlspark.cli import console, options
from jlspark.cli.options import flag, job, option
from jlspark.cli.run import Run
from jlspark.core.errors import EmptyInputError, InputError, byte_size
from jlspark.core.plan import Needs, Shape
from jlspark.pca.model import round_up
from jlspark.pca.plan import LowRankPlan, plan_low_rank
from jlspark.pca.settings import FitSettings
from jlspark.projections import plan as planning
from jlspark.projections.choice import PROVED
from jlspark.projections.plan import ProjectionPlan
from jlspark.projections.settings import ProjectionSettings

_USUAL_EPS = 0.1
_USUAL_RANK = 20


@dataclass(frozen=True)
class _Asked:
    rows: int | None = None
    width: int | None = None
    nonzeros: float | None = None
    float32: bool = False
    eps: float | None = None
    dim: int | None = None
    method: str | None = None
    rank: int | None = None
    sketch_size: int | None = None
    tolerance: float | None = None
    json: bool = False


@job(
    click.Argument(["input"], required=False),
    option("--rows", int, "The number of rows.  [default: INPUT's]", "N"),
    option("--width", int, "Instead of INPUT: the values in a row.", "D"),
    option("--nonzeros", float, "Instead of INPUT: the mean stored values a sparse row.", "Z"),
    flag("--float32", "Instead of INPUT: the values are floats, not doubles."),
    option("--eps", float, f"Keep squared distances within 1 +- E.  [default: {_USUAL_EPS}]", "E"),
    option("--dim", int, "Instead of --eps: the width to project to, with --rank too.", "K"),
    options.METHOD,
    option("--rank", int, "Plan a low-rank fit with this many components.", "K"),
    option("--sketch-size", int, "Rows in the fit's sketch.", "L"),
    option("--tolerance", float, "Instead of --sketch-size: 1 + T times the best error.", "T"),
    flag("--json", "Print every figure, as JSON."),
    *options.READING,
)
def plan(run: Run) -> None:
    """Say which method and size a job would use, and what it would need.

    Give INPUT, or --rows and --width, which need no Spark.
    """
    asked = run.parse(_Asked)
    projecting, fitting = _settings(asked)
    shape = _shape(run, asked)
    projection, advice = None, []
    if projecting is not None:
        needed = planning.dim_needed(shape, projecting)
        if projecting.eps is not None and needed >= shape.width:
            advice.append(_no_help(shape, projecting, needed))
            fitting = fitting or FitSettings(rank=max(1, min(_USUAL_RANK, shape.width // 2)))
        else:
            projection = planning.plan_projection(shape, projecting)
            if projection.output_bytes > shape.rows * shape.row_bytes:
                advice.append(
                    "The output is dense, and so larger than these sparse rows. For a smaller "
                    "one, raise --eps, lower --dim, or plan PCA with --rank."
                )
    low_rank = fitting and plan_low_rank(shape, fitting)
    figures = {"input": shape, "projection": projection, "low_rank": low_rank}
    content = {name: part and asdict(part) for name, part in figures.items()} | {"advice": advice}
    run.record.content["plan"] = content
    if asked.json:
        click.echo(json.dumps(content, indent=1))
        return
    blocks = [{"Input": _input_line(shape)} | ({"Advice": " ".join(advice)} if advice else {})]
    if projecting and projection:
        blocks.append(_projection_lines(projection, projecting, shape))
    if fitting and low_rank:
        blocks.append(_low_rank_lines(low_rank, fitting, shape))
    for number, lines in enumerate(blocks):
        click.echo("\n" * bool(number), nl=False)
        console.show(lines)


def _settings(asked: _Asked) -> tuple[ProjectionSettings | None, FitSettings | None]:
    """--dim and --method go to the fit, as in `reduce`, unless --eps asks for a projection too."""
    eps, dim, method, rank = asked.eps, asked.dim, asked.method, asked.rank
    sizes: dict[str, Any] = {"sketch_size": asked.sketch_size, "tolerance": asked.tolerance}
    if rank is not None and eps is None:
        return None, FitSettings(rank, method=method, dim=dim, **sizes)
    if rank is None and any(value is not None for value in sizes.values()):
        raise InputError("--sketch-size and --tolerance belong to a low-rank fit. Add --rank K.")
    eps = _USUAL_EPS if eps is None and dim is None else eps
    fitting = None if rank is None else FitSettings(rank, **sizes)
    return ProjectionSettings(dim, eps, method or "auto"), fitting


def _shape(run: Run, asked: _Asked) -> Shape:
    if run.paths.input is None:
        if asked.rows is None or asked.width is None:
            raise InputError("Give an INPUT to look at, or its shape with --rows N and --width D.")
        return Shape(asked.rows, asked.width, asked.nonzeros, asked.float32)
    if asked.width is not None or asked.nonzeros is not None or asked.float32:
        raise InputError("INPUT has its own --width, --nonzeros and --float32. Leave those out.")
    found = run.read_input()
    table, rows = run.open_table(found, found.features), asked.rows
    if rows is None:
        run.step("Counting the rows")
        if not (rows := table.count()):
            raise EmptyInputError
    return Shape(rows, table.width, table.nonzeros, table.inputs[0].single)


def _no_help(shape: Shape, settings: ProjectionSettings, needed: int) -> str:
    half = shape.width // 2
    eps = planning.least_eps(settings.method, shape, half)
    return (
        f"A random projection cannot help: eps {settings.eps:g} needs {needed:,} dimensions, and "
        f"the rows have {shape.width:,}. "
        + (f"Halving the width takes --eps {eps:g}. " if eps else "")
        + "PCA has no such floor, and helps if the variance lies in few directions; "
        "--rank sets how many."
    )


def _input_line(shape: Shape) -> str:
    stored = "dense" if shape.nonzeros is None else f"about {shape.nonzeros:,.0f} non-zeros a row"
    return (
        f"{shape.rows:,} rows x {shape.width:,}, {stored}, float{8 * shape.value_bytes}: "
        f"{byte_size(shape.rows * shape.row_bytes)}"
    )


def _projection_lines(
    found: ProjectionPlan, asked: ProjectionSettings, shape: Shape
) -> dict[str, str]:
    if found.proved_eps is not None and found.failure_probability is not None:
        promise = (
            f"every squared distance within 1 +- {found.proved_eps:g}, "
            f"with probability {1 - found.failure_probability:.0%}"
        )
    else:
        which = "at this width" if found.method in PROVED else f"for {found.method}"
        sized = f"the width is a Gaussian's for eps {asked.eps:g}, and " if asked.eps else ""
        promise = f"none {which}; {sized}the run measures its distortion"
    size = f"--dim {found.dim}" if asked.eps is None else f"--eps {asked.eps:g}"
    return {
        "Projection": f"{found.method}, {shape.width:,} -> {found.dim:,}",
        "Guarantee": promise,
        **_needs_lines(found),
        "Command": f"jlspark project INPUT OUTPUT {size} --method {found.method}",
    }


def _low_rank_lines(found: LowRankPlan, asked: FitSettings, shape: Shape) -> dict[str, str]:
    ratio, how = found.proved_error_ratio, f"a sketch of {found.sketch_size:,} rows"
    flags = f"--rank {found.rank} --sketch-size {found.sketch_size}"
    if found.dim is None and found.sketch_size >= shape.width:
        how = "the covariance"
    if asked.tolerance is not None:
        flags = f"--rank {found.rank} --tolerance {asked.tolerance:g}"
        how += "" if ratio else ", doubled until the tolerance is certified"
    if found.dim is not None:
        how += f", through {found.method} to {found.dim:,}"
        flags += f" --method {found.method} --dim {found.dim}"
    if ratio is None:
        promise = "none beforehand; the run certifies the error that it reaches"
    elif ratio == 1:
        promise = "exact, to rounding"
    else:
        promise = (
            f"squared error at most {round_up(ratio)} x the best at this rank"
            f"{', for dense rows' * (shape.nonzeros is None)}; the run certifies its own figure"
        )
    return {
        "PCA": f"{shape.width:,} -> {found.rank:,}, from {how}",
        "Guarantee": promise,
        **_needs_lines(found),
        "Model": f"at most about {byte_size(found.model_bytes)}",
        "Command": f"jlspark reduce INPUT OUTPUT {flags}",
    }


def _needs_lines(needs: Needs) -> dict[str, str]:
    return {
        "Memory": (
            f"about {byte_size(needs.worker_bytes)} for each executor core and "
            f"{byte_size(needs.driver_bytes)} on the driver, beside Python and the JVM"
        ),
        "Output": f"{byte_size(needs.output_bytes)}, beside the columns carried through",
    }
