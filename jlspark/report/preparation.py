"""How a low-rank model prepares its rows, for people."""

from __future__ import annotations

import numpy as np

from jlspark.pca.advice import column_name
from jlspark.pca.model import LowRankModel
from jlspark.report.markup import Markup, folded, panel, table, tag

_OPEN_COLUMNS = 12
_MOST_COLUMNS = 200


def steps(model: LowRankModel) -> list[str]:
    """The options in force, in the order in which they apply."""
    settings, prepared = model.settings, model.preparation
    found = {
        f"rows weighted by {settings.weight_col!r}": settings.weight_col is not None,
        f"{prepared.imputed:,} missing values filled with their columns' means": model.fills_gaps,
        "rows brought to length 1": prepared.unit_length,
        "columns divided by their standard deviations": settings.scale,
        "scores whitened": settings.whiten,
        "scores brought to length 1": settings.normalize in ("output", "both"),
    }
    return [text for text, done in found.items() if done]


def panels(model: LowRankModel) -> list[Markup]:
    if not (done := steps(model)):
        return []
    meaning = (
        f"In order: {'; '.join(done)}. The components, variances and bounds on this page speak of "
        "the rows as they are just before they are projected."
    )
    content = _columns(model) if model.fills_gaps or model.settings.scale else []
    return [panel("How the columns were prepared", meaning, *content, wide=True)]


def _columns(model: LowRankModel) -> list[Markup]:
    """Those in use alone, so that a very wide model is never spread out."""
    prepared, used, width = model.preparation, model.sketch.columns, model.input_dim
    scales, values = prepared.scales_on(used, width), {}
    if prepared.fill is not None:
        values["Gaps filled with"] = prepared.fill.on(used, width)
    if model.sketch.center:
        values["Mean subtracted"] = model.sketch.mean * scales
    if prepared.scales is not None:
        values["Divided by"] = scales
    places = np.argsort(-scales, kind="stable")[:_MOST_COLUMNS]
    rows = [
        [tag("bdi", column_name(model, at)), *(f"{own[at]:,.6g}" for own in values.values())]
        for at in places
    ]
    header = ("Column", *values)
    content = [table(header, rows[:_OPEN_COLUMNS])]
    if rest := rows[_OPEN_COLUMNS:]:
        label = f"{len(rest):,} more" + f", of {len(scales):,} in all" * (len(scales) > len(rows))
        content.append(folded(label, table(header, rest)))
    return content
