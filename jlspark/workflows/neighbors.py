"""The job `neighbors`: the nearest stored rows to each query, or to each other."""

from __future__ import annotations

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as pa

from jlspark.core.errors import InputError, valid_seed
from jlspark.engines.local.writer import write_file
from jlspark.models.base import Model
from jlspark.search.join.passes import Joined
from jlspark.search.neighbors import SearchSettings
from jlspark.workflows.job.outputs import PendingOutput, published, publishing
from jlspark.workflows.job.run import Job, JobResult, running
from jlspark.workflows.job.settings import documented, resolve_options
from jlspark.workflows.searching import Search


@documented
def neighbors(
    stored: Any, queries: Any = None, *, output: str | PathLike[str] | None = None, **options: Any
) -> Any:
    """Find the nearest stored rows to each query, or to each other.

    This does all that the command `jlspark neighbors` does.

    Parameters
    ----------
    stored : path, table name, Spark DataFrame, array or in-memory table
        Plain vectors, reduced rows or codes. Rows in memory with no id are named by position.
    queries : the same kinds, optional
        Vectors like the original ones. With none, the stored rows are joined to themselves, and
        each is left out of its own list.
    output : path, optional
        A Parquet folder to publish the pairs in, whole or not at all.
    features : str or list of str
        Another name for `input_col` or `input_cols`: the queries' columns.
    **options
        The command's flags, with underscores.

    Returns
    -------
    pyarrow.Table, Spark DataFrame or JobResult
        A row for each pair: the ids of the query and of the neighbour, `rank` and `distance`. It
        is a DataFrame, cached on disk, if either input is one. The metadata of `distance` has the
        key "jlspark", with any measured recall as JSON. With `output`, the pairs are there, and
        that is in the result's `record["searched"]`.

    Examples
    --------
    >>> neighbors([[0, 0], [3, 4], [3, 5]], k=1).to_pylist()[0]
    {'query_row': 0, 'neighbor_row': 1, 'rank': 1, 'distance': 5.0}
    """
    given = resolve_options(
        "neighbors", {"codes": stored, "input": queries, "output": output, **options}
    )
    return _run(given | {"self": given["self"] or given["input"] is None})


def find_neighbors(
    stored: Any, queries: Any, output: Any, **options: Any
) -> JobResult[Model | None]:
    """Find the nearest stored rows to each query, or to each other."""
    given = resolve_options(
        "neighbors", {"codes": stored, "input": queries, "output": output, **options}
    )
    if given["self"] and queries is not None and output is None:
        given |= {"input": None, "output": queries}
    if given["output"] is None or (given["input"] is None and not given["self"]):
        raise InputError(
            f"neighbors needs a value for {'input' if given['output'] else 'output'!r}. Give "
            "STORED, QUERIES and OUTPUT, or STORED and OUTPUT with --self."
        )
    result: JobResult[Model | None] = _run(given)
    return result


def _run(options: dict[str, Any]) -> Any:
    if options["self"] and options["input"] is not None:
        raise InputError(
            "--self joins the stored rows to themselves. Leave it out, or the queries."
        )
    if options["k"] is None and options["max_distance"] is None:
        options["k"] = SearchSettings.k
    options["input"] = options["codes"] if options["self"] else options["input"]
    with running("neighbors", **options) as job, ExitStack() as stack:
        _check(job)
        work = Search.open(job)
        if job.settings.output is None:
            return work.returned(work.run(stack))
        with publishing(job, work.inputs.rows, writes_files=True) as pending:
            count = _write(work.run(stack), pending)
        return published(job, work.inputs.rows, work.inputs.model, work.summary(count))


def _check(job: Job) -> None:
    options, settings = job.options, job.settings
    job.parse(SearchSettings).depth(options["rerank"] is not None)
    valid_seed(options["seed"])
    if options["recall"] == 0:
        raise InputError("A recall of 0 asks for no neighbours. Give a share such as 0.95.")
    if options["self"] and options["query_id_cols"]:
        raise InputError(
            "In a self-join, --id-cols names the queries too. Leave out --query-id-cols."
        )
    if settings.partition_by and settings.output_table is None:
        raise InputError("Only a table of pairs can be partitioned. Add --output-table.")
    needs_output = settings.output_table or settings.model_output
    if settings.output is None and (needs_output or settings.on_bad_rows == "quarantine"):
        raise InputError("output_table, model_output and a quarantine need a folder. Give output=.")


def _write(pairs: Joined | Iterator[pa.Table], pending: PendingOutput) -> int | None:
    """Write the pairs, and return their count if it is known."""
    if isinstance(pairs, Joined):
        with pending.writing() as to:
            return pairs.shuffle.write(pairs.tabulate, pairs.schema, to)
    count = 0
    for number, rows in enumerate(pairs):
        with tempfile.TemporaryDirectory(prefix="jlspark-") as scratch:
            write_file(Path(scratch, "file"), list(rows.schema), [rows])
            (pending.folder / f"part-{number:05}-{uuid.uuid4()}.parquet").upload(
                Path(scratch, "file")
            )
        count += len(rows)
    return count
