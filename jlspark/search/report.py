"""An encoder's section of a report, and an evaluation's page. Both draw recall against bytes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from jlspark.report.chart import Chart, linear_axis, percent
from jlspark.report.markup import Markup, panel, table
from jlspark.report.page import page

if TYPE_CHECKING:
    from jlspark.search.encoder import Encoder
    from jlspark.search.evaluation import Evaluation, Recall


def encoder_summary(model: Encoder) -> dict[str, str]:
    """Return the model's main figures, as the commands print them."""
    size, trial = model.output_dim, model.trial
    recall, saving = trial.recall[trial.n_bytes.index(size)], 4 * model.input_dim / size
    return {
        "Code": f"{size:,} bytes per row, {saving:,.1f} times less than float32",
        "Metric": model.metric,
        f"Recall@{trial.k}": f"about {recall:.2f} among {trial.n_rows:,} sampled rows; "
        "`jlspark evaluate` measures it among all",
        "Identity": model.codebook.identity,
    }


def encoder_panels(model: Encoder) -> list[Markup]:
    """Return the charts and tables of the model's report."""
    trial = model.trial
    chart = _recall_chart(trial.k, max(trial.n_bytes))
    chart.line(trial.n_bytes, trial.recall, f"Among {trial.n_rows:,} sampled rows")
    chart.vertical_lines([model.output_dim], "This encoder")
    meaning = (
        f"The share of a row's {trial.k} nearest that a search of the codes finds, with no "
        "reranking. It is an estimate, and is lower among more rows than these."
    )
    groups = model.figures()["groups"]
    rows = [[str(group["bits"]), f"{group['directions']:,}"] for group in groups]
    allocation = "Directions in which the rows vary more get more bits. The weakest get none."
    return [
        panel("Recall against bytes", meaning, chart.render()),
        panel("Where the bits go", allocation, table(("Bits each", "Directions"), rows)),
    ]


def evaluation_summary(result: Evaluation) -> dict[str, str]:
    return {
        "Rows": f"{result.n_rows:,}, of which {result.n_queries:,} were queries",
        "Metric": result.metric,
        "Truth": f"the nearest among {result.truth}",
        f"Recall@{result.k}": _recall_line(result.curve[-1]),
        **{f"At rank {point.rank:,}": _recall_line(point) for point in result.curve[-2::-1]},
    }


def evaluation_page(result: Evaluation, name: str) -> str:
    """Return the page, with the model's `name` as its subtitle."""
    sizes = np.array([point.n_bytes for point in result.curve])
    low, high = np.array([point.interval for point in result.curve]).T
    trial = result.trial if result.trial and result.trial.k == result.k else None
    chart = _recall_chart(result.k, max([*sizes, *(trial.n_bytes if trial else ())]))
    if len(sizes) == 1:  # a band needs some width to be seen
        chart.band(sizes[0] * np.array([0.97, 1.03]), low.repeat(2), high.repeat(2), "95% interval")
    else:
        chart.band(sizes, low, high, "95% interval")
    if trial:
        chart.curve(trial.n_bytes, trial.recall, f"At fit, among {trial.n_rows:,} rows")
    chart.line(sizes, [point.recall for point in result.curve], f"Among all {result.n_rows:,} rows")
    meaning = (
        f"The share of a row's {result.k} nearest that a search of the model's output finds, "
        f"with no reranking. It is estimated from {result.n_queries:,} sampled queries."
    )
    rows = [
        [f"{point.n_bytes:,}", f"{point.rank or ''}", f"{point.recall:.3f}", _interval(point)]
        for point in result.curve
    ]
    figures = table(("Bytes per row", "Rank", "Recall", "95% interval"), rows)
    plot = panel("Recall against bytes", meaning, chart.render())
    in_figures = panel("In figures", "The interval covers the choice of queries.", figures)
    return page("Recall", name, evaluation_summary(result), [plot, in_figures])


def _recall_chart(k: int, max_bytes: int) -> Chart:
    sizes = linear_axis("Bytes per row", 0, max_bytes)
    return Chart(sizes, linear_axis(f"Recall@{k}", 0, 1, percent))


def _recall_line(point: Recall) -> str:
    return (
        f"{point.recall:.3f} (95% interval {_interval(point)}), in {point.n_bytes:,} bytes per row"
    )


def _interval(point: Recall) -> str:
    return "{:.3f} to {:.3f}".format(*point.interval)
