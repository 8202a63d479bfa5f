"""A low-rank model for people: the lines of its summary, and the panels of its HTML report."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from jlspark.pca.advice import column_name, hidden_by_rounding
from jlspark.pca.certificate import round_up
from jlspark.report.chart import Chart, index_axis, linear_axis, log_axis, percent
from jlspark.report.markup import Markup, collapsible, panel, table, tag

if TYPE_CHECKING:
    from jlspark.pca.model import LowRankModel

#: How many columns a component's card lists, and how many the table of prepared columns does.
_HEAVIEST, _MOST_COLUMNS = 6, 200
#: How many cards, batches and columns are shown before the rest collapse.
_OPEN_CARDS, _OPEN_BATCHES, _OPEN_COLUMNS = 8, 10, 12
#: A smaller loading is only rounding, and is not listed.
_LEAST_LOADING = 1e-12


def solver_in_words(solver: str, size: int) -> str:
    if solver == "exact":
        return "exact (covariance)"
    return f"a Frequent Directions sketch of {size:,} rows"


def summary(model: LowRankModel) -> dict[str, str]:
    """Return the model's main figures, as the commands print them."""
    figures, settings = model.figures(), model.settings
    kept, (low, high) = figures["variance_kept"], figures["variance_kept_interval"]
    variance = f"{kept:.2%}"
    if not model.n_rows:
        return {"Variance kept": variance, "Certified error": "none: MLlib fitted this model"}
    if high - low > 1e-4 and not model.sketch.is_exact:  # they differ in the digits shown
        variance = f"at least {math.floor(low * 1e4) / 1e4:.2%}, by estimate {kept:.2%}"
    solver = [solver_in_words(model.solver, model.sketch.size)]
    if settings.dim and settings.lift:
        solver = [f"a sketch of at most {model.sketch.size:,} rows"]
    solver.append("centred" if model.sketch.center else "not centred")
    if settings.dim:
        lifted = "and lifted back" if settings.lift else "and not lifted"
        solver.append(f"projected by {settings.method} to {settings.dim:,} {lifted}")
    if settings.passes > 1 and model.solver == "sketch":
        solver.append(f"{settings.passes} passes")
    error = f"at most {round_up(model.error_ratio)} x the best at rank {model.output_dim}"
    if not settings.lift:
        error += ", for the projected rows"
    elif settings.scale or settings.impute or settings.weight_col or settings.normalizes_input:
        error += ", for the prepared rows"
    if model.certificate.ratio is None:
        is_rounding = hidden_by_rounding(model) or model.solver == "exact"
        error = "none; " + ("rounding hides it" if is_rounding else "a larger sketch may help")
    if model.sketch.failure:
        error += f" (fails with probability {model.sketch.failure:.0e})"
    lines = {"Variance kept": variance, "Certified error": error, "Solver": ", ".join(solver)}
    if steps := _preparing_steps(model):
        lines["Prepared"] = ", ".join(steps)
    if len(model.batches) > 1:
        lines["Batches"] = f"{len(model.batches):,}, with {model.n_rows:,} rows in all"
    if model.batches and (drift := model.batches[-1].drift):
        lines["Last drift"] = (
            f"{drift.excess:+.4f} (the old model missed {drift.residual:.2%} of the batch); "
            f"largest angle {drift.angles[0]:.2f} degrees"
        )
    return lines


def panels(model: LowRankModel) -> list[Markup]:
    """Return the charts and tables of the model's report."""
    if not model.n_rows:  # only the components and their shares are known
        return [_heaviest(model)]
    if model.total_variance > 0:
        charts = [_spectrum(model), _cumulative(model)]
        if model.settings.lift:
            charts.append(_heaviest(model))
    else:
        meaning = (
            "The rows do not vary at all, so there is no spectrum to draw and the components are "
            "arbitrary. Check that the right columns were chosen."
        )
        charts = [panel("No variance", meaning, wide=True)]
    return charts + _preparing(model) + _drift(model) + _batches(model)


