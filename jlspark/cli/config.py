"""Config files: TOML whose keys are a command's options, and which flags override."""

from __future__ import annotations

import codecs
import re
import sys
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from jlspark.core.errors import InputError, one_of, suggestion

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

#: Options of which a run takes one. A flag for either displaces the file's value for the other.
_RIVALS = (
    ("rank", "variance"),
    ("sketch_size", "tolerance"),
    ("dim", "eps"),
    ("input_col", "input_cols"),
)
_TABLES = ("option", "conf")
#: Up to a line's value. Text pasted from a web page has no-break spaces there.
_KEY = re.compile(r"(?m)^[\w. \t\u00a0-]+=[ \t\u00a0]*")


def load(ctx: click.Context, _: click.Parameter, path: str | None) -> str | None:
    """Make the file's values the command's defaults: top-level keys, then its own section."""
    if path is None:
        return None
    commands: dict[str, click.Command] = getattr(ctx.find_root().command, "commands", {})
    content = _read(path)
    sections = {
        key: content.pop(key)
        for key in list(content)
        if key in commands and isinstance(content[key], dict)
    }
    defaults = _defaults(path, content, ctx.command, commands)
    for name, section in sections.items():  # a slip in tomorrow's section is caught today
        own = _defaults(path, section, commands[name], commands)
        if name == ctx.command.name:
            joined = {
                key: defaults[key] + own[key] for key in _TABLES if key in own.keys() & defaults
            }
            defaults |= own | joined
    ctx.default_map = defaults
    return path


def from_file(ctx: click.Context, name: str | None) -> bool:
    return ctx.get_parameter_source(name or "") is ParameterSource.DEFAULT_MAP


def without_displaced(ctx: click.Context, given: dict[str, Any]) -> dict[str, Any]:
    for pair in _RIVALS:
        for typed, other in (pair, pair[::-1]):
            is_typed = ctx.get_parameter_source(typed) is ParameterSource.COMMANDLINE
            if is_typed and from_file(ctx, other):
                given[other] = () if isinstance(given[other], tuple) else None
    return given


def _read(path: str) -> dict[str, Any]:
    try:
        raw = Path(path).read_bytes()
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if is_wide else "utf-8-sig")
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        return tomllib.loads(_KEY.sub(lambda key: key[0].replace("\u00a0", " "), text))
    except OSError as error:
        raise InputError(
            f"Cannot read the config {path}: {error.strerror}. Check the path."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"The config {path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The config {path} is not valid TOML: {error}. "
            'Write lines like rank = 20 or method = "srht", with straight quotes, '
            "and put a path with backslashes in single quotes."
        ) from None


def _defaults(
    path: str, table: dict[str, Any], command: click.Command, commands: dict[str, click.Command]
) -> dict[str, Any]:
    params = {param.name: param for param in command.params if param.name != "config"}
    defaults: dict[str, Any] = {}
    for key, value in table.items():
        name = key.lower().replace("-", "_")
        if name.startswith("no_") and name[3:] in params and isinstance(value, bool):
            name, value = name[3:], not value
        if name not in params:
            owners = [n for n, c in commands.items() if any(p.name == name for p in c.params)]
            known = [*(n for n in params if n), *commands]
            hint = f" Move it under [{owners[0]}]." if owners else suggestion(name, known)
            raise InputError(
                f"{path} has the key {key!r}, which is unknown to `jlspark {command.name}`.{hint} "
                f"`jlspark {command.name} --help` lists the keys."
            )
        if name in defaults:
            raise InputError(f"{path} sets {name} twice, in two spellings. Keep one.")
        defaults[name] = _as_typed(path, key, value, params[name])
    return defaults


def _as_typed(path: str, key: str, value: Any, param: click.Parameter) -> Any:
    """The value as it would be typed, so that it meets the same checks: rank = 2.5 is not 2."""
    if param.name in _TABLES and isinstance(value, dict):
        return _pairs(value)
    is_flag = getattr(param, "is_flag", False)
    many = param.multiple or param.nargs != 1
    values = value if many and isinstance(value, list) else [value]
    if any(isinstance(v, list | dict) or isinstance(v, bool) != is_flag for v in values):
        wanted = "true or false" if is_flag else "a number or text in quotes"
        raise InputError(f"In {path}, {key} must be {wanted}.")
    if isinstance(param.type, click.Choice):
        return one_of(f"{key} in {path}:", str(value).lower(), map(str, param.type.choices))
    if many and isinstance(value, str) and param.name not in _TABLES:
        return [part.strip() for part in value.split(",")]
    return [str(v) for v in values] if many else value if is_flag else str(value)


def _pairs(table: dict[str, Any], prefix: str = "") -> list[str]:
    """KEY=VALUE texts. TOML reads a bare spark.driver.memory as nested tables."""
    texts = []
    for key, value in table.items():
        if isinstance(value, dict):
            texts += _pairs(value, f"{prefix}{key}.")
        else:
            texts.append(
                f"{prefix}{key}={str(value).lower() if isinstance(value, bool) else value}"
            )
    return texts
