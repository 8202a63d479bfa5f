"""The second primitive: map each batch's matrix to a new column, and carry the others through."""

from __future__ import annotations

import base64
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Observation
from pyspark.sql import functions as F
from pyspark.sql import types as T

from jlspark.batches import vectors
from jlspark.batches.rows import BATCH_BYTES, Counts, partition_id
from jlspark.batches.vectors import Reason
from jlspark.core.blocks import stack
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix
from jlspark.core.model import Json, Layout, Model, RowMap
from jlspark.spark.columns import Features
from jlspark.spark.table import Table, open_table

M = TypeVar("M", bound=Model)

# For the kinds of model that give each row one value, rather than an array.
_PLAIN_TYPES = {"kmeans": T.IntegerType(), "regression": T.DoubleType()}


@dataclass(frozen=True)
class Output:
    """A new column: how it is computed from the first input, and how it is stored."""

    name: str
    compute: RowMap
    width: int
    kind: T.DataType
    encode: Callable[[Array], pa.Array] = vectors.encode_array
    metadata: Json | None = None


@dataclass(frozen=True)
class Written:
    counts: Counts
    #: Sampled rows before and after `compute`, if any were asked for and found.
    sample: tuple[Matrix, Array] | None


def transform(
    df: DataFrame,
    features_col: Features,
    model: Model,
    *,
    output_col: str = "reduced",
    on_bad_rows: str = "error",
) -> DataFrame:
    """`df` with a fitted model's result in a new column. Nothing runs until that is used."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a fitted jlspark model, not {type(model).__name__}.")
    table = open_table(df, features_col, on_bad_rows=on_bad_rows, width=model.input_dim, lazy=True)
    return map_rows(table, output_of(model, table, output_col))


def output_of(model: Model, table: Table, name: str, compute: RowMap | None = None) -> Output:
    """A model's result as a column. An array is of floats if the input is, and else of doubles."""
    compute = compute or model.row_map()
    if model.kind == "compact":
        return Output(name, compute, model.output_dim, T.BinaryType(), _encode_bytes)
    if model.kind in _PLAIN_TYPES:
        return Output(name, compute, 1, _PLAIN_TYPES[model.kind])
    element = T.FloatType() if table.selections[0].single else T.DoubleType()
    return Output(name, compute, model.output_dim, T.ArrayType(element, False))


def with_layout(model: M, table: Table) -> M:
    """The model with the names of its scalar columns, by which `jlspark transform` finds them."""
    source, names = table.selections[0], table.frame.columns
    if source.form != "scalars":
        return model
    return replace(model, layout=Layout(tuple(names[at] for at in source.positions)))


def map_rows(table: Table, output: Output, *, keep_input: bool = True) -> DataFrame:
    """The good rows with the new column. Nothing runs until the result is used."""
    return _mapped(table, output, carried_columns(table, output.name, keep_input), None)


def map_alone(table: Table, output: Output) -> DataFrame:
    """`map_rows` with no column but the new one."""
    return _mapped(table, output, [], None)


def write_rows(
    table: Table,
    output: Output,
    write: Callable[[DataFrame], None],
    *,
    keep_input: bool,
    sample_rate: float = 0.0,
) -> Written:
    """Hand the mapped rows to `write`, and count and sample them in that same pass."""
    noted = _mapped(table, output, carried_columns(table, output.name, keep_input), sample_rate)
    names = noted.columns[:-1]
    noted = noted.toDF(*(f"c{i}" for i in range(len(names))), "note")
    seen = Observation()
    joined = F.concat_ws(" ", F.collect_list("note"))  # Spark 3.5 cannot hand back an array
    noted = noted.observe(seen, joined.alias("notes"), F.count(F.lit(1)).alias("rows"))
    with table.running():
        write(noted.where("note IS NULL").drop("note").toDF(*names))
    observed = _metrics(seen)
    notes = [pickle.loads(base64.b64decode(note)) for note in observed["notes"].split()]
    notes.sort(key=lambda note: note[0])
    counts = sum((note[1] for note in notes), Counts())
    if observed["rows"] - len(notes) != counts.good:
        raise RuntimeError(f"Wrote {observed['rows'] - len(notes)} of {counts.good} good rows.")
    pieces = [piece for note in notes for piece in note[2]]
    before, after = ([piece[side] for piece in pieces] for side in (0, 1))
    return Written(counts, (stack(before), stack(after)) if pieces else None)


