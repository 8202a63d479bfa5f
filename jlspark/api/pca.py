"""Fitting, updating and merging principal components."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from jlspark.api.data import is_in_memory, opened
from jlspark.core.errors import InputError, whole_number
from jlspark.core.table import Features, Table
from jlspark.io.readers.options import ReadOptions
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
    scale: bool = False,
    whiten: bool = False,
    normalize: str | None = None,
    impute: str | None = None,
    weight_col: Any = None,
    on_bad_rows: str = "error",
    batch_id: str | None = None,
    engine: str = "auto",
) -> LowRankModel:
    """Principal components of `data`, with bounds on their error. Keywords are as `jlspark fit`'s.

    `data` is an array or a sparse matrix (n, d), a pandas or Arrow table, a path, or a Spark
    DataFrame. `features` names one column of vectors, or several of numbers. `weight_col` names
    another, or for data in memory is an array (n,).

    >>> model = fit([[3, 0], [-3, 0], [0, 1], [0, -1]], rank=1)
    >>> model.explained_variance.round(6), model.transform([2, 5]).round(6)
    (array([6.]), array([2.]))
    """
    weight_col, weights = _weights(data, weight_col)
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
        scale=scale,
        whiten=whiten,
        normalize=normalize,
        impute=impute,
        weight_col=weight_col,
    )
    with opened(
        data, features, _reading(settings), weights, on_bad_rows=on_bad_rows, engine=engine
    ) as rows:
        model, _ = pca.fit(rows.table(*settings.inputs(rows.features)), settings, batch_id=batch_id)
    return replace(model, layout=rows.layout(model.layout))


def update(
    model: LowRankModel,
    data: Any,
    *,
    batch_id: str | None = None,
    features: Features | None = None,
    max_drift: float | None = None,
    weight_col: Any = None,
    on_bad_rows: str = "error",
    engine: str = "auto",
    **options: Any,
) -> LowRankModel:
    """A new model with the rows of `data` folded in, or `model` if it already holds `batch_id`.

    `options` are those of `fit`. The rank may change; the sketch size, the centring and the
    preparation of the rows may not.
    """
    old = _low_rank(model)
    name, weights = _weights(data, weight_col, old.settings.weight_col)
    asked = UpdateSettings(batch_id, max_drift, weight_col=name, **options)
    settings = asked.for_model(old)
    with ExitStack() as stack:

        def open_table() -> Table:
            rows = stack.enter_context(
                opened(
                    data,
                    features,
                    _reading(settings),
                    weights,
                    on_bad_rows=on_bad_rows,
                    engine=engine,
                    fitted=old,
                )
            )
            return rows.table(*settings.inputs(rows.features, old.input_dim))

        return pca.update(open_table, old, asked)[0]


def merge(models: Iterable[LowRankModel], *, rank: int | None = None) -> LowRankModel:
    """The model of all the rows in several models. Its rank is by default the largest of theirs."""
    every = list(models) if isinstance(models, Iterable) else []
    if not every:
        raise InputError("There is no model to merge. Give a list of low-rank models.")
    named = [(f"model {number}", _low_rank(one)) for number, one in enumerate(every, 1)]
    return updates.join(named, None if rank is None else whole_number("The rank", rank))


def _weights(data: Any, given: Any, name: str | None = None) -> tuple[str | None, dict[str, Any]]:
    """The name of the column of weights, and that column if it was given as an array."""
    if given is None or isinstance(given, str):
        return given, {}
    if not is_in_memory(data):
        raise InputError("For a path or a Spark DataFrame, weight_col is the name of a column.")
    return (name := name or "sample_weight"), {name: given}


def _reading(settings: FitSettings) -> ReadOptions:
    fills_gaps = settings.impute is not None
    return ReadOptions(weight_col=settings.weight_col, fills_gaps=fills_gaps, carries=False)


def _low_rank(model: Any) -> LowRankModel:
    model = model.toLocal() if hasattr(model, "toLocal") else model
    if not isinstance(model, LowRankModel):
        raise InputError(
            f"This needs a low-rank model, not {type(model).__name__}. Get one from jlspark.fit "
            "or jlspark.load."
        )
    return model
