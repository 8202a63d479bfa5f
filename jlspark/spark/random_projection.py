"""Fitting a random projection, which takes only the table's width and perhaps its length."""

from __future__ import annotations

from jlspark.core import choice
from jlspark.core.projection_model import ProjectionModel
from jlspark.core.settings import ProjectionSettings
from jlspark.spark.table import Table


def fit(table: Table, settings: ProjectionSettings) -> ProjectionModel:
    n_rows = None if settings.eps is None else table.count()
    projection = choice.for_table(
        settings.method,
        table.width,
        table.nonzeros,
        settings.seed,
        dim=settings.dim,
        eps=settings.eps,
        n_rows=max(2, n_rows or 0),  # one row has no distances, but later rows will
    )
    return ProjectionModel(projection, n_rows, settings.eps)
