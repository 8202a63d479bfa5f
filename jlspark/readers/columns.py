"""Choosing the columns that hold the features, for every front end and every kind of model.

- `choose_features` follows the flags, then the model, and then the table's own types and names.
- `in_fitted_order` is for Python's exact lists of names, such as `features=` and `inputCols`.
"""

from __future__ import annotations

import fnmatch
import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from enum import Enum
from typing import Any

import pyarrow as pa

from jlspark.core.errors import InputError
from jlspark.core.reporter import LOG
from jlspark.core.table import Features, InputLayout, Table
from jlspark.engines.arrow import vectors
from jlspark.engines.arrow.columns import IS_TIME, ColumnNames, find, folded, listed, unquoted
from jlspark.engines.arrow.types import has_ml_fields, is_number
from jlspark.readers.options import ReadOptions

#: So many rows show whether a column of text or of integer lists holds embeddings.
SAMPLE_ROWS = 100
#: The largest value in an embedding of bytes. Masks and category codes stay below this range,
#: and token ids go beyond it.
_LARGEST_BYTE = range(16, 256)
#: The narrowest embeddings. Two numbers are more often a location, and a few small whole numbers
#: a date or a telephone number.
_LEAST_WIDTH, _LEAST_BYTES = 3, 8
_ID_WORDS = {"id", "ids", "uid", "uuid", "guid", "label", "labels"}
_ID_ENDINGS = {"key", "idx", "target", "class", "timestamp", "date", "code", "pk"}
_ID_NAMES = re.compile(
    r"index|level 0|index level \d+|unnamed \d+|(row|line|record|serial) ?(num|number|no|index)?"
    r"|(user|item|row|customer|product|movie|doc|sample|order|session|record|patient|q)id"
    r"|name|no|nr|ts|day|datetime|time|(created|updated) at|category|outcome|fold|split"
    r"|zip|zipcode|postcode|sku"
)
_TWO_NUMBERS = re.compile(r"[0-9.][\s,;]+[-+.0-9]")
FirstCells = Callable[[list[str]], Iterable[Sequence[Any]]]


class ColumnKind(Enum):
    """What a column holds, in the words of the note that says why it was left out."""

    NUMBER = "numbers"
    VECTOR = "vectors"
    CODE = "id or label"
    PARTITION = "partition column"
    TIME = "a time"
    EMPTY = "empty"
    TEXT = "not numeric"
    OTHER = "neither numbers nor text"


_SCALAR = (ColumnKind.NUMBER, ColumnKind.CODE, ColumnKind.PARTITION, ColumnKind.TIME)


def kinds_of(
    schema: pa.Schema, partitions: Collection[str], options: ReadOptions
) -> dict[str, ColumnKind]:
    """Classify each column, and each field inside a struct that is asked for by name."""
    kinds = {f.name: ColumnKind.PARTITION if f.name in partitions else _kind(f) for f in schema}
    for name in json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", []):
        if isinstance(name, str) and kinds.get(name) is ColumnKind.NUMBER:
            kinds[name] = ColumnKind.CODE
    for name in requested_names(options):
        if "." in name and name not in kinds:
            with suppress(InputError):
                kinds[name] = _kind(find(schema, name)[1][-1])
    return kinds


def requested_names(options: ReadOptions) -> list[str]:
    """List every column that the options or the model name."""
    names = [options.input_col, *options.input_cols, options.label_col, options.weight_col]
    names += [options.fitted.vector_column, *(options.fitted.columns or ())]
    return [name for name in names if name]


def choose_features(
    kinds: Mapping[str, ColumnKind],
    options: ReadOptions,
    width_of: Callable[[str], int] = lambda _: 0,
    first_cells: FirstCells = lambda _: (),
) -> tuple[Features, list[str]]:
    """Return the feature column or columns among `kinds`, and notes on any automatic choice.

    The callbacks read rows, and are used only where the names leave the choice open. `width_of`
    gives the width of a column of vectors, or 0 if they are not of floats. `first_cells` gives the
    first `SAMPLE_ROWS` cells of each of some columns.
    """
    if not options.picks_features:
        return (), []
    names, labels, fitted = ColumnNames(kinds), label_names(kinds, options), options.fitted
    if options.input_col is not None:
        return _one_column(names.spelled(options.input_col, "--input-col names"), kinds), []
    excluded = {*_matching(options.exclude_cols, names, "--exclude-cols"), *labels}
    matched = [n for n in _matching(options.input_cols, names, "--input-cols") if n not in excluded]
    if fitted.columns:
        chosen = fitted_columns(names, fitted)
        if excluded & set(chosen) or (options.input_cols and set(matched) != set(chosen)):
            raise InputError(
                f"The model was fitted on the columns {listed(fitted.columns)}, but "
                "--input-cols and --exclude-cols pick others. Leave those flags out."
            )
        return _scalar_columns(chosen, kinds), []
    if options.input_cols:
        if not matched:
            raise InputError("--exclude-cols leaves none of --input-cols. Change one of them.")
        if len(matched) == 1:
            return _one_column(matched[0], kinds), []
        return _scalar_columns(matched, kinds), _notes_on_ids(matched, kinds, options.input_cols)
    remaining = {name: kind for name, kind in kinds.items() if name not in excluded}
    if (name := default_vector_column(remaining, fitted)) is not None:
        return _one_column(name, kinds), []
    return _by_content(remaining, width_of, first_cells)