def _spectrum(model: LowRankModel) -> Markup:
    variances, (low, high) = model.explained_variance, model.variance_interval.T
    numbers, least = np.arange(1, len(variances) + 1), float(variances.min())
    scale = linear_axis("Variance", 0, high.max())
    if model.deviations.all() and 0 < least < variances[0] / 100:
        scale = log_axis("Variance", least, high.max())
    chart = Chart(index_axis("Component", len(numbers)), scale)
    chart.band(numbers, low, high, "Certified band")
    chart.line(numbers, variances, "Estimate")
    meaning = "How much the rows vary along each component. The exact values lie in the band"
    if model.sketch.failure:
        meaning += f", except with probability {model.sketch.failure:.0e}"
    if (high - low).max() < 1e-3 * least:
        meaning += ", which here is too thin to see."
    elif model.sketch.is_exact:
        meaning += ", which allows only for rounding."
    else:
        meaning += "; a larger sketch or another pass narrows it."
    if not model.sketch.center:
        meaning += " The fit was not centred, so variance is measured from zero."
    return panel("Spectrum", meaning, chart.render())


def _cumulative(model: LowRankModel) -> Markup:
    kept = np.minimum(model.explained_variance_ratio.cumsum(), 1)
    low, high = model.variance_interval.cumsum(axis=0).T / model.total_variance
    numbers = np.arange(1, len(kept) + 1)
    scale = linear_axis("Share of the variance", 0, min(1, high[-1]), percent)
    chart = Chart(index_axis("Components kept", len(kept)), scale)
    chart.band(numbers, low, high, "Certified band")
    chart.line(numbers, kept, "Estimate")
    meaning = (
        f"The share of all variance that the first components keep: about {kept[0]:.1%} with one"
        + (f", and {kept[-1]:.1%} with all {len(kept):,}" if len(kept) > 1 else "")
        + ". Where the curve flattens, more components add little."
    )
    return panel("Cumulative variance", meaning, chart.render())


def _heaviest(model: LowRankModel) -> Markup:
    cards = [_card(model, i) for i in range(model.output_dim)]
    content = [tag("div.cards", *cards[:_OPEN_CARDS])]
    if rest := cards[_OPEN_CARDS:]:
        content.append(collapsible(f"{len(rest):,} more", tag("div.cards", *rest)))
    meaning = (
        "The columns that weigh most in each component. Along it, those of one sign rise together "
        "while the others fall."
    )
    if model.layout.columns is None:
        meaning += f" Columns are numbered from {model.layout.index_base or 0}."
    return panel("Heaviest columns", meaning, *content, wide=True)


def _card(model: LowRankModel, component: int) -> Markup:
    share = model.explained_variance_ratio[component]
    title = tag("h3", f"Component {component + 1:,}", tag("small", f"{share:.1%}"))
    if not model.deviations[component]:
        return tag("div.card", title, tag("p", "It holds no variance, so it is arbitrary."))
    # The basis covers the columns in use alone, so a very wide model is never spread out.
    weights = model.basis[:, component]
    sizes, count = np.abs(weights), min(_HEAVIEST, len(weights))
    heaviest = np.argpartition(sizes, -count)[-count:]
    rows = []
    for i in sorted(heaviest[sizes[heaviest] > _LEAST_LOADING], key=lambda i: (-sizes[i], i)):
        name, length = column_name(model, i), f"width:{sizes[i] / sizes.max():.0%}"
        bar = tag("span", tag("i.plus" if weights[i] > 0 else "i.minus", style=length))
        rows.append(tag("li", tag("bdi", name, title=name), bar, tag("b", f"{weights[i]:+.3f}")))
    return tag("div.card", title, tag("ul", *rows))


def _preparing_steps(model: LowRankModel) -> list[str]:
    """List the options in force, in the order in which they apply."""
    settings, prepared = model.settings, model.preparation
    filled = f"{prepared.imputed:,} missing values filled with their columns' means"
    steps = {
        f"rows weighted by {settings.weight_col!r}": settings.weight_col is not None,
        filled: model.allows_missing,
        "rows normalised to length 1": prepared.unit_length,
        "columns divided by their standard deviations": settings.scale,
        "scores whitened": settings.whiten,
        "scores normalised to length 1": settings.normalizes_output,
    }
    return [text for text, done in steps.items() if done]


