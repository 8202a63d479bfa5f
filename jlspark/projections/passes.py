"""Fitting a random projection, which takes only the table's width and perhaps its length."""

from __future__ import annotations

from jlspark.projections.model import ProjectionModel
from jlspark.projections.settings import ProjectionSettings
from jlspark.spark.table import Table


def fit(table: Table, settings: ProjectionSettings) -> ProjectionModel:
    n_rows = None if settings.eps is None else table.count()
    projection = settings.projection(table.width, table.nonzeros, n_rows or 0)
    return ProjectionModel(projection, n_rows, settings.eps)
