"""From the keywords of a call, and any config file, to checked options."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from jlspark.core.errors import InputError
from jlspark.core.options import KINDS, Option, refuse_unknown
from jlspark.workflows.job.config import with_config
from jlspark.workflows.job.options import OPTIONS

F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class JobSettings:
    """The options that jobs share. Each default is for the jobs that lack that option."""

    input: Any = None
    output: str | None = None
    #: Where the model, the record and the quarantine go, if not beside the rows in `output`.
    model_output: str | None = None
    overwrite: bool = False
    config: str | None = None
    record: str | None = None
    on_bad_rows: str = "skip"
    max_bad_fraction: float | None = None
    #: None for a job that adds no column to the input's rows.
    output_col: str | None = None
    keep_input: bool = False
    partition_by: tuple[str, ...] = ()
    output_table: str | None = None
    replace_partitions: bool = False

    def __post_init__(self) -> None:
        if self.replace_partitions and self.output_table is None:
            raise InputError(
                "--replace-partitions is for --output-table. To replace one partition of a "
                "folder, make it the OUTPUT, such as reduced/day=2026-01-02."
            )


def resolve_options(job: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checked value for every option: as given, or from the config, or its default."""
    options = OPTIONS[job]
    given = {name: value for name, value in keywords.items() if value is not None}
    vector_option = "input_col" if isinstance(given.get("features"), str) else "input_cols"
    aliases = {"features": vector_option, "n_bytes": "bytes"}
    aliases = {alias: name for alias, name in aliases.items() if name in options}
    refuse_unknown(keywords, [*options, *aliases], job)
    for alias in aliases.keys() & given.keys():
        if aliases[alias] in given:
            raise InputError(f"{alias} and {aliases[alias]} are the same option. Give one of them.")
        given[aliases[alias]] = given.pop(alias)
    given = {name: options[name].checked(value) for name, value in given.items()}
    if keywords.get("features") is not None and given.get("input_cols") == ():
        raise InputError("The list of feature columns is empty. Name at least one.")
    if "config" in given:
        given = with_config(given, job)
    for name, option in options.items():
        is_missing = name not in given or (option.kind is tuple and not given[name])
        if option.required and is_missing:
            raise InputError(
                f"{job} needs a value for {name!r}. `jlspark {job} --help` shows how to give it."
            )
        given.setdefault(name, {} if option.kind is dict else option.default)
    return given


def documented(function: F) -> F:
    """Spell out the `**options` of the job that `function` is named for, for `help()`."""
    signature = inspect.signature(function)
    named = list(signature.parameters.values())[:-1]
    skipped = ("input", "codes", "self", *signature.parameters)
    options = [o for o in OPTIONS[function.__name__].values() if o.name not in skipped]
    only_keyword = inspect.Parameter.KEYWORD_ONLY
    named += [inspect.Parameter(o.name, only_keyword, default=o.default) for o in options]
    features = inspect.Parameter("features", only_keyword, default=None)
    vars(function)["__signature__"] = signature.replace(parameters=[*named, features])
    entries = "".join(map(_docstring_entry, options))
    function.__doc__ = re.sub(r"\*\*options\n.*\n", entries, inspect.getdoc(function) or "")
    return function


def _docstring_entry(option: Option) -> str:
    kind = " or ".join(map(repr, option.choices)) or KINDS[option.kind]
    if option.kind is float:  # the help may speak of the value by its letter
        kind += f" {option.metavar}"
    if option.default not in (None, ()):
        kind += f", default {option.default!r}"
    text = re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", option.help)
    return f"{option.name} : {kind}\n    {text.replace('OUTPUT', '`output`')}\n"