def fitted_columns(names: ColumnNames, fitted: InputLayout) -> list[str]:
    """List the model's columns in the model's order, as the table spells them."""
    return [names.spelled(name, "the model was fitted on") for name in fitted.columns or ()]


def default_vector_column(columns: Iterable[str], fitted: InputLayout) -> str | None:
    """Return the model's vector column, or else `features`, if the table has either."""
    names = ColumnNames(columns)
    candidates = (fitted.vector_column, "features")
    return next((names.spelled(name) for name in candidates if name and name in names), None)


def in_fitted_order(features: Features, fitted: Sequence[str] | None) -> Features:
    """Put the columns that a caller listed into the order in which the model needs them.

    The fitted names may come in any order and letter case. Other names go by position, with a
    warning if that moves a fitted name.
    """
    if not fitted or isinstance(features, str | None):
        return features
    given = ColumnNames(map(unquoted, features))
    positions = [given.position(name) if name in given else None for name in fitted]
    if len(set(positions) - {None}) == len(positions) == len(features):
        return [features[at] for at in positions if at is not None]
    if any(at not in (None, due) for due, at in enumerate(positions)):
        LOG.warn(
            f"The model was fitted on the columns {listed(fitted)}, but was given "
            f"{listed(features)}, which are taken by position. Check their order."
        )
    return features


def label_names(columns: Collection[str], options: ReadOptions) -> list[str]:
    """List the columns of any label and any weight, as the input spells them."""
    by_flag = {"--label-col": options.label_col, "--weight-col": options.weight_col}
    named = ((flag, name) for flag, name in by_flag.items() if name is not None)
    return [ColumnNames(columns).spelled(name, f"{flag} names") for flag, name in named]


def float_width(schema: pa.Schema, open_table: Callable[[str], Table], name: str) -> int:
    """Return the width of a column of vectors, or 0 for one that may be of ids, by its type."""
    with suppress(InputError):
        dtype = find(schema, name)[1][-1].type
        if not pa.types.is_list(dtype) or pa.types.is_floating(dtype.value_type):
            return open_table(name).width
    return 0


def holds_bytes(cells: Sequence[str]) -> bool:
    """Whether lists of whole numbers, as text, look like an embedding of bytes."""
    lists = [re.findall("[0-9]+", cell) for cell in cells]
    largest = max((float(value) for values in lists for value in values), default=0)
    return largest in _LARGEST_BYTE and _usual_width(list(map(len, lists))) >= _LEAST_BYTES


