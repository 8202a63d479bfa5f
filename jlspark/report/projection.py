"""A random projection for people: its summary, and its measured distortion, against theory."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtr, chdtri

from jlspark.core.matrix import Array
from jlspark.projections.choice import DELTA, PROVED
from jlspark.projections.distortion import Distortion
from jlspark.projections.model import ProjectionModel
from jlspark.projections.rounding import REMEDY
from jlspark.report.chart import Chart, linear, percent
from jlspark.report.markup import Markup, panel, table

_QUANTILES = {"Half": 0.5, "9 in 10": 0.9, "99 in 100": 0.99}


def summary(model: ProjectionModel) -> dict[str, str]:
    lines = {"Method": f"{model.projection.method}, seed {model.projection.seed}"}
    if model.is_proved:
        lines["Promised eps"] = f"{model.eps:g} for all pairs, with probability {1 - DELTA:.0%}"
    elif model.eps is not None:
        why = "on these rows" if model.projection.method in PROVED else "for this method"
        lines["Target eps"] = f"{model.eps:g}, not proved {why}"
    if model.is_blurred:
        lines["Rounding"] = f"loses distances, which are tiny beside the rows. {REMEDY}"
    if seen := model.distortion:
        lines["Distortion"] = (
            f"median {seen.median:.3f}, 90% {seen.p90:.3f}, 99% {seen.p99:.3f}, "
            f"worst {seen.max:.3f}, over {seen.n_pairs:,} sampled pairs"
        )
    return lines


def panels(model: ProjectionModel) -> list[Markup]:
    return [_histogram(model), _quantiles(model)]


def _histogram(model: ProjectionModel) -> Markup:
    seen, dim, method = model.distortion, model.output_dim, model.projection.method
    if seen is None:
        edges = np.linspace(chdtri(dim, 0.9999) / dim, chdtri(dim, 0.0001) / dim, 41)
        shares = np.zeros(40)
        meaning = "No pairs of distinct rows were sampled for this model, so this is theory alone."
    else:
        edges, shares = np.array(seen.edges), np.array(seen.counts) / seen.n_pairs
        meaning = (
            f"What became of the squared distances between {seen.n_rows:,} sampled rows. "
            "A distance at 1 is unchanged."
        )
    meaning += " The curve is what a Gaussian projection of this width gives on average"
    meaning += "." if method == "gaussian" else f": a yardstick for {method}, and not a promise."
    if seen is not None:
        meaning += " Pairs share one matrix, so the bars can lean to one side."
    expected = np.diff(_share_below(edges, dim))
    limits = [] if model.eps is None else [1 - model.eps, 1 + model.eps]
    span = [edges[0], edges[-1], *limits]
    chart = Chart(
        linear("Squared distance, after over before", min(span), max(span)),
        linear("Share of pairs", 0, max(shares.max(), expected.max()), percent),
    )
    if seen is not None:
        chart.bars(edges[:-1], edges[1:], shares, f"{seen.n_pairs:,} sampled pairs")
    chart.curve((edges[:-1] + edges[1:]) / 2, expected, "Gaussian theory")
    if limits:
        chart.rules(limits, f"{'Promised' if model.is_proved else 'Target'} eps {model.eps:g}")
    return panel("Distortion", meaning, chart.drawn())


def _quantiles(model: ProjectionModel) -> Markup:
    seen, meaning = model.distortion, "The most by which a share of the squared distances changed."
    rows = [
        [name, measured, f"{_gaussian_quantile(share, model.output_dim):.1%}"]
        for (name, share), measured in zip(_QUANTILES.items(), _measured(seen), strict=True)
    ]
    if seen is not None:
        rows.append(["All sampled", f"{seen.max:.1%}", ""])
        meaning += " The worst pair in the whole table can be worse than the worst in the sample."
    return panel("In figures", meaning, table(("Pairs", "Measured", "Gaussian theory"), rows))


def _measured(seen: Distortion | None) -> list[str]:
    if seen is None:
        return ["not measured"] * len(_QUANTILES)
    return [f"{value:.1%}" for value in (seen.median, seen.p90, seen.p99)]


def _share_below(ratios: Array, dim: int) -> Array:
    """Under a Gaussian projection, dim times a pair's ratio is chi-squared with dim degrees."""
    return np.asarray(chdtr(dim, dim * np.maximum(ratios, 0)))


def _gaussian_quantile(share: float, dim: int) -> float:
    from scipy.optimize import brentq  # slow to import, and a summary does not need it

    def gap(eps: float) -> float:
        below, above = _share_below(np.array([1 - eps, 1 + eps]), dim)
        return float(above - below - share)

    return float(brentq(gap, 0, 100))
