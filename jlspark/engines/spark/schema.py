"""Converting Spark's schemas to Arrow's, and the SQL that selects an input as one column.

Expressions name columns by position (c0, c1, ...), and only a nested field's quoted name enters.
"""

from __future__ import annotations

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type, to_arrow_type

from jlspark.core.table import Output
from jlspark.engines.arrow.columns import TYPE_NAME, FieldPath, Selection, quoted
from jlspark.engines.arrow.types import has_ml_fields

#: A placeholder for a type that only Spark can hold.
_OPAQUE = pa.large_binary()
_ATOMIC = (T.NumericType, T.BooleanType, T.BinaryType, T.StringType, T.DateType, T.NullType)
_SCALAR_FORMS = {"bytes": T.BinaryType(), "int": T.IntegerType(), "double": T.DoubleType()}


def arrow_schema(schema: T.StructType) -> pa.Schema:
    """Return the Arrow types that Spark would send, but with every part nullable."""
    return pa.schema(
        pa.field(f.name, arrow_type(f.dataType), metadata={TYPE_NAME: f.dataType.simpleString()})
        for f in schema
    )


def arrow_type(dtype: T.DataType) -> pa.DataType:
    if isinstance(dtype, T.UserDefinedType):
        return arrow_type(dtype.sqlType())
    if isinstance(dtype, T.ArrayType):
        return pa.list_(pa.field("element", arrow_type(dtype.elementType)))
    if isinstance(dtype, T.StructType):
        return pa.struct([(field.name, arrow_type(field.dataType)) for field in dtype.fields])
    if isinstance(dtype, T.MapType) and dtype.keyType != T.NullType():
        return pa.map_(arrow_type(dtype.keyType), arrow_type(dtype.valueType))
    if isinstance(dtype, T.TimestampType | T.TimestampNTZType):
        return pa.timestamp("us", "UTC" if isinstance(dtype, T.TimestampType) else None)
    return to_arrow_type(dtype) if isinstance(dtype, _ATOMIC) else _OPAQUE


def spark_field(field: pa.Field) -> T.StructField:
    return T.StructField(field.name, from_arrow_type(field.type, prefer_timestamp_ntz=True))


def is_ml_vector(dtype: T.DataType) -> bool:
    return isinstance(dtype, T.UserDefinedType) and has_ml_fields(arrow_type(dtype))


def with_positional_names(frame: DataFrame) -> DataFrame:
    return frame.toDF(*(f"c{i}" for i in range(len(frame.columns))))


def field_at(schema: T.StructType, path: FieldPath) -> tuple[T.StructField, str]:
    """Return a field, and the SQL that selects it after `with_positional_names`."""
    field, sql = schema.fields[path[0]], f"c{path[0]}"
    for at in path[1:]:
        assert isinstance(field.dataType, T.StructType)
        field = field.dataType.fields[at]
        sql += f".{quoted(field.name)}"
    return field, sql


def sql_of(schema: T.StructType, selection: Selection) -> str:
    cells = [field_at(schema, path)[1] for path in selection.paths]
    if selection.form == "scalars":
        dtype = "FLOAT" if selection.info.is_float32 else "DOUBLE"
        return f"array({', '.join(f'try_cast({cell} AS {dtype})' for cell in cells)})"
    return f"CAST({cells[0]} AS ARRAY<DOUBLE>)" if selection.needs_cast else cells[0]


def input_column(schema: T.StructType, selection: Selection) -> Column:
    """Select an input after `with_positional_names`, with an ML vector as a plain struct."""
    column = F.expr(sql_of(schema, selection))
    is_vector = is_ml_vector(field_at(schema, selection.paths[0])[0].dataType)
    return F.unwrap_udt(column) if is_vector else column


def field_of(output: Output, is_float32: bool) -> T.StructField:
    if output.form == "vector":
        from pyspark.ml.linalg import VectorUDT  # slow to import, and executors never need it

        # VectorAssembler and the trees read a vector's size from this metadata.
        size = {"ml_attr": {"num_attrs": output.width}}
        return T.StructField(output.name, VectorUDT(), metadata=size)
    array = T.ArrayType(T.FloatType() if is_float32 else T.DoubleType(), False)
    return T.StructField(output.name, _SCALAR_FORMS.get(output.form, array))
