"""Opening what `neighbors` searches: stored rows, their model, queries and original vectors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import pyarrow as pa

from jlspark.core.errors import InputError
from jlspark.core.table import Features, InputSpec, Role, Table
from jlspark.engines.arrow.columns import ColumnNames, find, listed, type_name
from jlspark.engines.arrow.table import BatchTable
from jlspark.engines.local.memory import MemorySource
from jlspark.engines.local.table import LocalTable
from jlspark.models.applying import OUTPUT_COL
from jlspark.models.base import Model
from jlspark.readers.data import Data
from jlspark.readers.options import ReadOptions
from jlspark.search import spaces
from jlspark.search.join.sides import ROW
from jlspark.search.metrics import HAMMING, ExactSearch, SearchSpace, valid_metric
from jlspark.search.neighbors import TableWithIds
from jlspark.search.reranking import OriginalsCheck, Reranker
from jlspark.workflows.job.inputs import JobInput, read_input, read_other_input
from jlspark.workflows.job.provenance import (
    already_reduced,
    find_provenance,
    is_same,
    require_original,
)
from jlspark.workflows.job.run import Job

D = TypeVar("D", bound=Data)


@dataclass(frozen=True)
class SearchInputs:
    model: Model | None
    #: How queries meet the stored rows, and how they meet the originals.
    space: SearchSpace
    exact: ExactSearch
    stored: TableWithIds
    #: The same object in a self-join.
    queries: TableWithIds
    reranker: Reranker | None
    #: The job's main input, which holds the queries.
    rows: JobInput

    @property
    def is_on_two_engines(self) -> bool:
        sides = [self.stored, self.queries, *([self.reranker.originals] if self.reranker else [])]
        return len({isinstance(side.table, LocalTable) for side in sides}) > 1


def open_search(job: Job, on_spark: bool = False) -> SearchInputs:
    """`on_spark` sends any table in memory to Spark's workers, where the other inputs are."""
    options = job.options
    metric = options["metric"] and valid_metric(options["metric"], HAMMING)
    model, column = find_provenance(job)
    if metric == HAMMING:
        if model or options["rerank"] is not None:
            raise InputError(
                "The hamming metric is for bits that are searched as they stand, with no model and "
                "no --rerank. For the output of a jlspark job, leave out --metric."
            )
        exact = ExactSearch(space := SearchSpace.of_vectors(HAMMING))
    else:
        space, exact = spaces.space_of(model, metric), spaces.exact_search(model, metric)
    picks = model is None and metric != HAMMING
    rows: Data
    if options["self"]:
        rows = read_input(job, carries=True, input_col=column, picks_features=picks)
    else:
        rows = _read_stored(
            job, ReadOptions(input_col=None if model else column, picks_features=picks)
        )
    rows, stored = _open_stored(job, _moved(job, rows, on_spark), model, column, space)
    width = model.input_dim if model else stored.table.width
    reranker = _open_reranker(job, model, exact, width, stored, on_spark)
    if isinstance(rows, JobInput):
        return SearchInputs(model, space, exact, stored, stored, reranker, rows)

    rows = _moved(job, _read_queries(job, model, stored.table, metric), on_spark)
    features = rows.features
    if model is None and not options["input_cols"]:
        features = _like_stored(job, _without_ids(job, features, options["query_id_cols"]), stored)
    spec = _bits(rows, options["input_col"]) if metric == HAMMING else exact.input(features)
    rows, queries = _with_ids(rows, spec, options["query_id_cols"])
    if queries.table.width != width:
        raise InputError(
            f"The queries are {queries.table.width:,} wide, but the stored rows were {width:,} "
            "wide. Give vectors like the original ones"
            + (": jlspark applies the model to them itself." if model else ".")
        )
    return SearchInputs(model, space, exact, stored, queries, reranker, rows)


def _read_stored(job: Job, reading: ReadOptions) -> Data:
    try:
        return read_other_input(job, "stored rows", job.options["codes"], reading)
    except InputError as error:  # whose flag would be for the queries
        message = str(error).replace("--input-col (features=", "--codes-col (codes_col=")
        raise error if message == str(error) else InputError(message) from None


def _without_ids(job: Job, features: Features, ids: Sequence[str]) -> Features:
    """Take any columns that were named as ids out of the numeric ones that were picked."""
    named = ColumnNames(ids)
    if isinstance(features, str) or not (both := [name for name in features if name in named]):
        return features
    job.record.note(f"Leaving {listed(both)} out of the features, to name the rows.")
    return [name for name in features if name not in named]


def _like_stored(job: Job, features: Features, stored: TableWithIds) -> Features:
    """Take numeric columns by the names of the stored ones, if they are all there."""
    theirs = stored.table.inputs[0].layout.columns
    if isinstance(features, str) or not (features and theirs):
        return features
    names = ColumnNames(features)
    if all(name in names for name in theirs):
        return theirs
    if len(features) == len(theirs):
        job.record.warn(
            f"The columns {listed(features)} are matched by position with the stored rows' "
            f"{listed(theirs)}. If that is wrong, rename them, or order them with --input-cols."
        )
    return features


