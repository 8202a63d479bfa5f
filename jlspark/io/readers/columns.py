"""Choosing the columns that hold the features."""

from __future__ import annotations

import fnmatch
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum

import pyarrow as pa

from jlspark.batches.columns import IS_TIME, find, has_ml_fields, is_number
from jlspark.core.errors import InputError, suggestion
from jlspark.io.readers.options import Fitted, ReadOptions

Features = str | tuple[str, ...]

_ID_WORDS = {"id", "ids", "uid", "uuid", "guid", "label", "labels"}
_ID_ENDINGS = {"key", "idx", "target", "class", "timestamp", "date", "code", "pk"}
_ID_NAMES = re.compile(
    r"index|level 0|index level \d+|unnamed \d+|(row|line|record|serial) ?(num|number|no|index)?"
    r"|(user|item|row|customer|product|movie|doc|sample|order|session|record|patient|q)id"
    r"|name|no|nr|ts|day|datetime|time|(created|updated) at|category|outcome|fold|split"
    r"|zip|zipcode|postcode|sku"
)


class Kind(Enum):
    """What a column holds, in the words of the note that says why it was left out."""

    NUMBER = "numbers"
    VECTOR = "vectors"
    CODE = "id or label"
    PARTITION = "partition column"
    TIME = "a time"
    EMPTY = "empty"
    TEXT = "not numeric"
    OTHER = "neither numbers nor text"


_SCALAR = (Kind.NUMBER, Kind.CODE, Kind.PARTITION, Kind.TIME)


def kind_of(field: pa.Field) -> Kind:
    """The kind of a typed column."""
    kind, is_a = field.type, pa.types
    if is_a.is_list(kind):
        return Kind.VECTOR if is_number(kind.value_type) else Kind.OTHER
    if has_ml_fields(kind):
        return Kind.VECTOR
    if is_a.is_string(kind) or is_a.is_boolean(kind):
        return Kind.TEXT
    if not is_number(kind):
        return Kind.OTHER
    return Kind.TIME if IS_TIME in (field.metadata or {}) else Kind.NUMBER


def kinds_of(
    schema: pa.Schema, partitions: Collection[str], options: ReadOptions, fitted: Fitted | None
) -> dict[str, Kind]:
    """The kind of each column, and of each field inside a struct that is asked for by name."""
    kinds = {f.name: Kind.PARTITION if f.name in partitions else kind_of(f) for f in schema}
    asked = [options.input_col, *options.input_cols, options.label_col, options.weight_col]
    asked += [fitted.vector_column, *(fitted.columns or ())] if fitted else []
    for name in asked:
        if name and "." in name and name not in kinds:
            with suppress(InputError):
                kinds[name] = kind_of(find(schema, name)[1][-1])
    return kinds


def holds_floats(field: pa.Field) -> bool:
    """Whether a column of vectors could be an embedding, which a list of ids is not."""
    return not pa.types.is_list(field.type) or pa.types.is_floating(field.type.value_type)


