"""JSON through Spark's own reader, for the options that infer times and decimals."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import SparkSession

from jlspark.core.errors import InputError
from jlspark.engines.arrow.columns import quoted
from jlspark.readers.files import InputPath
from jlspark.readers.options import Input, ReadOptions
from jlspark.readers.text.json_lines import parser_for, read_json
from jlspark.readers.text.spark_scan import open_text

_TYPING_OPTIONS = ("infertimestamp", "prefersdecimal")
_TIME_FORMATS = ("timestampformat", "dateformat")


def is_needed(options: ReadOptions) -> bool:
    return any(options.options.get(key, "").lower() == "true" for key in _TYPING_OPTIONS)


def read(spark: SparkSession, source: InputPath, options: ReadOptions) -> Input:
    """Read the rows with Spark's reader, after jlspark's own has surveyed the files.

    The survey refuses an array with more after its end, which Spark would silently drop. It also
    picks the features, and gives the columns' order: Spark sorts them by name, which would put x10
    before x2.
    """
    untimed = {key: value for key, value in options.options.items() if key not in _TIME_FORMATS}
    text = open_text(spark, source, replace(options, options=untimed))
    surveyed, parser = read_json(text), parser_for(text)
    if parser.is_vectors:  # there is nothing else to give a type
        return surveyed
    if other := next((head for head in text.heads if head.encoding != "utf-8"), None):
        raise InputError(
            f"inferTimestamp and prefersDecimal need UTF-8, but {other.file} is in "
            f"{other.encoding}. Convert it, for example with iconv, or leave those options out."
        )
    # Whatever the user asked of Spark's reader, it must see every row and keep it.
    reader = spark.read.options(**options.options).options(
        multiLine=parser.is_array, mode="PERMISSIVE", samplingRatio=1.0, dropFieldIfAllNull=False
    )
    frame = reader.json(source.pattern)
    places = {name: place for place, name in enumerate(surveyed.frame.schema.names)}
    names = sorted(frame.columns, key=lambda name: places.get(name, len(places)))
    return Input(frame.select(*map(quoted, names)), surveyed.features, "json", notes=surveyed.notes)
