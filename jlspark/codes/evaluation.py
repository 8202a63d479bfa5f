"""Recall: how many of a row's true neighbours a search of a model's output finds.

One pass samples the queries. A second searches every row for them, both exactly and through the
model. Rows are known by a hash of their values, so the input needs no ids.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from jlspark.codes import nearest, neighbors, sampling, spaces
from jlspark.codes.encoder import Encoder, Trial
from jlspark.codes.metrics import Space, metric_named, prepared
from jlspark.codes.nearest import Found, Nearest
from jlspark.core.counts import Counts
from jlspark.core.errors import InputError, valid_seed, whole_number
from jlspark.core.matrix import Array, Matrix, slices
from jlspark.core.model import Json, Model
from jlspark.core.table import Batch, Table
from jlspark.core.voice import QUIET, Voice
from jlspark.pca.model import LowRankModel

_Z = 1.959964  # for 95%
#: The model's output is held for so many values at a time.
_VALUES = 2**22


@dataclass(frozen=True)
class EvaluationSettings:
    k: int = 10
    n_queries: int = 1000
    metric: str | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("k", self.k, most=2**31 - 1)
        whole_number("The number of queries", self.n_queries, least=2, most=2**31 - 1)
        valid_seed(self.seed)
        if self.metric is not None:
            metric_named(self.metric)


@dataclass(frozen=True)
class Recall:
    """At one size of output."""

    n_bytes: int
    #: How many principal components were used. None for other models.
    rank: int | None
    recall: float
    #: A 95% confidence interval, over the choice of queries.
    interval: tuple[float, float]


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimate of recall@k, with no reranking. A query is not its own neighbour."""

    kind: str
    k: int
    metric: str
    n_rows: int
    n_queries: int
    #: By rising size. The last is the whole model's, and any others are at narrower ranks.
    curve: tuple[Recall, ...]
    #: What an encoder measured when it was fitted.
    trial: Trial | None = None

    @property
    def recall(self) -> float:
        return self.curve[-1].recall

    @property
    def interval(self) -> tuple[float, float]:
        return self.curve[-1].interval

    def describe(self) -> Json:
        """Every figure, as `jlspark evaluate --json` prints them."""
        curve = [asdict(one) | {"interval": list(one.interval)} for one in self.curve]
        named = {name: getattr(self, name) for name in ("kind", "k", "metric", "n_rows")}
        whole = {name: curve[-1][name] for name in ("recall", "interval", "n_bytes")}
        return named | {"n_queries": self.n_queries, **whole, "confidence": 0.95, "curve": curve}

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"Evaluation(recall={self.recall:.3f}, interval=({low:.3f}, {high:.3f}), k={self.k}, "
            f"metric={self.metric!r})"
        )


def evaluate(
    table: Table, model: Model, settings: EvaluationSettings, voice: Voice = QUIET
) -> tuple[Estimate, Counts]:
    space, k = spaces.space_of(model, settings.metric), int(settings.k)
    voice.step("Sampling the queries")
    sample, counts = sampling.draw(table, settings.n_queries, settings.seed)
    if counts.good <= k:
        raise InputError(
            f"Among {counts.good:,} rows, none has {k:,} neighbours. Lower k, or give more rows."
        )
    voice.step(f"Searching all rows for {len(sample.keys):,} queries, exactly and by the model")
    ranks, shares = _ranks(model), []
    for part in neighbors.blocks(sample.rows, (3 + len(ranks)) * k):
        queries = sample.rows[part]
        found, again = _search(table, model, space, queries, settings, ranks)
        counts.require_same(again)
        truth, *tried = (one.as_matrices(queries.shape[0]) for one in found)
        shares.append([_shares_found(ids, *truth, sample.keys[part], k) for ids, _ in tried])
    size = 1 if model.form == "bytes" else 4 if table.inputs[0].single else 8
    curve = tuple(
        Recall(
            size * (rank or spaces.stored_width(model)), rank, float(own.mean()), interval(own, k)
        )
        for rank, own in zip(ranks, np.concatenate(shares, axis=1), strict=True)
    )
    return Estimate(
        kind=model.kind,
        k=k,
        metric=space.metric,
        n_rows=counts.good,
        n_queries=len(sample.keys),
        curve=curve,
        trial=model.trial if isinstance(model, Encoder) else None,
    ), counts


