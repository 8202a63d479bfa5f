"""ORC files for the local engine. What pyarrow would read otherwise is left to Spark."""

from __future__ import annotations

import datetime
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa

from jlspark.core.errors import NeedsSparkError
from jlspark.engines.arrow import checksums
from jlspark.engines.arrow.failures import explaining_read_errors
from jlspark.engines.arrow.logical_types import fields_within
from jlspark.engines.arrow.source import ArrowSource, cheapest_column

#: Spark and Hive write the days before this one in the Julian calendar.
_GREGORIAN = datetime.date(1582, 10, 15)
#: Names a column's type in Spark. Some of its times and intervals are stored as plain integers.
_SPARK_TYPE = b"spark.sql.catalyst.type"


class OrcFiles(ArrowSource):
    """A piece is a stripe."""

    def __init__(
        self, paths: list[str], keys: list[pa.Field], values: Sequence[Mapping[str, Any]]
    ) -> None:
        """`keys` are the partition columns, and `values` each file's values of them."""
        with _opened(paths[0], spark_may_read=True) as file:
            own = file.schema
        super().__init__(pa.schema([*own, *keys]))
        if len({name.lower() for name in self.schema.names}) < len(self.schema):
            raise NeedsSparkError(f"two columns of {paths[0]} or of its folders have one name")
        nested = {field.name.partition(".")[0] for field in own if field.type.num_fields}
        if dotted := next((n for n in own.names if "." in n and n.split(".")[0] in nested), None):
            raise NeedsSparkError(f"pyarrow could take the column {dotted!r} for a nested field")
        if timed := next(filter(_has_times, own), None):
            raise NeedsSparkError(f"the ORC column {timed.name!r} holds times or intervals")
        self.partition_names = [key.name for key in keys]
        self._own_columns, self._values = len(own), dict(zip(paths, values, strict=True))
        self._pieces, self.piece_rows, self.piece_bytes = [], [], []
        for path in paths:
            with _opened(path, spark_may_read=True) as file:
                checksums.verify(path, [(0, size := os.path.getsize(path))])
                if not file.schema.equals(own):
                    raise NeedsSparkError(f"{paths[0]} and {path} differ in their columns or types")
                for number in range(file.nstripes):
                    self._pieces.append((path, number))
                    self.piece_rows.append(_count_rows(path, file, number))
                    self.piece_bytes.append(size // file.nstripes)

    def stored_batches(self, pieces: Sequence[int], positions: Sequence[int]) -> Iterator[Any]:
        own = [at for at in positions if at < self._own_columns]
        keys = [self.schema.field(at) for at in positions[len(own) :]]
        for path, stripes in groupby((self._pieces[at] for at in pieces), itemgetter(0)):
            with _opened(path) as file:
                for _, number in stripes:
                    rows = pa.Table.from_batches([file.read_stripe(number, own or [0])])
                    rows = rows if own else rows.select([])
                    for key in keys:
                        value = pa.scalar(self._values[path][key.name], key.type)
                        rows = rows.append_column(key, pa.repeat(value, len(rows)))
                    yield rows


def _has_times(column: pa.Field) -> bool:
    """Whether it holds any time but a plain date. ORC's depend on two time zones."""
    return column.type != pa.date32() and any(
        pa.types.is_temporal(field.type)
        or (field.metadata or {}).get(_SPARK_TYPE, b"").startswith((b"time", b"interval"))
        for field in fields_within(column)
    )


def _count_rows(path: str, file: Any, stripe: int) -> int:
    """Count by the stripe's dates, if it has any, and so check their calendar too."""
    import pyarrow.compute as pc

    dates = [at for at, dtype in enumerate(file.schema.types) if dtype == pa.date32()]
    rows = file.read_stripe(stripe, dates or [cheapest_column(file.schema)])
    if dates and any(pc.any(pc.less(days, _GREGORIAN)).as_py() for days in rows.columns):
        raise NeedsSparkError(f"{path} holds dates before 1582, which may be in another calendar")
    return len(rows)


@contextmanager
def _opened(path: str, *, spark_may_read: bool = False) -> Iterator[Any]:
    try:
        from pyarrow import orc
    except ImportError:
        raise NeedsSparkError("this pyarrow was built without ORC") from None
    with explaining_read_errors(path, spark_may_read=spark_may_read), pa.OSFile(path) as file:
        yield orc.ORCFile(file)