def bad_rows(table: Table, reason_column: str) -> DataFrame:
    """The rows that a skipping table passes over, with every column and the reason."""
    decoder, fields = table.decoder, table.frame.schema.fields
    names = [reason.name.lower() for reason in Reason]

    def keep_bad(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for piece in decoder.sort(batches, Counts()):
            bad = pa.array(piece.reasons > 0)
            reasons = pa.array(names).take(pa.array(piece.reasons[piece.reasons > 0]))
            yield _by_position([*(column.filter(bad) for column in piece.carried), reasons])

    added = [T.StructField(reason_column, T.StringType())]
    return _run(table, list(range(len(fields))), keep_bad, added, nullable=True)


def carried_columns(table: Table, name: str, keep_input: bool) -> list[int]:
    """The positions of the columns that go through beside a new one called `name`."""
    dropped = {table.unreadable, *(() if keep_input else table.selections[0].positions)}
    columns = table.frame.columns
    carried = [at for at in range(len(columns)) if at not in dropped]
    if not name or any(columns[at].lower() == name.lower() for at in carried):
        raise InputError(
            f"The output column needs a name that the input does not use, and {name!r} is "
            "taken or empty. Choose another with --output-col (outputCol in Python)."
        )
    return carried


def _mapped(
    table: Table, output: Output, carried: list[int], sample_rate: float | None
) -> DataFrame:
    """With a `sample_rate`, a last column is null except in one extra row a partition."""
    decoder, compute, encode = table.decoder, output.compute, output.encode
    most_rows = max(1, BATCH_BYTES // (4 * output.width))

    def apply(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        counts, sample, columns = Counts(), [], []
        draws = np.random.Generator(np.random.Philox(partition_id()))
        for piece in decoder.sort(batches, counts, most_rows):
            rows, columns = piece.matrices[0], piece.carried
            if piece.reasons.any():
                columns = [column.filter(pa.array(piece.reasons == 0)) for column in columns]
            result = compute(rows)
            columns = [*columns, encode(result)]
            if sample_rate is not None:
                columns.append(pa.nulls(len(result), pa.string()))
                if (chosen := draws.random(len(result)) < sample_rate).any():
                    sample.append((rows[chosen], result[chosen]))
            if len(result):
                yield _by_position(columns)
        if sample_rate is not None and columns:
            text = base64.b64encode(pickle.dumps((partition_id(), counts, sample)))
            note = pa.array([text], pa.string())
            yield _by_position([*(pa.nulls(1, column.type) for column in columns[:-1]), note])

    added = [T.StructField(output.name, output.kind, metadata=output.metadata)]
    added += [] if sample_rate is None else [T.StructField("note", T.StringType())]
    return _run(table, carried, apply, added, nullable=sample_rate is not None)


def _run(
    table: Table,
    carried: list[int],
    function: Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]],
    added: list[T.StructField],
    nullable: bool,
) -> DataFrame:
    """Columns cross under their positions, so dotted and repeated names come back unharmed."""
    every = table.frame.schema.fields
    fields = [every[at] for at in carried] + added
    schema = T.StructType(
        [
            T.StructField(f"c{i}", field.dataType, nullable or field.nullable, field.metadata)
            for i, field in enumerate(fields)
        ]
    )
    return table.map_batches(carried, function, schema).toDF(*(field.name for field in fields))


def _metrics(seen: Any) -> Any:
    """`seen.get`, which in Spark 4 copies a sample byte by byte, for a third of a short job."""
    with suppress(Exception):
        return dict(seen._jo.getAsJava())
    return seen.get


def _encode_bytes(codes: Array) -> pa.Array:
    offsets = np.arange(len(codes) + 1, dtype=np.int32) * codes.shape[1]
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(np.ravel(codes))]
    return pa.Array.from_buffers(pa.binary(), len(codes), buffers)


def _by_position(columns: list[pa.Array]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(columns, [f"c{i}" for i in range(len(columns))])
