"""CSV, TSV and their kin.

Lines are split here rather than by Spark's CSV reader, which cannot skip a title, takes column
names from one file only, and stops noticing ragged rows when a query prunes columns.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from jlspark.core.errors import InputError, byte_size
from jlspark.io.readers import decimals, totals
from jlspark.io.readers.cells import PADDING, Tally, count_forms, kind_of_cells
from jlspark.io.readers.columns import (
    Features,
    Kind,
    choose_features,
    holds_vectors,
    label_names,
    listed,
    refuse_repeats,
)
from jlspark.io.readers.files import no_files
from jlspark.io.readers.heads import Head
from jlspark.io.readers.layout import Layout, sniff
from jlspark.io.readers.lines import BLANK, TextFiles, union
from jlspark.io.readers.options import UNREADABLE, Fitted, Input, ReadOptions

# A file that cannot be split at line ends is held whole by one task.
_WHOLE_FILE_BYTES = 64 << 20
_NOT_APPLIED = ("mode", "nanvalue", "emptyvalue", "dateformat", "timestampformat", "locale")
_SOUND = "status IS NULL OR status = 'total'"

Files = Sequence[tuple[Head, Layout]]


def read_delimited(text: TextFiles, format: str, fitted: Fitted | None) -> Input:
    """Read every file by its own header, and type the columns from all of their cells."""
    options = text.options
    files = _layouts(text)
    layout = files[0][1]
    refuse_repeats([*layout.names, *text.partition_names, UNREADABLE], text.source.text)
    rows, tallies, statuses = _survey(text, files)

    kinds = _kinds(tallies, layout, options, fitted)
    kinds |= dict.fromkeys(text.partition_names, Kind.PARTITION)
    features, picked = choose_features(kinds, options, fitted)
    numeric = [*(() if isinstance(features, str) else features), *label_names(kinds, options)]
    scalars = {name: tallies[name] for name in numeric if name in tallies}
    mark = options.decimal or decimals.decimal_mark(scalars, layout.dialect.delimiter)
    if mark == "," and isinstance(features, str):
        raise InputError("Vectors in text cells must use decimal points. Leave out --decimal.")

    notes = [*text.notes, *_notes(layout, mark, statuses, options.options), *picked]
    notes += _gaps(scalars, mark)
    frame = _typed(rows, tallies, features, set(scalars), mark, text.partition_slots)
    bad, is_total = F.col("unreadable"), F.col("status").eqNullSafe("total")
    numbers = [f"c{at}" for at, name in enumerate(tallies) if name in scalars]
    if (count := statuses["total"]) and numbers:
        if totals.add_up(frame, is_total, numbers):
            bad |= is_total
            notes.append(f"{count:,} row(s) of totals add up the others, and so are bad rows.")
        else:
            notes.append(f"{count:,} row(s) labelled as totals do not add up, so stay as data.")
    frame = frame.withColumn("line", F.when(bad, F.col("line"))).drop("status", "unreadable")
    frame = frame.toDF(*layout.names, *text.partition_names, UNREADABLE)
    return Input(frame, features, format, notes=tuple(notes))


def _kinds(
    tallies: Mapping[str, Tally], layout: Layout, options: ReadOptions, fitted: Fitted | None
) -> dict[str, Kind]:
    kinds = {name: kind_of_cells(tally) for name, tally in tallies.items()}
    if no_rows := not any(tallies.values()):  # Then the names are all there is to go by.
        kinds = dict.fromkeys(kinds, Kind.NUMBER)
    if layout.has_header and kinds.get("_c0") is Kind.NUMBER:  # pandas writes its index so.
        kinds["_c0"] = Kind.CODE
    if options.input_cols or options.decimal or (fitted and fitted.columns):
        return kinds
    for name, tally in tallies.items():
        # Where vectors are expected, 1,2,3 and 100 200 300 are lists, and not grouped digits.
        lists = tally["decorated"] + tally["grouped ."] + tally["spaced"]
        if holds_vectors(name, options) and (no_rows or 2 * lists > tally.total()):
            kinds[name] = Kind.VECTOR
    return kinds


def _layouts(text: TextFiles) -> Files:
    files: list[tuple[Head, Layout]] = []
    for head in text.heads:
        known = files[0][1] if files and files[0][1].fits(head) else None
        layout = known or sniff(head, text.options)
        if layout is None:
            continue
        files.append((head, layout))
        odd = {n.lower() for n in layout.names} ^ {n.lower() for n in files[0][1].names}
        if odd:
            raise InputError(
                f"{files[0][0].file} and {head.file} have different columns: only one has "
                f"{listed(sorted(odd))}. Give them the same header, or read them separately."
            )
    if not files:
        raise no_files(text.source)
    return files


def _survey(text: TextFiles, files: Files) -> tuple[DataFrame, dict[str, Tally], Counter[str]]:
    """The rows and their tallies: by lines, in parallel, unless that proves to misread them."""
    names = files[0][1].names
    preamble = [raw for _, layout in files for raw in layout.preamble if raw.strip()]
    multiline = text.options.options.get("multiline", "").lower()
    whole = multiline == "true" or any("\n" in raw or "\r" in raw for raw in preamble)
    rows = _rows(text, files, whole)
    tallies, statuses = count_forms(rows, len(names))
    if statuses["garbled"]:
        text.require_encoding()
    # Lines carry no numbers, so headers are told by their text, which a row might share.
    lookalikes = statuses["preamble"] > len(preamble)
    if not whole and (lookalikes or (statuses["open"] and multiline != "false")):
        largest = max(head.file.size() for head, _ in files)
        if largest > _WHOLE_FILE_BYTES:
            cause, other = "a quote that runs past the end of its line", ""
            if lookalikes:
                cause = "a row that repeats its header or title"
            else:
                other = ", or --option multiLine=false to treat such lines as bad rows"
            raise InputError(
                f"{text.source.text} has {cause}, so it cannot be read in parallel. Give --option "
                f"multiLine=true to read each file ({byte_size(largest)}) in one task{other}."
            )
        rows = _rows(text, files, whole=True)
        tallies, statuses = count_forms(rows, len(names))
    return rows, dict(zip(names, tallies, strict=True)), statuses


def _rows(text: TextFiles, files: Files, whole: bool) -> DataFrame:
    """Columns `line`, `status`, `cells` and the partition slots.

    A sound row has cells, and a status of null, or of "total" if it is labelled as one.
    """
    groups = defaultdict(list)
    for head, layout in files:
        groups[layout.dialect, layout.names, len(layout.preamble)].append((head, layout))
    return union(_group_rows(text, group, files[0][1].names, whole) for group in groups.values())


def _group_rows(text: TextFiles, files: Files, names: Sequence[str], whole: bool) -> DataFrame:
    layout, slots, settings = files[0][1], text.partition_slots, text.options.options
    dialect, width = layout.dialect, len(names)
    line, cells, garbled = F.col("line"), F.col("cells"), F.col("garbled")
    frame = text.lines([head for head, _ in files], whole=whole)
    if whole:
        records = F.posexplode(dialect.records(line)).alias("position", "line")
        frame = frame.select(records, "garbled", *slots)
        in_preamble = F.col("position") < len(layout.preamble)
        garbled = garbled & line.contains("\ufffd")
    else:
        in_preamble = line.isin(sorted({raw for _, each in files for raw in each.preamble}))
    # A generator keeps the optimiser from splitting the line again for each use of its cells.
    frame = frame.withColumn("cells", F.explode(F.array(dialect.cells(line))))

    def all_blank(some: Column) -> Column:
        return ~F.exists(some, lambda cell: ~cell.rlike(BLANK))

    spare = F.slice(cells, F.lit(width + 1), F.size(cells))
    ragged = (F.size(cells) < width) | ((F.size(cells) > width) & ~all_blank(spare))
    status = (
        F.when(line.rlike(BLANK), "blank")
        .when(in_preamble, "preamble")
        .when(
            line.startswith(settings["comment"]) if settings.get("comment") else F.lit(False),
            "blank",
        )
        .when(all_blank(cells), "empty")
        .when(garbled, "garbled")
        .when(dialect.is_open(line), "open")
        .when(ragged, "ragged")
        .when(totals.is_labelled(cells), "total")
    )
    position = {name.lower(): at for at, name in enumerate(layout.names)}
    order = [position[name.lower()] for name in names]
    ordered = F.slice(cells, 1, width)
    if order != sorted(order):
        ordered = F.expr(f"array({', '.join(f'cells[{at}]' for at in order)})")
    if "nullvalue" in settings:
        ordered = F.transform(ordered, lambda cell: F.when(cell != settings["nullvalue"], cell))
    sound = F.when(F.expr(_SOUND), ordered).alias("cells")
    return frame.withColumn("status", status).select("line", "status", sound, *slots)


def _typed(
    rows: DataFrame,
    tallies: dict[str, Tally],
    features: Features,
    scalars: set[str],
    mark: str,
    slots: list[str],
) -> DataFrame:
    """A column for each cell, the partition slots, `line`, `status` and `unreadable`."""
    columns, to_respell, unclean = [], [], []
    for at, (name, tally) in enumerate(tallies.items()):
        cell = f"cells[{at}]"
        to_type = None if name == features else decimals.lossless_type(tally, mark)
        if name in scalars and to_type is None:
            if decimals.strays(tally, mark):
                unclean.append(cell)
            else:
                to_type = "double"
        if (to_type or name in scalars) and not decimals.is_ready(tally, mark):
            to_respell.append(cell)
            cell = f"numbers[{len(to_respell) - 1}]"
        columns.append(f"try_cast({cell} AS {to_type})" if to_type else f"nullif({cell}, '')")

    def array(cells: list[str]) -> Column:
        return F.expr(f"array({', '.join(cells)})")

    status = F.col("status")
    rows = rows.where(status.isNull() | ~status.isin("blank", "empty", "preamble"))
    unreadable = ~F.expr(_SOUND)
    if unclean:
        unreadable |= F.exists(array(unclean), lambda cell: decimals.misleads(cell, mark))
    rows = rows.withColumn("unreadable", unreadable)
    if to_respell:
        numbers = F.transform(array(to_respell), lambda cell: decimals.respelled(cell, mark))
        rows = rows.withColumn("numbers", F.explode(F.array(numbers)))
    named = (f"{sql} AS c{at}" for at, sql in enumerate(columns))
    return rows.selectExpr(*named, *slots, "line", "status", "unreadable")


def _gaps(scalars: Mapping[str, Tally], mark: str) -> list[str]:
    """Which columns make rows bad. A bad row's own message can only name the row."""
    counts = {name: t["blank"] + decimals.strays(t, mark) for name, t in scalars.items()}
    names = [name for name, count in counts.items() if count]
    if not names:
        return []
    return [
        f"{sum(counts.values()):,} cell(s) in {listed(names)} are empty or no plain number, which "
        "makes their rows bad. Mend them, or leave a column out with --exclude-cols."
    ]


def _notes(
    layout: Layout, mark: str, statuses: Counter[str], settings: Mapping[str, str]
) -> list[str]:
    notes = []
    if layout.dialect.delimiter not in (",", "\t"):
        notes.append(f"Columns are separated by {layout.dialect.delimiter!r}.")
    if mark == ",":
        notes.append("Numbers have decimal commas.")
    titles = layout.preamble[:-1] if layout.has_header else layout.preamble
    if any(raw.strip(PADDING) for raw in titles):
        notes.append(f"Skipped {len(titles)} line(s) above the table. Change with --skip-rows.")
    if not layout.has_header:
        notes.append(
            "Read with no header (see --header), so the columns are _c0, _c1 and so on. "
            "If one is an id or a label, name it in --exclude-cols. "
            "Pass over a title with --skip-rows."
        )
    if statuses["empty"]:
        notes.append(f"Skipped {statuses['empty']:,} row(s) in which every cell is empty.")
    if ignored := [key for key in settings if key in _NOT_APPLIED]:
        notes.append(f"--option {', '.join(ignored)} has no effect on delimited text.")
    return notes