def _open_stored(
    job: Job, rows: D, model: Model | None, column: str | None, space: SearchSpace
) -> tuple[D, TableWithIds]:
    is_chosen = job.options["self"] and job.options["input_cols"]
    picked = _without_ids(job, rows.features, () if is_chosen else job.options["id_cols"])
    spec = InputSpec(picked, zero_test=space.zero_test)
    if model is not None:
        role: Role = "bytes" if model.form == "bytes" else "values"
        name = rows.features if rows.source.format == "array" else column or OUTPUT_COL
        spec = replace(spec, features=name, role=role)
    elif space.metric == HAMMING:
        spec = _bits(rows, column)
    features = model.layout.columns if model else None
    rows, stored = _with_ids(rows, spec, job.options["id_cols"], features or ())
    if model is not None and stored.table.width != (width := spaces.stored_width(model)):
        raise InputError(
            f"The stored rows are from another model: {stored.table.inputs[0].label} is "
            f"{stored.table.width:,} wide, and this model's output is {width:,}. Give --model the "
            "one that wrote them, or name another column with --codes-col."
        )
    if not stored.ids:
        raise InputError(
            "The stored rows have no column to name them by, and each neighbour needs a name. "
            "Add an id column, or write them again from input that has one."
        )
    return rows, stored


def _read_queries(job: Job, model: Model | None, stored: Table, metric: str | None) -> JobInput:
    rows = read_input(job, model, carries=True, picks_features=metric != HAMMING)
    path, stored_column = job.settings.input, stored.inputs[0].layout.vector_column
    if model is not None:
        if is_same(path, job.options["codes"]) and rows.features == stored_column:
            raise already_reduced("queries", rows.features)
        require_original(job, model, path, rows.features, "queries")
    elif stored_column == OUTPUT_COL and rows.features != stored_column and metric != HAMMING:
        job.record.warn(
            f"The stored column {stored_column!r} is searched as plain vectors. If a model wrote "
            "it, name that with --model, so that the queries are reduced too."
        )
    return rows


def _bits(rows: Data, column: str | None) -> InputSpec:
    """Find packed bits: in the named column, in `features`, or in the only likely column."""
    schema = rows.schema
    found = [f.name for f in schema if pa.types.is_binary(f.type) or pa.types.is_list(f.type)]
    if column is None and "features" not in ColumnNames(schema.names) and len(found) != 1:
        raise InputError(
            f"The hamming metric needs one column of packed bits, as binary or as lists of bytes, "
            f"and there are {len(found)}. Name it: with --codes-col, or --input-col for queries."
        )
    name = column or ("features" if "features" in ColumnNames(schema.names) else found[0])
    is_binary = pa.types.is_binary(find(schema, name)[1][-1].type)
    return InputSpec(name, role="bytes" if is_binary else "values")


def _with_ids(
    rows: D, spec: InputSpec, names: Sequence[str], excluded: Sequence[str] = ()
) -> tuple[D, TableWithIds]:
    """Open a table. Rows in memory that have no ids are named by their positions."""
    table = rows.table(spec)
    ids, frame = _ids(table, names, excluded), rows.source.frame
    if ids or not isinstance(frame, MemorySource) or ROW in ColumnNames(frame.schema.names):
        return rows, TableWithIds(table, ids)
    return _with_ids(rows.with_source(frame.numbered(ROW)), spec, [ROW])


def _moved(job: Job, rows: D, on_spark: bool) -> D:
    return (
        rows.with_source(rows.source.frame, job.engine.session)
        if on_spark and rows.is_local
        else rows
    )


def _open_reranker(
    job: Job,
    model: Model | None,
    exact: ExactSearch,
    width: int,
    stored: TableWithIds,
    on_spark: bool,
) -> Reranker | None:
    if (path := job.options["rerank"]) is None:
        return None
    role, reading = "vectors to rerank by", ReadOptions(allows_missing=exact.impute is not None)
    rows = _moved(job, read_other_input(job, role, path, reading, model), on_spark)
    if model is not None:
        require_original(job, model, path, rows.features, role)
    # Rows that were set aside have no code. A shortlisted row that is bad is reported as missing.
    ids, features = stored.ids, rows.features
    spec = exact.input(features if model else _like_stored(job, features, stored))
    spec = replace(spec, zero_test=None)
    rows, named = _with_ids(replace(rows, on_bad_rows="skip"), spec, ())
    table = cast(BatchTable, named.table)
    if table.width != width:
        raise InputError(
            f"The vectors to rerank by are {table.width:,} wide, where {width:,} was expected. "
            "Give --rerank the input from which the stored rows were made."
        )
    # The stored rows may have columns that the originals lack, such as anomaly scores.
    present = {name.lower() for name in table.columns.schema.names}
    positions = [position for position, name in enumerate(ids) if name.lower() in present]
    if job.options["id_cols"] or not positions:
        positions = list(range(len(ids)))
    originals = TableWithIds(table, _ids(table, [ids[position] for position in positions]))
    check = OriginalsCheck(originals.ids, skips_zeros=job.settings.on_bad_rows != "error")
    return Reranker(originals, positions, exact, check)


def _ids(table: BatchTable, names: Sequence[str], excluded: Sequence[str] = ()) -> list[str]:
    """Return the columns in `names`, or else `id`, or else every other column of plain values."""
    schema = table.columns.schema
    fields = [schema.field(at) for at in dict.fromkeys(table.columns.named(names))]
    for field in fields:
        if not _is_plain(field):
            raise InputError(
                f"The column {field.name!r} is of type {type_name(field)}, which cannot name a "
                "row. Choose columns of plain values, such as numbers or text."
            )
    if not names:
        others = map(schema.field, table.columns.carried([], keep_input=False))
        fields = [field for field in others if _is_plain(field) and field.name not in excluded]
        fields = [field for field in fields if field.name.lower() == "id"] or fields
    return [field.name for field in fields]


def _is_plain(field: pa.Field) -> bool:
    return not (pa.types.is_nested(field.type) or pa.types.is_null(field.type))
