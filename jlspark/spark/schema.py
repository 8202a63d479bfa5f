"""Between Spark's schemas and Arrow's, and the Spark SQL that presents an input as one column.

Expressions name columns by position (c0, c1, ...), and only a nested field's quoted name enters.
"""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_type

from jlspark.batches.columns import TYPE_NAME, Path, Selection, has_ml_fields, quoted
from jlspark.core.table import Output

#: Stands for a type that only Spark can hold.
OPAQUE = pa.large_binary()
_PLAIN = (
    T.NumericType,
    T.BooleanType,
    T.BinaryType,
    T.StringType,
    T.DateType,
    T.NullType,
)
_FORMS = {"bytes": T.BinaryType(), "int": T.IntegerType(), "double": T.DoubleType()}


def outline(schema: T.StructType) -> pa.Schema:
    """The types that Spark would send, but with every part free to be null."""
    return pa.schema(
        pa.field(f.name, _arrow_type(f.dataType), metadata={TYPE_NAME: f.dataType.simpleString()})
        for f in schema
    )


def _arrow_type(kind: T.DataType) -> pa.DataType:
    if isinstance(kind, T.UserDefinedType):
        return _arrow_type(kind.sqlType())
    if isinstance(kind, T.ArrayType):
        return pa.list_(pa.field("element", _arrow_type(kind.elementType)))
    if isinstance(kind, T.StructType):
        return pa.struct([(field.name, _arrow_type(field.dataType)) for field in kind.fields])
    if isinstance(kind, T.MapType) and kind.keyType != T.NullType():
        return pa.map_(_arrow_type(kind.keyType), _arrow_type(kind.valueType))
    if isinstance(kind, T.TimestampType | T.TimestampNTZType):
        return pa.timestamp("us", "UTC" if isinstance(kind, T.TimestampType) else None)
    return to_arrow_type(kind) if isinstance(kind, _PLAIN) else OPAQUE


def is_ml_vector(kind: T.DataType) -> bool:
    return isinstance(kind, T.UserDefinedType) and has_ml_fields(_arrow_type(kind))


def numbered(frame: DataFrame) -> DataFrame:
    return frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))


def field_at(schema: T.StructType, path: Path) -> tuple[T.StructField, str]:
    """The field, and the SQL for it in a `numbered` frame."""
    field, sql = schema.fields[path[0]], f"c{path[0]}"
    for at in path[1:]:
        assert isinstance(field.dataType, T.StructType)
        field = field.dataType.fields[at]
        sql += f".{quoted(field.name)}"
    return field, sql


def sql_of(schema: T.StructType, selection: Selection) -> str:
    cells = [field_at(schema, path)[1] for path in selection.paths]
    if selection.form == "scalars":
        kind = "FLOAT" if selection.single else "DOUBLE"
        return f"array({', '.join(f'try_cast({cell} AS {kind})' for cell in cells)})"
    return f"CAST({cells[0]} AS ARRAY<DOUBLE>)" if selection.needs_cast else cells[0]


def input_column(schema: T.StructType, selection: Selection) -> Column:
    """The input in a `numbered` frame, with an ML vector as its bare fields."""
    column = F.expr(sql_of(schema, selection))
    is_vector = is_ml_vector(field_at(schema, selection.paths[0])[0].dataType)
    return F.unwrap_udt(column) if is_vector else column


def field_of(output: Output, single: bool) -> T.StructField:
    if output.form == "vector":
        from pyspark.ml.linalg import VectorUDT  # slow to import, and executors never need it

        # VectorAssembler and the trees read a vector's size from this metadata.
        size = {"ml_attr": {"num_attrs": output.width}}
        return T.StructField(output.name, VectorUDT(), metadata=size)
    array = T.ArrayType(T.FloatType() if single else T.DoubleType(), False)
    return T.StructField(output.name, _FORMS.get(output.form, array))
