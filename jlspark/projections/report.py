"""The summary and report of a projection: its measured distortion, compared with theory."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtr, chdtri

from jlspark.core.matrix import Array
from jlspark.projections.choice import DELTA, PROVED
from jlspark.projections.distortion import BINS
from jlspark.projections.rounding import REMEDY
from jlspark.report.chart import Chart, linear_axis, percent
from jlspark.report.markup import Markup, panel, table

if TYPE_CHECKING:
    from jlspark.projections.model import ProjectionModel

_QUANTILES = {"Half": (0.5, "median"), "9 in 10": (0.9, "p90"), "99 in 100": (0.99, "p99")}


def summary(model: ProjectionModel) -> dict[str, str]:
    """Return the model's main figures, as the commands print them."""
    lines = {"Method": f"{model.projection.method}, seed {model.projection.seed}"}
    if model.is_proved:
        lines["Promised eps"] = f"{model.eps:g} for all pairs, with probability {1 - DELTA:.0%}"
    elif model.eps is not None:
        why = "on these rows" if model.projection.method in PROVED else "for this method"
        lines["Target eps"] = f"{model.eps:g}, not proved {why}"
    if model.is_blurred:
        lines["Rounding"] = f"loses distances, which are tiny compared with the values. {REMEDY}"
    if sample := model.distortion:
        lines["Distortion"] = (
            f"median {sample.median:.3f}, 90% {sample.p90:.3f}, 99% {sample.p99:.3f}, "
            f"worst {sample.max:.3f}, over {sample.n_pairs:,} sampled pairs"
        )
    return lines


def panels(model: ProjectionModel) -> list[Markup]:
    """Return the charts and tables of the model's report."""
    return [_histogram(model), _quantiles(model)]


def _histogram(model: ProjectionModel) -> Markup:
    sample, dim, method = model.distortion, model.output_dim, model.projection.method
    if sample is None:
        edges = np.linspace(chdtri(dim, 0.9999) / dim, chdtri(dim, 0.0001) / dim, BINS + 1)
        shares = np.zeros(BINS)
        meaning = "No pairs of distinct rows were sampled for this model, so this is theory alone."
    else:
        edges, shares = np.array(sample.edges), np.array(sample.counts) / sample.n_pairs
        meaning = (
            f"What became of the squared distances between {sample.n_rows:,} sampled rows. "
            "A distance at 1 is unchanged."
        )
    meaning += " The curve is what a Gaussian projection of this width gives on average"
    meaning += "." if method == "gaussian" else f": a comparison for {method}, not a guarantee."
    if sample is not None:
        meaning += " Pairs share one matrix, so the bars can lean to one side."
    expected = np.diff(_share_below(edges, dim))
    limits = [] if model.eps is None else [1 - model.eps, 1 + model.eps]
    span = [edges[0], edges[-1], *limits]
    chart = Chart(
        linear_axis("Squared distance, after over before", min(span), max(span)),
        linear_axis("Share of pairs", 0, max(shares.max(), expected.max()), percent),
    )
    if sample is not None:
        chart.bars(edges[:-1], edges[1:], shares, f"{sample.n_pairs:,} sampled pairs")
    chart.curve((edges[:-1] + edges[1:]) / 2, expected, "Gaussian theory")
    if limits:
        label = "Promised" if model.is_proved else "Target"
        chart.vertical_lines(limits, f"{label} eps {model.eps:g}")
    return panel("Distortion", meaning, chart.render())


def _quantiles(model: ProjectionModel) -> Markup:
    sample = model.distortion
    meaning = "The most by which a share of the squared distances changed."
    rows = []
    for name, (share, field) in _QUANTILES.items():
        cell = f"{getattr(sample, field):.1%}" if sample else "not measured"
        rows.append([name, cell, f"{_gaussian_quantile(share, model.output_dim):.1%}"])
    if sample is not None:
        rows.append(["All sampled", f"{sample.max:.1%}", ""])
        meaning += " The worst pair in the whole table can be worse than the worst in the sample."
    return panel("In figures", meaning, table(("Pairs", "Measured", "Gaussian theory"), rows))


def _share_below(ratios: Array, dim: int) -> Array:
    """Under a Gaussian projection, dim times a pair's ratio is chi-squared with dim degrees."""
    return np.asarray(chdtr(dim, dim * np.maximum(ratios, 0)))


def _gaussian_quantile(share: float, dim: int) -> float:
    """Return the eps within which a Gaussian projection keeps this share of the pairs."""
    from scipy.optimize import brentq  # slow to import, and a summary does not need it

    def gap(eps: float) -> float:
        below, above = _share_below(np.array([1 - eps, 1 + eps]), dim)
        return float(above - below - share)

    return float(brentq(gap, 0, 100))
