"""The original vectors of the stored rows, found by a shuffle on their ids."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby
from typing import Any, cast

import numpy as np
import pyarrow as pa

from jlspark.core import batches
from jlspark.core.hashing import hash_columns
from jlspark.core.sampling import Sampler
from jlspark.core.table import Batch, Message, RowMap, Table
from jlspark.search.join.sides import DerivedTable
from jlspark.search.neighbors import TableWithIds
from jlspark.search.reranking import OriginalsCheck, Reranker, cast_like, id_keys

#: A task holds the ids of about so many stored rows, and streams the originals past them.
_TASK_ROWS = 2**19
#: A sender gathers about so many values at a time.
_GATHERED_VALUES = 2**22


@contextmanager
def matched(stored: TableWithIds, n_rows: int, reranker: Reranker) -> Iterator[Table]:
    """Yield a table of the stored rows' original vectors, whose batches end in the stored ids."""
    originals, positions = reranker.originals, reranker.id_positions
    _, *ids = Sampler(1).draw(stored.table, stored.ids, n_rows).columns
    types = [ids[position].type for position in positions]
    count = max(stored.table.cores, -(-n_rows // _TASK_ROWS))
    size = max(1, _GATHERED_VALUES // int(originals.table.nonzeros or originals.table.width))

    def tasks_of(ids: Sequence[pa.Array]) -> Iterator[tuple[int, Any]]:
        keys = hash_columns(ids, np.zeros(len(ids[0]), np.uint64))
        return batches.grouped(keys % np.uint64(count))

    def send_ids(_: int, pieces: Iterator[Batch]) -> Iterator[Message]:
        for _rows, *ids in pieces:
            for task, some in tasks_of([ids[position] for position in positions]):
                yield Message(task, (False, batches.take(ids, some)))

    def send_originals(_: int, pieces: Iterator[Batch]) -> Iterator[Message]:
        for rows, *ids in batches.resized(pieces, size):
            ids = list(map(cast_like, ids, types))
            for task, some in tasks_of(ids):
                yield Message(task, (True, batches.take((rows, *ids), some)), is_late=True)

    both = originals.table.shuffle(send_originals, count, originals.ids)
    both = both.union(stored.table.shuffle(send_ids, count, stored.ids))
    match = partial(_match, positions, reranker.exact.zero_test, reranker.check)
    with both.cached():
        yield cast(Table, DerivedTable(originals.table, both, match))


def _match(
    positions: Sequence[int],
    zero_test: RowMap | None,
    check: OriginalsCheck,
    _: int,
    sent: Iterator[Any],
) -> Iterator[Batch]:
    """Yield the original row and the ids of each stored row that a task was sent."""
    groups = groupby(sent, lambda message: message[0])
    are_originals, first = next(groups)
    if are_originals:  # and no stored row
        return
    ids = batches.concatenate(*(batch for _, batch in first))
    keys, rows_of = [ids[position] for position in positions], dict[Any, list[int]]()
    for row, key in enumerate(id_keys(keys)):
        rows_of.setdefault(key, []).append(row)
    matches = np.zeros(len(keys[0]), np.int64)
    for _is_original, (rows, *columns) in next(groups, (True, ()))[1]:
        found = [
            (at, row) for at, key in enumerate(id_keys(columns)) for row in rows_of.get(key, ())
        ]
        at, stored = np.array(found, np.int64).reshape(-1, 2).T
        np.add.at(matches, stored, 1)
        zeros = zero_test(rows)[at] if zero_test else np.zeros(len(at), bool)
        check.allow_zeros(zeros, batches.take(keys, stored))
        if not zeros.all():
            yield rows[at[~zeros]], *batches.take(ids, stored[~zeros])
    check.require_one_each(matches, keys)
