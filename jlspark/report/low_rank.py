"""A low-rank model for people: its summary, spectrum, variance kept, heaviest columns and drift."""

from __future__ import annotations

import math

import numpy as np

from jlspark.pca.advice import column_name, hidden_by_rounding
from jlspark.pca.model import LowRankModel, round_up
from jlspark.report import preparation
from jlspark.report.chart import Chart, counting, linear, logarithmic, percent
from jlspark.report.markup import Markup, folded, panel, table, tag

_HEAVIEST = 6
_OPEN_CARDS = 8
_OPEN_BATCHES = 10


def summary(model: LowRankModel) -> dict[str, str]:
    figures, settings, size = model.figures(), model.settings, model.sketch.size
    kept, (low, high) = figures["variance_kept"], figures["variance_kept_interval"]
    variance = f"{kept:.2%}"
    if not model.n_rows:
        return {"Variance kept": variance, "Certified error": "none: MLlib fitted this model"}
    if high - low > 1e-4 and not model.sketch.is_exact:
        variance = f"at least {math.floor(low * 1e4) / 1e4:.2%}, by estimate {kept:.2%}"
    how = [f"{size:,} rows" + " (exact)" * model.sketch.is_exact]
    how += ["centred" if model.sketch.center else "not centred"]
    how += [f"through {settings.method} to {settings.dim:,}"] if settings.dim else []
    how += [f"{settings.passes} passes"] if settings.passes > 1 else []
    error = f"at most {round_up(model.error_ratio)} x the best at rank {model.output_dim}"
    if settings.scale or settings.impute or settings.weight_col or model.preparation.unit_length:
        error += ", for the prepared rows"
    if model.certificate.ratio is None:
        remedy = "rounding hides it" if hidden_by_rounding(model) else "a larger sketch may help"
        error = f"no ratio to the best is certain; {remedy}"
    if model.sketch.failure:
        error += f" (fails with probability {model.sketch.failure:.0e})"
    lines = {"Variance kept": variance, "Certified error": error, "Sketch": ", ".join(how)}
    if steps := preparation.steps(model):
        lines["Prepared"] = ", ".join(steps)
    if projected := model.certificate.projected_ratio:
        lines["Projected rows"] = f"at most {round_up(projected)} x their best; not the input's"
    if len(model.batches) > 1:
        lines["Batches"] = f"{len(model.batches):,}, with {model.n_rows:,} rows in all"
    if model.batches and (drift := model.batches[-1].drift):
        lines["Last drift"] = (
            f"{drift.excess:+.4f} (the old model missed {drift.residual:.2%} of the batch); "
            f"largest angle {drift.angles[0]:.2f} degrees"
        )
    return lines


def panels(model: LowRankModel) -> list[Markup]:
    if not model.n_rows:  # only the components and their shares are known
        return [_heaviest(model)]
    if model.total_variance > 0:
        found = [_spectrum(model), _cumulative(model), _heaviest(model)]
    else:
        meaning = (
            "The rows do not vary at all, so there is no spectrum to draw and the components are "
            "arbitrary. Check that the right columns were chosen."
        )
        found = [panel("No variance", meaning, wide=True)]
    return found + preparation.panels(model) + _drift(model) + _batches(model)


def _spectrum(model: LowRankModel) -> Markup:
    variances, (low, high) = model.explained_variance, model.variance_interval.T
    numbers, least = np.arange(1, len(variances) + 1), float(variances.min())
    scale = linear("Variance", 0, high.max())
    if model.deviations.all() and 0 < least < variances[0] / 100:
        scale = logarithmic("Variance", least, high.max())
    chart = Chart(counting("Component", len(numbers)), scale)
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
    return panel("Spectrum", meaning, chart.drawn())


def _cumulative(model: LowRankModel) -> Markup:
    kept = np.minimum(model.explained_variance_ratio.cumsum(), 1)
    low, high = model.variance_interval.cumsum(axis=0).T / model.total_variance
    numbers = np.arange(1, len(kept) + 1)
    scale = linear("Share of the variance", 0, min(1, high[-1]), percent)
    chart = Chart(counting("Components kept", len(kept)), scale)
    chart.band(numbers, low, high, "Certified band")
    chart.line(numbers, kept, "Estimate")
    meaning = (
        f"The share of all variance that the first components keep: about {kept[0]:.1%} with one"
        + (f", and {kept[-1]:.1%} with all {len(kept):,}" if len(kept) > 1 else "")
        + ". Where the curve flattens, more components add little."
    )
    return panel("Cumulative variance", meaning, chart.drawn())


