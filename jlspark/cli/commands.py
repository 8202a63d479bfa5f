"""Each job as a subcommand, whose flags are made from the job's options."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import click
from click.core import ParameterSource

from jlspark.core.options import Option, split_pairs
from jlspark.workflows.encode import encode
from jlspark.workflows.evaluate import evaluate_model
from jlspark.workflows.fit import fit_model
from jlspark.workflows.job.options import OPTIONS
from jlspark.workflows.job.run import JobResult
from jlspark.workflows.kmeans import cluster
from jlspark.workflows.merge import merge_models
from jlspark.workflows.neighbors import find_neighbors
from jlspark.workflows.plan import plan
from jlspark.workflows.project import project
from jlspark.workflows.reduce import reduce
from jlspark.workflows.report import inspect_model, report
from jlspark.workflows.solvers import regress
from jlspark.workflows.transform import transform

_Job = Callable[..., JobResult[Any]]
#: The part of the record that --json prints.
_JSON_KEYS = {"evaluate": "evaluation", "inspect": "model", "plan": "plan"}
_HOLDS_MODEL = "OUTPUT is a Parquet folder, with the model in OUTPUT/_model."
_NEIGHBORS_PATHS = (
    "STORED is plain vectors, or an output of `encode`, `reduce`, `project` or `transform`. "
    "QUERIES holds vectors like the original ones. The reading options are for it, or with --self "
    "for STORED. OUTPUT is a Parquet folder, with a row for each query and neighbour."
)
_EVALUATE_INPUT = (
    "Sampled rows of INPUT are the queries. Their exact neighbours in it are the truth."
)


def _command(
    name: str, job: _Job, details: str = "", arguments: str = "input output"
) -> click.Command:
    """Make a subcommand. Its help is the first line of the job's docstring, and then `details`."""
    options, positional = OPTIONS[name], arguments.split()

    def run(**parsed: Any) -> None:
        source = click.get_current_context().get_parameter_source
        typed = {
            key: _value(options[key], value)
            for key, value in parsed.items()
            if source(key) is ParameterSource.COMMANDLINE
        }
        values = [typed.pop(key, None) for key in positional]
        result = job(*values, **typed)
        if result.record["settings"].get("json"):
            click.echo(json.dumps(result.record[_JSON_KEYS[name]], indent=1))
        else:
            click.echo(result.summary)

    params = [_argument(o) if o.name in positional else _flag(o) for o in options.values()]
    summary = (job.__doc__ or "").partition("\n")[0]
    return click.Command(name, callback=run, params=params, help=f"{summary}\n\n{details}")


def _argument(option: Option) -> click.Parameter:
    """Make a positional argument. None is required here, since a config file may give it."""
    nargs = -1 if option.kind is tuple else 1
    metavar = option.metavar or option.name.upper()
    return click.Argument([option.name], required=False, nargs=nargs, metavar=metavar)


def _flag(option: Option) -> click.Parameter:
    if option.kind is bool:  # it has an opposite, so that the command line can undo a config file
        return click.Option([f"{option.flag}/--no-{option.flag[2:]}"], help=option.help)
    kind: Any = option.kind if option.kind in (int, float) else str
    help = option.help
    if option.required:
        help += "  [required]"
    elif option.default not in (None, ()):
        help += f"  [default: {option.default}]"
    kind = click.Choice(option.choices) if option.choices else kind
    metavar = "KEY=VALUE" if option.kind is dict else option.metavar
    repeats = option.kind in (tuple, dict)
    return click.Option([option.flag], type=kind, help=help, metavar=metavar, multiple=repeats)


def _value(option: Option, value: Any) -> Any:
    """Split KEY=VALUE settings, and column names that are given with commas."""
    if option.kind is dict:
        return split_pairs(option, value)
    if option.metavar == "NAMES":
        return [name.strip() for text in value for name in text.split(",") if name.strip()]
    return None if value == () else value


COMMANDS = (
    _command("reduce", reduce, _HOLDS_MODEL),
    _command("fit", fit_model),
    _command("project", project, _HOLDS_MODEL),
    _command("encode", encode, f"{_HOLDS_MODEL} `jlspark neighbors` searches it."),
    _command("neighbors", find_neighbors, _NEIGHBORS_PATHS, "codes input output"),
    _command("evaluate", evaluate_model, _EVALUATE_INPUT, "input"),
    _command("regress", regress, "`jlspark transform` then writes its predictions."),
    _command("kmeans", cluster, f"{_HOLDS_MODEL} The model holds the centres."),
    _command("transform", transform),
    _command("merge", merge_models, arguments="models"),
    _command("inspect", inspect_model, arguments="model"),
    _command("report", report, arguments="model"),
    _command("plan", plan, "Give INPUT, or --rows and --width, which need no Spark.", "input"),
)