def _preparing(model: LowRankModel) -> list[Markup]:
    if not (done := _preparing_steps(model)):
        return []
    meaning = f"In order: {'; '.join(done)}."
    if not model.settings.lift:
        return [panel("How the columns were prepared", meaning, wide=True)]
    meaning += (
        " The components, variances and bounds on this page describe the rows as they are just "
        "before they are projected."
    )
    content = _prepared_columns(model) if model.allows_missing or model.settings.scale else []
    return [panel("How the columns were prepared", meaning, *content, wide=True)]


def _prepared_columns(model: LowRankModel) -> list[Markup]:
    """Tabulate the columns in use, those with the largest scales first."""
    prepared, used, width = model.preparation, model.sketch.columns, model.input_dim
    scales, values = prepared.scales_on(used, width), {}
    if prepared.fill is not None:
        values["Gaps filled with"] = prepared.fill.on(used, width)
    if model.sketch.center:
        values["Mean subtracted"] = model.sketch.mean * scales
    if prepared.scales is not None:
        values["Divided by"] = scales
    shown = np.argsort(-scales, kind="stable")[:_MOST_COLUMNS]
    rows = [
        [tag("bdi", column_name(model, i)), *(f"{array[i]:,.6g}" for array in values.values())]
        for i in shown
    ]
    header = ("Column", *values)
    content = [table(header, rows[:_OPEN_COLUMNS])]
    if rest := rows[_OPEN_COLUMNS:]:
        label = f"{len(rest):,} more"
        if len(scales) > len(rows):
            label += f", of {len(scales):,} in all"
        content.append(collapsible(label, table(header, rest)))
    return content


def _drift(model: LowRankModel) -> list[Markup]:
    drifts = {i: batch.drift for i, batch in enumerate(model.batches, 1) if batch.drift}
    if not drifts:
        return []
    numbers, across = np.array(list(drifts)), index_axis("Batch", len(model.batches))
    excess = np.array([drift.excess for drift in drifts.values()])
    angles = np.array([drift.angles[0] for drift in drifts.values()])
    low, high = min(0, excess.min()), max(0.01, excess.max())
    missed = Chart(across, linear_axis("Extra variance missed", low, high, percent))
    missed.bars(numbers - 0.4, numbers + 0.4, excess, "Drift, as --max-drift measures it")
    turned = Chart(across, linear_axis("Degrees", 0, max(1, angles.max())))
    turned.line(numbers, angles, "Largest principal angle")
    return [
        panel(
            "Drift",
            "How much more of each new batch the model missed than of the rows it already held. "
            "Near zero, the new rows look like the old; a tall bar means that they changed.",
            missed.render(),
        ),
        panel(
            "Turn of the components",
            "How far each update turned the space that the components span. A large turn with no "
            "drift usually means that two directions of similar variance changed places.",
            turned.render(),
        ),
    ]


def _batches(model: LowRankModel) -> list[Markup]:
    if len(model.batches) < 2 and not any(batch.id for batch in model.batches):
        return []
    rows = []
    for i, batch in enumerate(model.batches, 1):
        moved = ["", "", ""]
        if drift := batch.drift:
            moved = [f"{drift.residual:.2%}", f"{drift.excess:+.2%}", f"{drift.angles[0]:.2f}°"]
        rows.append([f"{i:,}", tag("bdi", batch.id or "(no id)"), f"{batch.n_rows:,}", *moved])
    header = ("Batch", "Id", "Rows", "Variance missed", "Drift", "Largest angle")
    content = [table(header, rows[-_OPEN_BATCHES:])]
    if earlier := rows[:-_OPEN_BATCHES]:
        content.insert(0, collapsible(f"{len(earlier):,} earlier", table(header, earlier)))
    meaning = "The tables that went into the model, in order. Only updates have drift figures."
    return [panel("Batches", meaning, *content, wide=True)]
