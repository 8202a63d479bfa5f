"""JSON that Arrow's reader refuses or would change, parsed by Python in Spark's types."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import pyarrow as pa

from jlspark.engines.arrow.types import MAX_DECIMAL_DIGITS

STRING = r'"[^"\\]*(?:\\[\s\S][^"\\]*)*"?'
_REQUOTED = {"'": '"', '"': '\\"', "\\'": "'"}
#: Spark's options for text that is not quite JSON: a pattern, and how to respell what it matches.
LENIENT: dict[str, tuple[str, Callable[[str], str]]] = {
    "allowsinglequotes": (
        r"'[^'\\]*(?:\\.[^'\\]*)*'?",
        lambda text: re.sub(r"\\.|['\"]", lambda at: _REQUOTED.get(at[0], at[0]), text),
    ),
    "allowcomments": (r"//[^\r\n]*|/\*[\s\S]*?(?:\*/|$)", lambda _: " "),
    "allowbackslashescapinganycharacter": (
        STRING,
        lambda text: re.sub(r'(\\["\\/bfnrtu])|\\', r"\1", text),
    ),
    "allownonnumericnumbers": (r"\+?INF\b|\+Infinity", lambda _: "Infinity"),
    "allowunquotedfieldnames": (r"(?<![\w$])[\w$]+(?=\s*:)", json.dumps),
    "allownumericleadingzeros": (r"(?<![\w.])0+(?=[0-9])", lambda _: ""),
}
_LONG_DIGITS = 20  # as Spark counts them, when it widens a long to a decimal


class _Number(str):
    """A number as it is written, since its column may turn out to be text."""


_DECODER = json.JSONDecoder(
    parse_float=_Number, parse_int=_Number, parse_constant=_Number, strict=False
)


def parsed_object(line: str, lenient: Collection[str] = ()) -> dict[str, Any] | None:
    """Parse a line that is one object, or return None. `lenient` are keys of `LENIENT`."""
    try:
        value = _DECODER.decode(line)
    except (ValueError, RecursionError):
        return parsed_object(_respelled(line, lenient)) if lenient else None
    return value if isinstance(value, dict) else None


def _respelled(line: str, lenient: Collection[str]) -> str:
    pattern = "|".join([*(f"(?P<{key}>{LENIENT[key][0]})" for key in lenient), STRING])
    return re.sub(
        pattern, lambda at: LENIENT[at.lastgroup][1](at[0]) if at.lastgroup else at[0], line
    )


def field_of(cells: pa.Array, path: Sequence[str]) -> pa.Array:
    """Return, as text, a field of the objects in some cells."""
    values: list[Any] = [parsed_object(cell, ["allowsinglequotes"]) for cell in cells.to_pylist()]
    for step in path:
        values = [value.get(step) if isinstance(value, dict) else None for value in values]
    return array_of(values, pa.string())


def columns_of(
    objects: Sequence[Mapping[str, Any] | None], types: Mapping[str, pa.DataType] | None = None
) -> dict[str, pa.Array]:
    """Convert objects to columns of these types, or of all their fields in their own types."""
    types = fields_of(_type_of(objects)) if types is None else types
    return {
        name: array_of([row.get(name) if row else None for row in objects], dtype)
        for name, dtype in types.items()
    }


def array_of(values: Iterable[Any], dtype: pa.DataType) -> pa.Array:
    return pa.array([_converted(value, dtype) for value in values], dtype)


def fields_of(dtype: pa.DataType) -> dict[str, pa.DataType]:
    return {field.name: field.type for field in dtype} if pa.types.is_struct(dtype) else {}


def common_fields(
    first: dict[str, pa.DataType], second: Mapping[str, pa.DataType]
) -> dict[str, pa.DataType]:
    """Add the second's fields to the first, in types that hold the values of both."""
    for name, dtype in second.items():
        first[name] = _common_type(first.get(name, dtype), dtype)
    return first


def _common_type(first: pa.DataType, second: pa.DataType) -> pa.DataType:
    both = first, second
    if first == second or pa.null() in both:
        return second if first == pa.null() else first
    if all(map(pa.types.is_list, both)):
        return pa.list_(_common_type(first.value_type, second.value_type))
    if all(map(pa.types.is_struct, both)):
        return pa.struct(common_fields(fields_of(first), fields_of(second)))
    if all(dtype in (pa.int64(), pa.float64()) or pa.types.is_decimal(dtype) for dtype in both):
        widest = max(both, key=lambda dtype: getattr(dtype, "precision", 0))
        return pa.float64() if pa.float64() in both else widest
    return pa.string()


def _type_of(values: Iterable[Any]) -> pa.DataType:
    """Return the one type that holds all these values."""
    types, elements, fields = set(), [], dict[str, list[Any]]()
    kinds = {str: pa.string(), bool: pa.bool_(), type(None): pa.null()}
    for value in values:
        if isinstance(value, list):
            types.add(pa.list_(pa.null()))
            elements += value
        elif isinstance(value, dict):
            types.add(pa.struct([]))
            for name, inner in value.items():
                fields.setdefault(name, []).append(inner)
        else:
            types.add(_number_type(value) if isinstance(value, _Number) else kinds[type(value)])
    if elements:
        types.add(pa.list_(_type_of(elements)))
    if fields:
        types.add(pa.struct([(_valid(name), _type_of(inner)) for name, inner in fields.items()]))
    return reduce(_common_type, types, pa.null())


def _number_type(text: str) -> pa.DataType:
    digits = text.lstrip("-")
    if not digits.isdecimal() or len(digits) > MAX_DECIMAL_DIGITS:
        return pa.float64()
    if -(2**63) <= int(text) < 2**63:
        return pa.int64()
    return pa.decimal128(max(_LONG_DIGITS, len(digits)), 0)


def _converted(value: Any, dtype: pa.DataType) -> Any:
    if value is None or (isinstance(value, bool) and dtype == pa.bool_()):
        return value
    if pa.types.is_float64(dtype):
        return float(value)
    if pa.types.is_string(dtype):
        return _valid(value if isinstance(value, str) else _as_json(value))
    if isinstance(value, list):
        element = dtype.value_type
        return [_converted(inner, element) for inner in value]
    if isinstance(value, dict):
        return {field.name: _converted(value.get(field.name), field.type) for field in dtype}
    return int(value)


def _as_json(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_json, value))}]"
    if isinstance(value, dict):
        return f"{{{','.join(f'{_as_json(k)}:{_as_json(v)}' for k, v in value.items())}}}"
    return value if isinstance(value, _Number) else json.dumps(value, ensure_ascii=False)


def _valid(text: str) -> str:
    """Replace half of a surrogate pair, as in an emoji that was cut, with a question mark."""
    return text.encode("utf-8", "replace").decode()