def _heaviest(model: LowRankModel) -> Markup:
    cards = [_card(model, at) for at in range(model.output_dim)]
    content = [tag("div.cards", *cards[:_OPEN_CARDS])]
    if rest := cards[_OPEN_CARDS:]:
        content.append(folded(f"{len(rest):,} more", tag("div.cards", *rest)))
    meaning = (
        "The columns that weigh most in each component. Along it, those of one sign rise together "
        "while the others fall."
    )
    if model.layout.columns is None:
        meaning += f" Columns are places in the vector, from {model.layout.index_base or 0}."
    return panel("Heaviest columns", meaning, *content, wide=True)


def _card(model: LowRankModel, component: int) -> Markup:
    share = model.explained_variance_ratio[component]
    title = tag("h3", f"Component {component + 1:,}", tag("small", f"{share:.1%}"))
    if not model.deviations[component]:
        return tag("div.card", title, tag("p", "It holds no variance, so it is arbitrary."))
    # The basis covers the columns in use alone, so a very wide model is never spread out.
    weights = model.basis[:, component]
    sizes, count = np.abs(weights), min(_HEAVIEST, len(weights))
    places = np.argpartition(sizes, -count)[-count:]
    rows = []
    for at in sorted(places[sizes[places] > 1e-12], key=lambda at: (-sizes[at], at)):
        name, length = column_name(model, at), f"width:{sizes[at] / sizes.max():.0%}"
        bar = tag("span", tag("i.plus" if weights[at] > 0 else "i.minus", style=length))
        rows.append(tag("li", tag("bdi", name, title=name), bar, tag("b", f"{weights[at]:+.3f}")))
    return tag("div.card", title, tag("ul", *rows))


def _drift(model: LowRankModel) -> list[Markup]:
    drifts = {at: batch.drift for at, batch in enumerate(model.batches, 1) if batch.drift}
    if not drifts:
        return []
    numbers, across = np.array(list(drifts)), counting("Batch", len(model.batches))
    excess = np.array([drift.excess for drift in drifts.values()])
    angles = np.array([drift.angles[0] for drift in drifts.values()])
    scale = linear("Extra variance missed", min(0, excess.min()), max(0.01, excess.max()), percent)
    missed = Chart(across, scale)
    missed.bars(numbers - 0.4, numbers + 0.4, excess, "Drift, as --max-drift measures it")
    turned = Chart(across, linear("Degrees", 0, max(1, angles.max())))
    turned.line(numbers, angles, "Largest principal angle")
    return [
        panel(
            "Drift",
            "How much more of each new batch the model missed than of the rows it already held. "
            "Near zero, the new rows look like the old; a tall bar means that they changed.",
            missed.drawn(),
        ),
        panel(
            "Turn of the components",
            "How far each update turned the space that the components span. A large turn with no "
            "drift usually means that two directions of similar variance changed places.",
            turned.drawn(),
        ),
    ]


def _batches(model: LowRankModel) -> list[Markup]:
    if len(model.batches) < 2 and not any(batch.id for batch in model.batches):
        return []
    rows = []
    for at, batch in enumerate(model.batches, 1):
        moved = ["", "", ""]
        if drift := batch.drift:
            moved = [f"{drift.residual:.2%}", f"{drift.excess:+.2%}", f"{drift.angles[0]:.2f}°"]
        rows.append([f"{at:,}", tag("bdi", batch.id or "(no id)"), f"{batch.n_rows:,}", *moved])
    header = ("Batch", "Id", "Rows", "Variance missed", "Drift", "Largest angle")
    content = [table(header, rows[-_OPEN_BATCHES:])]
    if earlier := rows[:-_OPEN_BATCHES]:
        content.insert(0, folded(f"{len(earlier):,} earlier", table(header, earlier)))
    meaning = "The tables that went into the model, in order. Only updates have drift figures."
    return [panel("Batches", meaning, *content, wide=True)]
