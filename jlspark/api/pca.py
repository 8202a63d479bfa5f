"""Fitting, updating and merging principal components."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from jlspark.api.data import opened
from jlspark.core.errors import InputError, whole_number
from jlspark.core.table import Features, Table
from jlspark.pca import passes as pca
from jlspark.pca import updates
from jlspark.pca.model import LowRankModel
from jlspark.pca.settings import FitSettings
from jlspark.pca.update_settings import UpdateSettings


def fit(
    data: Any,
    rank: int | None = None,
    *,
    features: Features | None = None,
    variance: float | None = None,
    sketch_size: int | None = None,
    tolerance: float | None = None,
    passes: int = 1,
    center: bool = True,
    method: str | None = None,
    dim: int | None = None,
    seed: int = 0,
    on_bad_rows: str = "error",
    batch_id: str | None = None,
    engine: str = "auto",
) -> LowRankModel:
    """Principal components of `data`, with bounds on their error. Keywords are as `jlspark fit`'s.

    `data` is an array or a sparse matrix (n, d), a pandas or Arrow table, a path, or a Spark
    DataFrame. `features` names one column of vectors, or several of numbers.

    >>> model = fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
    >>> model.explained_variance.round(6), model.transform([2, 5]).round(6)
    (array([6.]), array([2.]))
    """
    settings = FitSettings(
        rank=rank,
        variance=variance,
        sketch_size=sketch_size,
        tolerance=tolerance,
        center=center,
        passes=passes,
        method=method,
        dim=dim,
        seed=seed,
    )
    with opened(data, features, on_bad_rows=on_bad_rows, engine=engine) as rows:
        model, _ = pca.fit(rows.table(*settings.inputs(rows.features)), settings, batch_id=batch_id)
    return replace(model, layout=rows.layout(model.layout))


def update(
    model: LowRankModel,
    data: Any,
    *,
    batch_id: str | None = None,
    features: Features | None = None,
    max_drift: float | None = None,
    on_bad_rows: str = "error",
    engine: str = "auto",
    **options: Any,
) -> LowRankModel:
    """A new model with the rows of `data` folded in, or `model` if it already holds `batch_id`.

    `options` are those of `fit`. The rank may change; the sketch size and centring may not.
    """
    old, asked = _low_rank(model), UpdateSettings(batch_id, max_drift, **options)
    with ExitStack() as stack:

        def open_table() -> Table:
            rows = stack.enter_context(
                opened(data, features, on_bad_rows=on_bad_rows, engine=engine, fitted=old)
            )
            return rows.table(*asked.for_model(old).inputs(rows.features, old.input_dim))

        return pca.update(open_table, old, asked)[0]


def merge(models: Iterable[LowRankModel], *, rank: int | None = None) -> LowRankModel:
    """The model of all the rows in several models. Its rank is by default the largest of theirs."""
    every = list(models) if isinstance(models, Iterable) else []
    if not every:
        raise InputError("There is no model to merge. Give a list of low-rank models.")
    named = [(f"model {number}", _low_rank(one)) for number, one in enumerate(every, 1)]
    return updates.join(named, None if rank is None else whole_number("The rank", rank))


def _low_rank(model: Any) -> LowRankModel:
    model = model.toLocal() if hasattr(model, "toLocal") else model
    if not isinstance(model, LowRankModel):
        raise InputError(
            f"This needs a low-rank model, not {type(model).__name__}. Get one from jlspark.fit "
            "or jlspark.load."
        )
    return model
