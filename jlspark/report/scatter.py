"""Sampled rows along the first two components."""

from __future__ import annotations

import math
import numbers
from collections import Counter
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from jlspark.pca.scatter import Scatter
from jlspark.report.chart import Chart, linear
from jlspark.report.markup import Markup, panel

_CLASSES = (
    "#2f6fde",
    "#e8710a",
    "#1e9e5a",
    "#d9304f",
    "#8e5bd0",
    "#96613c",
    "#e667b8",
    "#0fb5c4",
    "#b0a80e",
    "#5a6478",
)
_RISING = ("#46327e", "#365c8d", "#21918c", "#5ec962", "#e3c514")
_REST = "#b4bac6"


def scatter(sample: Scatter, n_rows: int, color_col: str | None) -> Markup:
    across, up = sample.scores.T
    x, y = [
        linear(f"Component {at}", float(own.min()), float(own.max()))
        for at, own in enumerate((across, up), 1)
    ]
    chart = Chart(x, y, size=(1080, 480))
    labels, colors = _groups(sample.values.tolist()) if color_col else ([""] * len(up), {})
    chart.dots(across, up, [colors.get(label, _CLASSES[0]) for label in labels], colors)
    meaning = (
        f"{len(up):,} of the input's {n_rows:,} rows, drawn at random"
        + (f" and coloured by {color_col}" if color_col else "")
        + ". These are the input's own data: share the page as you would share those."
    )
    return panel("The first two components", meaning, chart.drawn(), wide=True)


def _groups(values: list[Any]) -> tuple[list[str], dict[str, str]]:
    """Each value's label in the legend, and each label's colour."""
    given = [value for value in values if not _is_missing(value)]
    counts = Counter(map(str, given))
    are_numbers = all(isinstance(value, numbers.Real | Decimal) for value in given)
    if are_numbers and len(counts) > len(_CLASSES):
        shares = np.linspace(0, 1, len(_RISING) + 1)
        edges = np.quantile(np.array(given, float), shares, method="nearest")
        ranges = [f"{low:.6g} to {high:.6g}" for low, high in pairwise(edges)]
        names = {str(v): ranges[int(np.searchsorted(edges[1:-1], float(v)))] for v in given}
        colors = dict(zip(ranges, _RISING, strict=True))
    else:
        common = [text for text, _ in counts.most_common(len(_CLASSES))]
        own = {str(value): value for value in given}
        common.sort(key=lambda text: (own[text] if are_numbers else 0, text))
        names = {text: text if len(text) <= 40 else f"{text[:30]}…{text[-9:]}" for text in common}
        colors = dict(zip(names.values(), _CLASSES, strict=False))
    labels = ["(none)" if _is_missing(v) else names.get(str(v), "(other)") for v in values]
    colors |= {label: _REST for label in ("(other)", "(none)") if label not in colors}
    return labels, {label: color for label, color in colors.items() if label in set(labels)}


def _is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))