def is_id_like(name: str) -> bool:
    """Whether `name` is that of an id or a label rather than of a measurement."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if not words:
        return name.strip() == "#"
    if words[0] in _ID_WORDS or words[-1] in _ID_WORDS or words[-1] in _ID_ENDINGS:
        return True
    return bool(_ID_NAMES.fullmatch(" ".join(words)))


def refuse_repeats(names: Iterable[str], where: str) -> None:
    """Refuse names that Spark could not tell apart."""
    repeats = [name for name, count in Counter(map(str.lower, names)).items() if count > 1]
    if repeats:
        raise InputError(f"{where} has more than one column named {listed(repeats)}. Rename one.")


def refuse_choice(options: ReadOptions, format: str) -> None:
    """Refuse column flags for a format whose features are always one column, named `features`."""
    if options.input_cols or options.exclude_cols or not holds_vectors("features", options):
        raise InputError(
            f"{format} has one feature column, which is used whole. "
            "Leave out --input-col, --input-cols and --exclude-cols."
        )


def holds_vectors(name: str, options: ReadOptions) -> bool:
    """Whether `name` is the column in which vectors are looked for first."""
    return folded(name) == folded(options.input_col or "features")


def _kind(field: pa.Field) -> ColumnKind:
    if pa.types.is_list(field.type):
        return ColumnKind.VECTOR if is_number(field.type.value_type) else ColumnKind.OTHER
    if has_ml_fields(field.type):
        return ColumnKind.VECTOR
    if pa.types.is_null(field.type):
        return ColumnKind.EMPTY
    if field.type in (pa.string(), pa.bool_()):
        return ColumnKind.TEXT
    if not is_number(field.type):
        return ColumnKind.OTHER
    return ColumnKind.TIME if IS_TIME in (field.metadata or {}) else ColumnKind.NUMBER


def _by_content(
    kinds: Mapping[str, ColumnKind], width_of: Callable[[str], int], first_cells: FirstCells
) -> tuple[Features, list[str]]:
    """Pick the one embedding that is wider than the numeric columns together, or else those."""
    # Beside an x, y is a coordinate. Alone, it is what a regression predicts.
    y_is_label = "x" not in map(folded, kinds)
    by_kind = defaultdict(list)
    for name, kind in kinds.items():
        is_label = is_id_like(name) or (y_is_label and folded(name) == "y")
        by_kind[ColumnKind.CODE if kind is ColumnKind.NUMBER and is_label else kind].append(name)
    numbers, lists = by_kind.pop(ColumnKind.NUMBER, []), by_kind.get(ColumnKind.VECTOR, [])
    embeddings = lists
    if numbers or len(lists) > 1:
        embeddings = [name for name in lists if width_of(name) > len(numbers)]
    candidates = [n for n in (*lists, *by_kind.get(ColumnKind.TEXT, [])) if not is_id_like(n)]
    if candidates and not embeddings:  # Integer lists and text must show it by their values.
        widths = zip(candidates, map(_embedding_width, first_cells(candidates)), strict=False)
        embeddings = [name for name, width in widths if width > len(numbers)]
    if len(embeddings) > 1:
        raise InputError(
            f"The input has no 'features' column, and several columns of vectors: "
            f"{listed(embeddings)}. Name one with --input-col (features= in Python)."
        )
    if embeddings:
        name = embeddings[0]
        advice = f" For {listed(numbers)} instead, give --input-cols." if numbers else ""
        return name, [f"There is no 'features' column, so {name!r} is used.{advice}"]
    left_out = "; ".join(f"{listed(names)} ({kind.value})" for kind, names in by_kind.items())
    if not numbers:
        raise InputError(
            f"The input has no 'features' column and no numeric columns to use. It has "
            f"{left_out or 'no other columns'}. Name a vector column with --input-col, or "
            "numeric columns with --input-cols (features= in Python)."
        )
    notes = [f"Using {len(numbers):,} numeric column(s) as the features: {listed(numbers)}."]
    if left_out:
        notes.append(
            f"Left out of the features: {left_out}. Choose with --input-col, --input-cols "
            "or --exclude-cols (features= in Python)."
        )
    return tuple(numbers), notes


def _embedding_width(cells: Sequence[Any]) -> int:
    """Return the width of embeddings in these lists or strings, or 0 if they hold none."""
    texts = [" ".join(map(str, c)) if isinstance(c, list) else str(c) for c in cells if c]
    if not any(map(_TWO_NUMBERS.search, texts)):  # far quicker, for a table of many such columns
        return 0
    width = _usual_width(vectors.lengths(pa.array(texts, pa.string())).tolist())
    text = " ".join(texts)
    # A single negative number, such as -100, is the padding among token ids.
    is_real = "." in text or len(set(re.findall("-[0-9]+", text))) > 1
    return width if width >= _LEAST_WIDTH and (is_real or holds_bytes(texts)) else 0


def _usual_width(widths: list[int]) -> int:
    """Return the width that more than half of the cells have, or 0."""
    return next((width for width, n in Counter(widths).items() if 2 * n > len(widths)), 0)


def _one_column(name: str, kinds: Mapping[str, ColumnKind]) -> Features:
    if kinds[name] is ColumnKind.OTHER:
        raise InputError(
            f"The column {name!r} holds neither vectors nor numbers. Name another with --input-col."
        )
    return (name,) if kinds[name] in _SCALAR else name


def _scalar_columns(names: Sequence[str], kinds: Mapping[str, ColumnKind]) -> tuple[str, ...]:
    unusable = [name for name in names if kinds[name] in (ColumnKind.VECTOR, ColumnKind.OTHER)]
    if unusable:
        raise InputError(
            f"Each feature column must hold one number per row, unlike {listed(unusable)}. "
            "Leave it out with --exclude-cols, or name one vector column with --input-col."
        )
    return tuple(names)


def _notes_on_ids(
    names: Sequence[str], kinds: Mapping[str, ColumnKind], patterns: Collection[str]
) -> list[str]:
    """Warn if a wildcard, and not its own name, made a feature of what looks like an id."""
    spelled_out = ColumnNames(patterns)
    suspects = [
        name
        for name in names
        if name not in spelled_out
        and (is_id_like(name) or kinds[name] in (ColumnKind.CODE, ColumnKind.PARTITION))
    ]
    if not suspects:
        return []
    return [
        f"--input-cols makes features of what look like ids or labels: {listed(suspects)}. "
        "Leave them out with --exclude-cols."
    ]


def _matching(patterns: Iterable[str], names: ColumnNames, flag: str) -> list[str]:
    """List the columns that `patterns` pick, in the patterns' order and then the input's."""
    picked: list[str] = []
    for pattern in patterns:
        candidates = () if pattern in names else names.names
        matches = [n for n in candidates if fnmatch.fnmatchcase(folded(n), folded(pattern))]
        picked += matches or [names.spelled(pattern, f"{flag} names")]
    return list(dict.fromkeys(picked))
