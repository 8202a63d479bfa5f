"""What each kind of model shows to people."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jlspark.core.model import Model
from jlspark.report import codes, low_rank, projection, solvers
from jlspark.report.markup import Markup


@dataclass(frozen=True)
class Wording:
    title: str
    #: The main figures, each a short line under a short label.
    summary: Callable[[Any], dict[str, str]]
    panels: Callable[[Any], list[Markup]] = lambda _: []


KINDS = {
    "low_rank": Wording("Principal components", low_rank.summary, low_rank.panels),
    "projection": Wording("Random projection", projection.summary, projection.panels),
    "compact": Wording("Compact model", codes.compact),
    "encoder": Wording("Encoder", codes.encoder, codes.encoder_panels),
    "regression": Wording("Regression model", solvers.regression),
    "kmeans": Wording("Kmeans model", solvers.kmeans),
}


def summary(model: Model) -> dict[str, str]:
    return KINDS[model.kind].summary(model)
