"""Hearing what went wrong in a Spark job, through its traces."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from jlspark.core.errors import BadRowError, InputError
from jlspark.core.outages import is_outage

_OURS = re.compile(r"jlspark\.core\.errors\.(Input|BadRow)Error: (.+)")
_WRONG_PYTHON = re.compile(
    r"No module named '(?:numpy|scipy|pyarrow|pandas|pyspark)[^']*'"
    r"|(?:PyArrow|Pandas) >= [\d.]+ must be installed"
    r"|Python in worker has different version[^\n]*?driver:? [\d.]*\d"
    r'|Cannot run program "[^"]*python[^"]*"'
)
_BAD_FILE = re.compile(
    r"(?:error while reading file|Parquet column cannot be converted in file|"
    r"Could not read footer for file:?|Exception:(?= \S+ is not a Parquet file)) (\S+?)\.?\s"
)
_DENIED = re.compile(r"AccessDenied|ExpiredToken|InvalidAccessKeyId|Permission denied")


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn a failure that the user can mend, buried in Spark's traces, into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        text = str(error)
        if found := _OURS.search(text):
            raise (InputError if found[1] == "Input" else BadRowError)(found[2]) from None
        if found := _WRONG_PYTHON.search(text):
            raise InputError(
                f"Spark's workers run a Python that cannot run jlspark ({found[0]}). Before the "
                "session starts, set PYSPARK_PYTHON to a Python of the driver's version that has "
                f"numpy, scipy, pyarrow and pandas; on one machine, that is {sys.executable}."
            ) from None
        if (found := _BAD_FILE.search(text)) and not ("OutOfMemory" in text or is_outage(text)):
            if denied := _DENIED.search(text):
                raise InputError(
                    f"Cannot read {found[1]}: its store said {denied[0]}. Check the executors' "
                    "credentials, and what they allow."
                ) from None
            raise InputError(
                f"Cannot read {found[1]}. The file is damaged or gone, or its columns differ in "
                "type from the others'. Replace or remove it."
            ) from None
        raise
