"""The second primitive: map each batch's matrix to new columns, and carry the others through."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T

from jlspark.batches.source import by_position
from jlspark.batches.table import mapped
from jlspark.core.counts import Counts
from jlspark.core.table import Output
from jlspark.spark import udf
from jlspark.spark.rows import PartitionMap, Rows
from jlspark.spark.schema import field_of


def map_rows(table: Rows, outputs: Sequence[Output], carried: list[int] | None = None) -> DataFrame:
    """The good rows with the new columns, beside all others or `carried`. It runs when used."""
    decoder = table.found.decoder
    if carried is None:
        carried = table.found.carried([output.name for output in outputs], keep_input=True)
        if table.lazy and len(outputs) == 1 and udf.is_offered(table.frame):
            return udf.with_column(table, outputs[0])

    def apply(number: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        every = map(by_position, mapped(decoder, outputs, number, batches, Counts()))
        return (batch for batch in every if batch.num_rows)

    return with_columns(table, carried, apply, fields_of(table, outputs))


def fields_of(table: Rows, outputs: Sequence[Output]) -> list[T.StructField]:
    return [field_of(output, table.found.decoder.inputs[0].single) for output in outputs]


def with_columns(
    table: Rows,
    carried: list[int],
    function: PartitionMap,
    added: list[T.StructField],
    nullable: bool = False,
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
