"""The job `plan`: what `project` or `reduce` would choose and need, before anything is run."""

from __future__ import annotations

from dataclasses import asdict
from operator import itemgetter
from typing import Any

from jlspark.core.errors import EmptyInputError, InputError, byte_size
from jlspark.core.plan import SizeEstimate, TableShape
from jlspark.core.table import Json
from jlspark.pca import routes
from jlspark.pca.certificate import round_up
from jlspark.pca.plan import LowRankPlan, plan_low_rank
from jlspark.pca.report import solver_in_words
from jlspark.pca.settings import FitSettings
from jlspark.projections import plan as planning
from jlspark.projections.choice import PROVED
from jlspark.projections.plan import ProjectionPlan
from jlspark.projections.settings import ProjectionSettings
from jlspark.workflows.job.inputs import read_input
from jlspark.workflows.job.options import USUAL_EPS
from jlspark.workflows.job.run import Job, JobResult, running

#: The rank of the PCA that is planned where a random projection cannot help.
_USUAL_RANK = 20


def plan(data: Any = None, **options: Any) -> JobResult[None]:
    """Say which method a job would use, and how much memory."""
    with running("plan", input=data, **options) as job:
        projecting, fitting = _planned_settings(job.options)
        return _plan(job, _shape(job), projecting, fitting)


def _plan(
    job: Job, shape: TableShape, projecting: ProjectionSettings | None, fitting: FitSettings | None
) -> JobResult[None]:
    projection, advice = None, []
    if projecting is not None:
        needed = projecting.dim_needed(shape.rows)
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
    compared = routes.compare(shape, fitting) if fitting and shape.nonzeros is None else []
    job.record.content["plan"] = content | {"routes": [asdict(route) for route in compared]}
    blocks = [{"Input": _input_line(shape)} | ({"Advice": " ".join(advice)} if advice else {})]
    if projecting and projection:
        blocks.append(_projection_lines(projection, projecting, shape))
    if fitting and low_rank:
        blocks.append(_low_rank_lines(low_rank, fitting, shape))
    if len(compared) > 1:
        blocks.append({route.name.capitalize(): _route_line(route) for route in compared})
    return job.result(None, *blocks)


def _planned_settings(options: Json) -> tuple[ProjectionSettings | None, FitSettings | None]:
    """--dim and --method go to the fit, as in `reduce`, unless --eps asks for a projection too."""
    eps, dim, method, rank = itemgetter("eps", "dim", "method", "rank")(options)
    pca_only = ("solver", "sketch_size", "tolerance", "lift")
    sizes = {name: options[name] for name in pca_only if options[name] is not None}
    if rank is not None and eps is None:
        return None, FitSettings(rank, method=method, dim=dim, **sizes)
    if rank is None and sizes:
        raise InputError(
            "--solver, --sketch-size, --tolerance and --no-lift belong to PCA. Add --rank K."
        )
    eps = USUAL_EPS if eps is None and dim is None else eps
    fitting = None if rank is None else FitSettings(rank, **sizes)
    return ProjectionSettings(dim, eps, method or "auto"), fitting


def _shape(job: Job) -> TableShape:
    rows, width, nonzeros = itemgetter("rows", "width", "nonzeros")(job.options)
    if job.settings.input is None:
        if rows is None or width is None:
            raise InputError("Give an INPUT to look at, or its shape with --rows N and --width D.")
        return TableShape(rows, width, nonzeros, job.options["float32"])
    if width is not None or nonzeros is not None or job.options["float32"]:
        raise InputError("--width, --nonzeros and --float32 are read from INPUT. Leave those out.")
    data = read_input(job)
    table = data.table(data.features)
    if rows is None:
        job.record.step("Counting the rows")
        if not (rows := table.count()):
            raise EmptyInputError
    return TableShape(rows, table.width, table.nonzeros, table.inputs[0].is_float32)


