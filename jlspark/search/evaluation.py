"""Recall: how many of a row's true neighbours a search of a model's output finds.

One pass samples the queries. A second searches every row for them, both exactly and through the
model. Each row that the model finds is scored exactly too, so it counts if it is as near as the
kth true neighbour, however many rows tie. Rows are known by a hash of their values, so the input
needs no ids.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from jlspark.core.errors import InputError, valid_seed, whole_number
from jlspark.core.hashing import hash_rows
from jlspark.core.matrix import Array, Matrix, slices, squared_norms
from jlspark.core.reporter import LOG, Reporter
from jlspark.core.sampling import Sampler
from jlspark.core.table import Batch, Json, Table
from jlspark.models.base import Model
from jlspark.pca.model import LowRankModel
from jlspark.report.page import in_iframe
from jlspark.search import low_rank, nearest, neighbors, report, spaces
from jlspark.search.encoder import Encoder, SampleRecall
from jlspark.search.metrics import AS_GIVEN, ExactSearch, SearchSpace, valid_metric
from jlspark.search.nearest import Candidates, NeighborCollector
from jlspark.search.recall import interval

#: The model's output is held for so many values at a time.
_OUTPUT_VALUES = 2**22
#: Distances tie if they differ by less than this share: for float32 rows, and for float64 ones.
_TIE_FLOAT32, _TIE_FLOAT64 = 1e-6, 1e-9
#: Rounding in float64 moves a point by less than this share of its length.
_ROUNDING = 1e-14
#: The narrower ranks include at most so many powers of two.
_MAX_POWERS = 5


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
            valid_metric(self.metric)


@dataclass(frozen=True)
class Recall:
    """The recall at one size of output."""

    n_bytes: int
    #: How many principal components were used. None for other models.
    rank: int | None
    recall: float
    #: A 95% confidence interval, over the choice of queries.
    interval: tuple[float, float]


@dataclass(frozen=True, repr=False)
class Evaluation:
    """An estimate of recall@k, from `jlspark.evaluate`. Notebooks show its page.

    The search is not reranked, and a query is not its own neighbour.

    Attributes
    ----------
    recall : float
        The share of a query's `k` true neighbours that the search found, on average.
    interval : tuple of two floats
        The 95% confidence interval of `recall`, over the choice of queries.
    curve : tuple
        The `n_bytes`, `rank`, `recall` and `interval` at each size of output.
    """

    kind: str
    k: int
    metric: str
    n_rows: int
    n_queries: int
    #: By rising size. The last is the whole model's, and any others are at narrower ranks.
    curve: tuple[Recall, ...]
    #: What an encoder measured when it was fitted.
    trial: SampleRecall | None = None
    #: The rows among which the true neighbours were found, in words.
    truth: str = AS_GIVEN

    @property
    def recall(self) -> float:
        return self.curve[-1].recall

    @property
    def interval(self) -> tuple[float, float]:
        return self.curve[-1].interval

    def describe(self) -> Json:
        """Return every figure, as `jlspark evaluate --json` prints them."""
        curve = [asdict(point) | {"interval": list(point.interval)} for point in self.curve]
        figures = {name: getattr(self, name) for name in ("kind", "k", "metric", "truth", "n_rows")}
        whole = {name: curve[-1][name] for name in ("recall", "interval", "n_bytes")}
        return figures | {"n_queries": self.n_queries, **whole, "confidence": 0.95, "curve": curve}

    def to_html(self) -> str:
        """Return a page that draws recall against bytes."""
        return report.evaluation_page(self, f"A model of kind {self.kind}")

    def _repr_html_(self) -> str:
        return in_iframe(self.to_html())

    def __repr__(self) -> str:
        low, high = self.interval
        return (
            f"Evaluation(recall={self.recall:.3f}, interval=({low:.3f}, {high:.3f}), k={self.k}, "
            f"metric={self.metric!r})"
        )


def evaluate(
    table: Table, model: Model, settings: EvaluationSettings, reporter: Reporter = LOG
) -> Evaluation:
    """Estimate the model's recall. `table` must be opened with the exact search's `input`."""
    exact, k = spaces.exact_search(model, settings.metric), int(settings.k)
    metric = exact.space.metric
    reporter.step("Sampling the queries")
    sample = Sampler(settings.n_queries, settings.seed, distinct=True).draw(table)
    n_rows = table.counts.good
    if n_rows <= k:
        raise InputError(
            f"Among {n_rows:,} rows, none has {k:,} neighbours. Lower k, or give more rows."
        )
    reporter.step(f"Searching all rows for {len(sample.keys):,} queries, exactly and by the model")
    ranks, blocks_hit_rates = list(_spaces_by_rank(model, metric)), []
    is_float32 = table.inputs[0].is_float32
    tie = _TIE_FLOAT32 if is_float32 else _TIE_FLOAT64
    for part in neighbors.blocks(sample.rows, (3 + len(ranks)) * k, exact.dense_width):
        queries, keys = sample.rows[part], sample.keys[part]
        truth, *results = _search(table, model, exact, queries, settings)
        kth = _without_self(truth, truth.scores, keys)[:, -1]
        limits = _with_ties(kth, exact.space.query_points(queries), metric, tie)[:, np.newaxis]
        exact_scores = (_without_self(result, result.ids[1].to_numpy(), keys) for result in results)
        blocks_hit_rates.append([(scores <= limits).mean(axis=1) for scores in exact_scores])
    value_bytes = 1 if model.form == "bytes" else 4 if is_float32 else 8
    curve = []
    for rank, hit_rates in zip(ranks, np.concatenate(blocks_hit_rates, axis=1), strict=True):
        n_bytes = value_bytes * (rank or spaces.stored_width(model))
        curve.append(Recall(n_bytes, rank, float(hit_rates.mean()), interval(hit_rates, k)))
    n_queries, truth_words = len(sample.keys), exact.description
    trial = model.trial if isinstance(model, Encoder) else None
    return Evaluation(model.kind, k, metric, n_rows, n_queries, tuple(curve), trial, truth_words)


def _spaces_by_rank(model: Model, metric: str) -> dict[int | None, SearchSpace]:
    """Return the searches to measure. Principal components are also cut to narrower ranks."""
    if not isinstance(model, LowRankModel):
        return {None: spaces.space_of(model, metric)}
    rank = model.output_dim
    powers = [2**power for power in range(1, rank.bit_length())][-_MAX_POWERS:]
    ranks = sorted({*powers, max(1, 3 * rank // 4), rank})
    return {narrower: low_rank.space_at(model, narrower, metric) for narrower in ranks}


def _search(
    table: Table, model: Model, exact: ExactSearch, queries: Matrix, settings: EvaluationSettings
) -> list[Candidates]:
    """Return the true neighbours, then each search's. A list has k + 1, for the query itself.

    A pair's first id is its row's hash. Those of the searches have their exact score as a second.
    """
    apply, metric, depth = model.row_map(), exact.space.metric, settings.k + 1
    step = _OUTPUT_VALUES // max(model.output_dim, exact.dense_width)
    points, by_rank = exact.space.query_points(queries), _spaces_by_rank(model, metric).values()
    searches = [(space.query_points(queries), space.stored_points) for space in by_rank]

    def summarise(_: int, batches: Iterator[Batch]) -> list[Candidates] | None:
        truth = NeighborCollector(points, depth, metric)
        collectors = [NeighborCollector(reduced, depth, metric) for reduced, _ in searches]
        for (batch,) in batches:
            for rows in (batch[part] for part in slices(batch.shape[0], step)):
                ids = [pa.array(hash_rows(rows, settings.seed))]
                originals = nearest.in_format_of(points, exact.space.stored_points(rows))
                truth.add(originals, ids)
                exact_score = partial(nearest.pair_scores, points, originals, metric=metric)
                output = apply(rows)
                for (_, stored_points), collector in zip(searches, collectors, strict=True):
                    collector.add(stored_points(output), ids, exact_score)
        return [collector.result() for collector in (truth, *collectors)] if truth.best else None

    return table.fold(summarise, lambda first, second: list(map(nearest.merge, first, second)))


def _without_self(pairs: Candidates, values: Array, query_keys: Array) -> Array:
    """Arrange the pairs' values as (queries, k), without each query's pair with itself."""
    keys = pairs.as_matrices(len(query_keys))[0]
    return np.asarray(values.reshape(keys.shape)[nearest.without_self(keys, query_keys)])


def _with_ties(scores: Array, queries: Matrix, metric: str, tie: float) -> Array:
    """Return, for each query, the highest score that differs from its own by rounding alone."""
    squares = squared_norms(queries)
    if metric == "inner_product":
        return np.asarray(scores + _ROUNDING * (np.abs(scores) + squares))
    return np.asarray((np.sqrt(scores) * (1 + tie) + _ROUNDING * np.sqrt(squares)) ** 2)
