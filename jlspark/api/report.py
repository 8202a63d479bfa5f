"""A model's page, with a picture of some rows."""

from __future__ import annotations

from typing import Any

from jlspark.api.data import opened
from jlspark.core.model import Model
from jlspark.core.table import Table, input_of
from jlspark.pca.scatter import draw
from jlspark.report import render
from jlspark.report.markup import Markup
from jlspark.report.scatter import scatter


def to_html(model: Model, data: Any, color_col: str | None) -> str:
    if data is None:
        return render(model, repr(model))
    with opened(data, on_bad_rows="skip", fitted=model) as rows:
        picture = scatter_of(rows.table(input_of(model, rows.features)), model, color_col)
    return render(model, repr(model), [picture])


def scatter_of(table: Table, model: Model, color_col: str | None) -> Markup:
    sample, counts = draw(table, model, color_col)
    return scatter(sample, counts.good, color_col)