def _no_help(shape: TableShape, settings: ProjectionSettings, needed: int) -> str:
    half = shape.width // 2
    eps = planning.least_eps(settings.method, shape, half)
    return (
        f"A random projection cannot help: eps {settings.eps:g} needs {needed:,} dimensions, and "
        f"the rows have {shape.width:,}. "
        + (f"Halving the width takes --eps {eps:g}. " if eps else "")
        + "PCA has no such minimum, and helps if the variance lies in few directions; "
        "--rank sets how many."
    )


def _input_line(shape: TableShape) -> str:
    stored = "dense" if shape.nonzeros is None else f"about {shape.nonzeros:,.0f} non-zeros per row"
    return (
        f"{shape.rows:,} rows x {shape.width:,}, {stored}, float{8 * shape.value_bytes}: "
        f"{byte_size(shape.rows * shape.row_bytes)}"
    )


def _projection_lines(
    planned: ProjectionPlan, settings: ProjectionSettings, shape: TableShape
) -> dict[str, str]:
    if planned.proved_eps is not None and planned.failure_probability is not None:
        promise = (
            f"every squared distance within 1 +- {planned.proved_eps:g}, "
            f"with probability {1 - planned.failure_probability:.0%}"
        )
    else:
        which = "at this width" if planned.method in PROVED else f"for {planned.method}"
        sized = f"the width is a Gaussian's for eps {settings.eps:g}, and " if settings.eps else ""
        promise = f"none {which}; {sized}the run measures its distortion"
    size = f"--dim {planned.dim}" if settings.eps is None else f"--eps {settings.eps:g}"
    return {
        "Projection": f"{planned.method}, {shape.width:,} -> {planned.dim:,}",
        "Guarantee": promise,
        **_needs_lines(planned),
        "Command": f"jlspark project INPUT OUTPUT {size} --method {planned.method}",
    }


def _low_rank_lines(
    planned: LowRankPlan, settings: FitSettings, shape: TableShape
) -> dict[str, str]:
    ratio, how = planned.proved_error_ratio, solver_in_words(planned.solver, planned.sketch_size)
    flags = f"--rank {planned.rank} --sketch-size {planned.sketch_size}"
    if planned.solver == "exact":
        flags = f"--rank {planned.rank} --solver exact"
    if settings.tolerance is not None:
        flags = f"--rank {planned.rank} --tolerance {settings.tolerance:g}"
        flags += "" if settings.solver == "auto" else f" --solver {settings.solver}"
        how += "" if ratio else ", doubled until the tolerance is certified"
    if planned.dim is not None:
        how += f", through {planned.method} to {planned.dim:,}"
        flags += f" --method {planned.method} --dim {planned.dim}"
        flags += "" if planned.lift else " --no-lift"
    if not planned.lift:
        promise = "none of the input; the run certifies the projected rows, and estimates the rest"
    elif ratio is None:
        promise = "none beforehand; the run certifies the error that it reaches"
    elif ratio == 1:
        promise = "exact, to rounding"
    else:
        condition = ", for dense rows" if shape.nonzeros is None else ""
        promise = (
            f"squared error at most {round_up(ratio)} x the best at this rank{condition}; "
            "the run certifies its own figure"
        )
    return {
        "PCA": f"{shape.width:,} -> {planned.rank:,}",
        "Solver": how,
        "Guarantee": promise,
        **_needs_lines(planned),
        "Model": f"at most about {byte_size(planned.model_bytes)}",
        "Command": f"jlspark reduce INPUT OUTPUT {flags}",
    }


def _route_line(route: routes.Route) -> str:
    if route.core_seconds is None:
        return "too large for a worker's memory"
    seconds = float(f"{route.core_seconds:.2g}")
    return f"about {seconds:,.10g} core-seconds" + (f", with {route.flags}" if route.flags else "")


def _needs_lines(needs: SizeEstimate) -> dict[str, str]:
    return {
        "Memory": (
            f"about {byte_size(needs.worker_bytes)} for each executor core and "
            f"{byte_size(needs.driver_bytes)} on the driver, beside Python and the JVM"
        ),
        "Output": f"{byte_size(needs.output_bytes)}, beside the columns carried through",
    }
