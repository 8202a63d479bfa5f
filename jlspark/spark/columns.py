"""Which columns can be features, and the Spark SQL that presents each as one vector column.

Expressions name columns by position (c0, c1, ...), so users' names never enter a query.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from pyspark.sql import types as T

from jlspark.batches.rows import Vectors
from jlspark.batches.vectors import Reason
from jlspark.core.errors import InputError, suggestion

#: One vector column by name, or several scalar columns.
Features = str | Sequence[str]

_ML_FIELDS = ["type", "size", "indices", "values"]


@dataclass(frozen=True)
class Selection:
    """Features as found in a schema."""

    label: str
    positions: tuple[int, ...]
    #: "array", "ml" (a vector type), "struct" (its bare fields), "text" or "scalars".
    form: str
    sql: str
    #: Whether the values are float32, which results then keep.
    single: bool = False
    quoted_name: str = ""

    def vectors(self, width: int, nonzeros: float | None) -> Vectors:
        name = self.quoted_name
        finders = {Reason.NULL: f"{name} IS NULL"} if name else {}
        if self.form == "array":
            finders[Reason.NULL_VALUE] = f"exists({name}, x -> x IS NULL)"
            finders[Reason.NOT_FINITE] = f"exists({name}, x -> isnan(x) OR abs(x) > 1e140)"
            finders[Reason.WRONG_LENGTH] = f"size({name}) != {width}"
        return Vectors(self.label, width, nonzeros, finders)


def position(schema: T.StructType, name: str) -> int:
    """Where a column is: by its exact name, or else in any letter case, as Spark would."""
    names = schema.names
    found = [i for i, n in enumerate(names) if n == name]
    found = found or [i for i, n in enumerate(names) if n.lower() == name.lower()]
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are named {name!r}. Rename all but one.")
    if not found:
        more = f" and {len(names) - 12:,} more" if len(names) > 12 else ""
        raise InputError(
            f"The input has no column {name!r}.{suggestion(name, names)} "
            f"Name one of its columns: {', '.join(names[:12])}{more}."
        )
    return found[0]


def select(schema: T.StructType, features: Features) -> Selection:
    if not isinstance(features, str):
        return _scalars(schema, features)
    at = position(schema, features)
    name, kind = schema.names[at], schema.fields[at].dataType
    label, sql, single = f"column {name!r}", f"c{at}", False
    if isinstance(kind, T.ArrayType) and _is_number(kind.elementType):
        form, single = "array", isinstance(kind.elementType, T.FloatType)
        if isinstance(kind.elementType, T.DecimalType | T.BooleanType):
            sql = f"CAST({sql} AS ARRAY<DOUBLE>)"
    elif is_ml_vector(kind):
        form = "ml"
    elif has_ml_fields(kind):
        form = "struct"
    elif isinstance(kind, T.StringType):
        form = "text"
    else:
        raise InputError(
            f"The {label} is of type {kind.simpleString()}, but features must be an array of "
            "numbers or an ML vector. Name another column, or give several numeric columns with "
            "--input-cols (inputCols in Python)."
        )
    return Selection(label, (at,), form, sql, single, quoted(name))


def _scalars(schema: T.StructType, names: Sequence[str]) -> Selection:
    if not names:
        raise InputError("The list of feature columns is empty. Name at least one.")
    exact = {name: i for i, name in enumerate(schema.names)}
    unique = len(exact) == len(schema.names)
    places = tuple(exact[n] if unique and n in exact else position(schema, n) for n in names)
    kinds = [schema.fields[at].dataType for at in places]
    for name, kind in zip(names, kinds, strict=True):
        if not (_is_number(kind) or isinstance(kind, T.StringType | T.NullType)):
            raise InputError(
                f"The column {name!r} is of type {kind.simpleString()}, not a number. Leave it "
                "out, or give it alone as the input column if it holds the vectors."
            )
    single = all(isinstance(kind, T.FloatType) for kind in kinds)
    cells = ", ".join(f"try_cast(c{at} AS {'FLOAT' if single else 'DOUBLE'})" for at in places)
    label = f"column {names[0]!r}"
    if len(names) > 1:
        label = f"the row of columns {names[0]!r} to {names[-1]!r}"
    return Selection(label, places, "scalars", f"array({cells})", single)


def quoted(name: str) -> str:
    """`name` as an identifier that Spark takes literally."""
    return "`" + name.replace("`", "``") + "`"


def is_ml_vector(kind: T.DataType) -> bool:
    return isinstance(kind, T.UserDefinedType) and has_ml_fields(kind.sqlType())


def _is_number(kind: T.DataType) -> bool:
    return isinstance(kind, T.NumericType | T.BooleanType)


def has_ml_fields(kind: T.DataType) -> bool:
    return isinstance(kind, T.StructType) and kind.names == _ML_FIELDS
