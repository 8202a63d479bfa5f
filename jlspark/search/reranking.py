"""Ordering a shortlist by exact distances, in a fold over the original rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.core.errors import BadRowError, InputError
from jlspark.core.matrix import Array, Matrix, slices
from jlspark.core.table import Batch
from jlspark.search import nearest
from jlspark.search.metrics import ExactSearch, SearchSpace
from jlspark.search.nearest import Candidates
from jlspark.search.neighbors import TableWithIds

#: Shortlisted rows become points so many at a time.
_CHUNK_ROWS = 1024
#: Stands for a NaN in an id, since a NaN equals nothing, not even itself.
_NAN = ("nan",)
#: Some pairs of a shortlist, by number, and their exact scores.
_Scored = list[tuple[Array, Array]]


@dataclass(frozen=True)
class OriginalsCheck:
    """Refuses original rows that cannot stand for stored ones. It is sent to executors."""

    #: Of the id columns.
    names: Sequence[str]
    #: Whether a row that is the zero vector, under cosine, is dropped or refused.
    skips_zeros: bool

    def require_one_each(self, matches: Array, ids: Sequence[pa.Array]) -> None:
        if len(wrong := np.flatnonzero(matches != 1)):
            raise InputError(
                f"The vectors to rerank by have {matches[wrong[0]] or 'no'} good rows with "
                f"{self._name(ids, wrong[0])}, where one is needed. Give the rows that were "
                "encoded, and --id-cols that tell them apart."
            )

    def allow_zeros(self, zeros: Array, ids: Sequence[pa.Array]) -> None:
        if zeros.any() and not self.skips_zeros:
            raise BadRowError(
                f"Bad row: the vector to rerank by with {self._name(ids, zeros.argmax())} is the "
                f"zero vector, and so has no cosine with any other. {BadRowError.REMEDY}"
            )

    def _name(self, ids: Sequence[pa.Array], row: int | np.integer) -> str:
        columns = zip(self.names, ids, strict=True)
        return ", ".join(f"{name} = {column[int(row)].as_py()!r}" for name, column in columns)


@dataclass(frozen=True)
class Reranker:
    #: Its table skips bad rows, which have no stored row either, but not over zero vectors.
    originals: TableWithIds
    #: Which of a stored row's id columns identify the originals.
    id_positions: Sequence[int]
    exact: ExactSearch
    check: OriginalsCheck

    def best(self, queries: Matrix, shortlist: Candidates, k: int) -> tuple[Candidates, bool]:
        """Return the best `k` of each query's shortlist, and whether a zero vector was dropped."""
        ids = [shortlist.ids[position] for position in self.id_positions]
        scores, matches = np.empty(len(shortlist.scores)), np.zeros(len(shortlist.scores), np.int64)
        for pairs, pair_scores in self._score(queries, shortlist.queries, ids):
            scores[pairs] = pair_scores
            np.add.at(matches, pairs, 1)
        self.check.require_one_each(matches, ids)
        self.check.allow_zeros(zeros := np.isnan(scores), ids)
        kept = np.flatnonzero(~zeros)
        kept_ids = nearest.take(shortlist.ids, kept)
        best = Candidates.best(k, shortlist.queries[kept], scores[kept], kept_ids)
        return best, bool(zeros.any())

    def _score(self, queries: Matrix, query_of_pair: Array, ids: Sequence[pa.Array]) -> _Scored:
        """Score a pair once for each original row with its ids. A zero vector gives NaN."""
        numbers: dict[tuple[object, ...], int] = {}
        id_of_pair = np.array([numbers.setdefault(key, len(numbers)) for key in id_keys(ids)])
        n_pairs = len(id_of_pair)
        pairs_of_id = sparse.csr_matrix((np.ones(n_pairs, bool), (id_of_pair, np.arange(n_pairs))))
        space, zero_test = self.exact.space, self.exact.zero_test
        points, types = space.query_points(queries), [column.type for column in ids]

        def score(rows: Matrix, id_numbers: Array) -> Iterator[tuple[Array, Array]]:
            zeros = zero_test(rows) if zero_test else np.zeros(rows.shape[0], bool)
            pairs = pairs_of_id[id_numbers[zeros]].indices
            yield pairs, np.full(len(pairs), np.nan)
            if not zeros.all():
                row, pairs = pairs_of_id[id_numbers[~zeros]].nonzero()
                yield pairs, exact_scores(space, points, rows[~zeros], query_of_pair[pairs], row)

        def summarise(_: int, batches: Iterator[Batch]) -> _Scored:
            scored: _Scored = []
            for rows, *columns in batches:
                keys = id_keys(list(map(cast_like, columns, types)))
                id_numbers = np.array([numbers.get(key, -1) for key in keys])
                shortlisted = np.flatnonzero(id_numbers >= 0)
                for part in slices(len(shortlisted), _CHUNK_ROWS):
                    scored += score(rows[shortlisted[part]], id_numbers[shortlisted[part]])
            return scored

        return self.originals.table.fold(summarise, list.__add__, carry=self.originals.ids)


def exact_scores(
    space: SearchSpace, points: Matrix, rows: Matrix, left: Array, right: Array
) -> Array:
    """Return the score of the query at `points[left[i]]` and the original `rows[right[i]]`."""
    stored = nearest.in_format_of(points, space.stored_points(rows))
    return nearest.pair_scores(points, stored, left, right, space.metric)


def cast_like(column: pa.Array, stored_type: pa.DataType) -> pa.Array:
    """Match the stored ids' type, since a partition column may have been read as another."""
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return column.cast(stored_type)
    return column


def id_keys(ids: Sequence[pa.Array]) -> Iterator[tuple[object, ...]]:
    return zip(*map(_comparable, ids), strict=True)


def _comparable(column: pa.Array) -> list[object]:
    values = column.to_pylist()
    if not pa.types.is_floating(column.type):
        return list(values)
    return [_NAN if value is not None and math.isnan(value) else value for value in values]