def interval(shares: Array, k: int) -> tuple[float, float]:
    """Wilson's interval, for as many independent trials as would give the variance seen.

    A query's k neighbours are not independent, so that is between 1 and k trials a query.
    """
    mean, count = float(shares.mean()), len(shares)
    variance = float(shares.var(ddof=1)) if count > 1 else 0.0
    trials = count * (min(k, max(1, mean * (1 - mean) / variance)) if variance > 1e-20 else 1)
    pull = _Z**2 / trials
    middle = (mean + pull / 2) / (1 + pull)
    reach = math.sqrt(pull * mean * (1 - mean) + pull**2 / 4) / (1 + pull)
    return max(0.0, min(mean, middle - reach)), min(1.0, max(mean, middle + reach))


def _ranks(model: Model) -> list[int | None]:
    if not isinstance(model, LowRankModel):
        return [None]
    rank = model.output_dim
    powers = [2**power for power in range(1, rank.bit_length())][-5:]
    return [*sorted({*powers, max(1, 3 * rank // 4), rank})]


def _search(
    table: Table,
    model: Model,
    space: Space,
    queries: Matrix,
    settings: EvaluationSettings,
    ranks: list[int | None],
) -> tuple[list[Found], Counts]:
    """The true neighbours, then those found at each rank. Each has a place for the query."""
    apply, metric, k, seed = model.row_map(), space.metric, settings.k, settings.seed
    step = _VALUES // model.output_dim
    # A narrower model of output that is normalised would normalise its own, shorter, output.
    has_length_1 = metric == "cosine" or model.figures().get("normalize") in ("output", "both")
    exact, points = prepared(queries, metric), space.of_queries(queries)

    def cut(whole: Array, rank: int | None) -> Array:
        if rank is None or rank == whole.shape[1]:
            return whole
        kept = np.ascontiguousarray(whole[:, :rank])
        if not has_length_1:
            return kept
        lengths = np.linalg.norm(kept, axis=1, keepdims=True)
        return np.asarray(kept / np.where(lengths > 0, lengths, 1).astype(kept.dtype))

    def summarise(_: int, batches: Iterator[Batch]) -> list[Found] | None:
        # The truth goes deeper, to find the rows that tie with the kth.
        truth, is_empty = Nearest(exact, 2 * k + 1, metric), True
        tried = [Nearest(cut(points, rank), k + 1, metric) for rank in ranks]
        for (batch,) in batches:
            for rows in (batch[part] for part in slices(batch.shape[0], step)):
                ids, is_empty = [pa.array(sampling.row_keys(rows, seed))], False
                truth.add(prepared(rows, metric), ids)
                stored = space.of_stored(apply(rows))
                for search, rank in zip(tried, ranks, strict=True):
                    search.add(cut(stored, rank), ids)
        return None if is_empty else [search.result() for search in (truth, *tried)]

    return table.fold(summarise, lambda first, second: list(map(nearest.merge, first, second)))


def _shares_found(found: Array, true: Array, scores: Array, own: Array, k: int) -> Array:
    """For each query, the share of the found rows that are as near as its kth true neighbour."""
    others = nearest.others(true, own)
    true, scores = true[others], scores[others]
    near = scores <= scores[:, k - 1 : k] + 1e-9 * np.abs(scores[:, k - 1 : k])
    lines = zip(found[nearest.others(found, own)], true, near, strict=True)
    return np.array([np.isin(given, ids[is_near]).mean() for given, ids, is_near in lines])
