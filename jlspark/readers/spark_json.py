"""JSON through Spark's own reader, for the options that infer times and decimals."""

from __future__ import annotations

import json
import re
from contextlib import suppress

from pyspark.sql import SparkSession

from jlspark.engines.arrow.columns import quoted
from jlspark.readers.files import InputPath
from jlspark.readers.native import input_of, partition_names
from jlspark.readers.options import Input, ReadOptions
from jlspark.readers.text.json_lines import parser_for
from jlspark.readers.text.spark_scan import open_text

_TYPING_OPTIONS = ("infertimestamp", "prefersdecimal")
#: A string, and the colon after it if it is a key.
_STRING = re.compile(r'("(?:[^"\\\n]|\\.)*")(\s*:)?')


def is_needed(options: ReadOptions) -> bool:
    return any(options.options.get(key, "").lower() == "true" for key in _TYPING_OPTIONS)


def read(spark: SparkSession, source: InputPath, options: ReadOptions) -> Input:
    """Read lines of objects, or an array of them, with the columns in the first file's order."""
    text, reader = open_text(spark, source, options), spark.read.options(**options.options)
    if parser_for(text).is_array:  # left lenient, Spark would take a broken array for one bad row
        reader = reader.options(multiLine=True, mode="FAILFAST")
    frame = reader.json(source.pattern)
    partitions = partition_names(frame, source, options)
    # Spark sorts the columns by name, which would put the feature x10 before x2.
    places = _key_places(text.heads[0].text)
    names = sorted(frame.columns, key=lambda name: places.get(name, len(places)))
    return input_of(frame.select(*map(quoted, names)), "json", options, partitions)


def _key_places(text: str) -> dict[str, int]:
    """Number the keys in the order in which they first appear."""
    places: dict[str, int] = {}
    for string, colon in _STRING.findall(text):
        with suppress(ValueError):  # an escape that only a lenient reader takes
            if colon:
                places.setdefault(json.loads(string), len(places))
    return places
