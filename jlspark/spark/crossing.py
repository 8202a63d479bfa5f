"""`mapInArrow` for columns of any type, and for wide rows under settings that are not ours."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from jlspark.spark.executors import self_contained
from jlspark.spark.schema import is_ml_vector
from jlspark.spark.session import is_connect, setting

BatchMap = Callable[[Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]]
#: What Spark 4 bounds a batch by.
_SPACED_BYTES = 2**26


def map_in_arrow(
    frame: DataFrame, function: BatchMap, schema: T.StructType, *, lazy: bool
) -> DataFrame:
    """Column names on both sides must be plain and distinct.

    `lazy` says that the user will run the result, so that no setting can be lowered for it.
    """
    sent, returned = _disguised_fields(frame.schema), _disguised_fields(schema)
    frame = frame if sent == frame.schema else _cast(frame, sent)
    if lazy and frame.sparkSession.version.startswith("3."):
        frame, function = _spaced(frame), partial(_without_spacers, function)
    if lazy and is_connect(frame.sparkSession) and frame.isStreaming:
        function = self_contained(function)
    mapped = frame.mapInArrow(function, returned)  # type: ignore[arg-type, unused-ignore]
    return mapped if returned == schema else _cast(mapped, schema)


def _cast(frame: DataFrame, schema: T.StructType) -> DataFrame:
    def cell(field: T.StructField) -> Column:
        column, kind = F.col(field.name), field.dataType
        if not _is_always_empty(kind):
            return column.cast(kind)
        empty = F.array() if isinstance(kind, T.ArrayType) else F.create_map()
        return F.when(column.isNotNull(), empty) if field.nullable else empty

    return frame.select(*(cell(f).alias(f.name, metadata=f.metadata) for f in schema))


def _is_always_empty(kind: T.DataType) -> bool:
    """The types of `array()` and `map()`, which Arrow refuses and to which nothing casts."""
    return kind in (T.ArrayType(T.NullType(), False), T.MapType(T.NullType(), T.NullType(), False))


def _disguised(kind: T.DataType) -> T.DataType:
    """A type that pyspark can send through Arrow, to which `kind` casts and back without loss."""
    if isinstance(kind, T.YearMonthIntervalType):
        return T.IntegerType()
    if kind.typeName() == "interval":  # CalendarIntervalType, which pyspark 3.5 lacks
        return T.StringType()
    if _is_always_empty(kind):
        flag = T.BooleanType()
        return T.ArrayType(flag) if isinstance(kind, T.ArrayType) else T.MapType(flag, flag)
    if isinstance(kind, T.ArrayType):
        return T.ArrayType(_disguised(kind.elementType), kind.containsNull)
    if isinstance(kind, T.MapType):
        key, value = _disguised(kind.keyType), _disguised(kind.valueType)
        return T.MapType(key, value, kind.valueContainsNull)
    return _disguised_fields(kind) if isinstance(kind, T.StructType) else kind


def _disguised_fields(struct: T.StructType) -> T.StructType:
    distinct = len(set(struct.names)) == len(struct.names)
    return T.StructType(
        [
            T.StructField(
                f.name if distinct else f"f{i}", _disguised(f.dataType), f.nullable, f.metadata
            )
            for i, f in enumerate(struct.fields)
        ]
    )


def _spaced(frame: DataFrame) -> DataFrame:
    """Follow each row with null rows in proportion to its size, and mark it in a last column.

    Spark 3.5 cuts a batch at a count of rows, so the spacers turn that into a bound on bytes.
    """
    most = int(setting(frame.sparkSession, "spark.sql.execution.arrow.maxRecordsPerBatch") or 10**4)
    # A spacer takes a slot in every column, so it must stand for several times that much.
    bytes_a_slot = max(_SPACED_BYTES // most if most > 0 else 2**31, 32 * len(frame.columns))
    sizes = [size for field in frame.schema if (size := _bytes(field)) is not None]
    known = (F.greatest(size, F.lit(0)) for size in sizes)  # a null has size -1 or null
    total = F.aggregate(F.array(F.lit(0), *known), F.lit(0.0), lambda a, b: a + b)
    spacers = F.array_repeat(F.lit(None), (total / bytes_a_slot).cast("int"))
    row = F.struct("*", F.lit(True).alias("real"))
    return frame.select(F.inline(F.concat(F.array(row), spacers)))


def _bytes(field: T.StructField) -> Column | None:
    """About the size of a cell, for the types that can be large."""
    cell, kind = F.col(field.name), field.dataType
    if is_ml_vector(kind):
        return 8.0 * F.size(F.unwrap_udt(cell).getField("values"))
    if isinstance(kind, T.ArrayType):
        return 8.0 * F.size(cell)
    return F.octet_length(cell) if isinstance(kind, T.StringType | T.BinaryType) else None


def _without_spacers(
    function: BatchMap, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    def real_rows(batch: pa.RecordBatch) -> pa.RecordBatch:
        *columns, real = batch.columns
        rows = pa.RecordBatch.from_arrays(columns, batch.schema.names[:-1])
        return rows.filter(real) if real.null_count else rows

    return function(rows for rows in map(real_rows, batches) if rows.num_rows)