def is_id_like(name: str) -> bool:
    """Whether `name` is that of an id or a label rather than of a measurement."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if not words:
        return name.strip() == "#"
    if words[0] in _ID_WORDS or words[-1] in _ID_WORDS or words[-1] in _ID_ENDINGS:
        return True
    return bool(_ID_NAMES.fullmatch(" ".join(words)))


def listed(names: Sequence[str], most: int = 12) -> str:
    """Names for a message, with the middle of a long list left out."""
    shown = [repr(name) for name in names]
    if len(shown) > most:
        shown[most - 2 : -2] = [f"… {len(shown) - most} more …"]
    return ", ".join(shown)


def refuse_repeats(names: Iterable[str], where: str) -> None:
    """Refuse names that Spark could not tell apart."""
    repeats = [name for name, count in Counter(map(str.lower, names)).items() if count > 1]
    if repeats:
        raise InputError(f"{where} has more than one column named {listed(repeats)}. Rename one.")


def refuse_choice(options: ReadOptions, format: str) -> None:
    """For a format whose features are always one column, named `features`."""
    if options.input_cols or options.exclude_cols or not holds_vectors("features", options):
        raise InputError(
            f"{format} has one feature column, which is used whole. "
            "Leave out --input-col, --input-cols and --exclude-cols."
        )


def holds_vectors(name: str, options: ReadOptions) -> bool:
    """Whether `name` is the column in which vectors are looked for first."""
    return _folded(name) == _folded(options.input_col or "features")


def choose_features(
    kinds: Mapping[str, Kind],
    options: ReadOptions,
    fitted: Fitted | None,
    float_width: Callable[[str], int] = lambda _: 0,
) -> tuple[Features, list[str]]:
    """The feature column or columns among `kinds`, and notes on a choice made for the user.

    `float_width` looks up the width of a column of vectors, or 0 if they are not of floats.
    """
    if not options.picks_features:
        return (), []
    names, labels = list(kinds), label_names(kinds, options)
    if options.input_col is not None:
        name = _named([options.input_col], names, "--input-col names")[0]
        return _single(name, kinds), []
    excluded = set(_matching(options.exclude_cols, names, "--exclude-cols")) | set(labels)
    matched = [n for n in _matching(options.input_cols, names, "--input-cols") if n not in excluded]
    if fitted is not None and fitted.columns:
        chosen = _named(fitted.columns, names, "The model was fitted on")
        if excluded & set(chosen) or (options.input_cols and set(matched) != set(chosen)):
            raise InputError(
                f"The model was fitted on the columns {listed(fitted.columns)}, but "
                "--input-cols and --exclude-cols pick others. Leave those flags out."
            )
        return _scalars(chosen, kinds), []
    if options.input_cols:
        if not matched:
            raise InputError("--exclude-cols leaves none of --input-cols. Change one of them.")
        if len(matched) == 1:
            return _single(matched[0], kinds), []
        return _scalars(matched, kinds), _caught_by_pattern(matched, kinds, options.input_cols)
    if fitted is not None and fitted.vector_column in kinds.keys() - excluded:
        return _single(str(fitted.vector_column), kinds), []
    usual = [name for name in names if _folded(name) == "features" and name not in excluded]
    if usual:
        return _single("features" if "features" in usual else usual[0], kinds), []
    return _automatic({name: kinds[name] for name in names if name not in excluded}, float_width)


def label_names(names: Iterable[str], options: ReadOptions) -> list[str]:
    """The columns of any label and any weight, as the input spells them."""
    wanted = {"--label-col": options.label_col, "--weight-col": options.weight_col}
    every = list(names)
    return [_named([n], every, f"{flag} names")[0] for flag, n in wanted.items() if n is not None]


def _automatic(
    kinds: Mapping[str, Kind], float_width: Callable[[str], int]
) -> tuple[Features, list[str]]:
    # Beside an x, y is a coordinate. Alone, it is what a regression predicts.
    y_is_label = "x" not in map(_folded, kinds)
    by_kind = defaultdict(list)
    for name, kind in kinds.items():
        is_label = is_id_like(name) or (y_is_label and _folded(name) == "y")
        by_kind[Kind.CODE if kind is Kind.NUMBER and is_label else kind].append(name)
    numbers, vectors = by_kind.pop(Kind.NUMBER, []), by_kind.get(Kind.VECTOR, [])
    wider = vectors
    if numbers or len(vectors) > 1:
        wider = [name for name in vectors if float_width(name) > len(numbers)]
    if len(wider) > 1:
        raise InputError(
            f"The input has no 'features' column, and several columns of vectors: "
            f"{listed(wider)}. Name one with --input-col."
        )
    if wider:
        rest = f" For {listed(numbers)} instead, give --input-cols." if numbers else ""
        return wider[0], [f"There is no 'features' column, so {wider[0]!r} is used.{rest}"]
    left_out = "; ".join(f"{listed(names)} ({kind.value})" for kind, names in by_kind.items())
    if not numbers:
        raise InputError(
            f"The input has no 'features' column and no numeric columns to use. It has "
            f"{left_out or 'no other columns'}. Name a vector column with --input-col, or "
            "numeric columns with --input-cols."
        )
    notes = [f"Using {len(numbers):,} numeric column(s) as the features: {listed(numbers)}."]
    if left_out:
        notes.append(
            f"Left out of the features: {left_out}. Choose with --input-col, --input-cols "
            "or --exclude-cols."
        )
    return tuple(numbers), notes


def _single(name: str, kinds: Mapping[str, Kind]) -> Features:
    if kinds[name] is Kind.OTHER:
        raise InputError(
            f"The column {name!r} holds neither vectors nor numbers. Name another with --input-col."
        )
    return (name,) if kinds[name] in _SCALAR else name


def _scalars(names: Sequence[str], kinds: Mapping[str, Kind]) -> tuple[str, ...]:
    unfit = [name for name in names if kinds[name] in (Kind.VECTOR, Kind.OTHER)]
    if unfit:
        raise InputError(
            f"Each feature column must hold one number a row, unlike {listed(unfit)}. "
            "Leave it out with --exclude-cols, or name one vector column with --input-col."
        )
    return tuple(names)


def _caught_by_pattern(
    names: Sequence[str], kinds: Mapping[str, Kind], patterns: Collection[str]
) -> list[str]:
    spelled = set(map(_folded, patterns))
    suspects = [
        name
        for name in names
        if _folded(name) not in spelled
        and (is_id_like(name) or kinds[name] in (Kind.CODE, Kind.PARTITION))
    ]
    if not suspects:
        return []
    return [
        f"--input-cols makes features of what look like ids or labels: {listed(suspects)}. "
        "Leave them out with --exclude-cols."
    ]


def _folded(name: str) -> str:
    return name.strip().casefold()


def _named(wanted: Sequence[str], names: Sequence[str], asker: str) -> list[str]:
    """Each of `wanted` as the input spells it."""
    spelling = {_folded(name): name for name in names} | {name: name for name in names}
    found = [spelling.get(name, spelling.get(_folded(name))) for name in wanted]
    missing = [name for name, match in zip(wanted, found, strict=True) if match is None]
    if missing:
        raise InputError(
            f"{asker} {listed(missing)}, which the input lacks.{suggestion(missing[0], names)} "
            f"Its columns are {listed(names)}."
        )
    return [name for name in found if name is not None]


def _matching(patterns: Iterable[str], names: Sequence[str], flag: str) -> list[str]:
    """The columns that `patterns` pick, in the patterns' order and then the input's."""
    spelling = {_folded(name): name for name in names} | {name: name for name in names}
    picked: list[str] = []
    for pattern in patterns:
        exact = spelling.get(pattern, spelling.get(_folded(pattern)))
        if exact is not None:
            picked.append(exact)
            continue
        matches = [name for name in names if fnmatch.fnmatchcase(_folded(name), _folded(pattern))]
        picked += matches or _named([pattern], names, f"{flag} names")
    return list(dict.fromkeys(picked))
