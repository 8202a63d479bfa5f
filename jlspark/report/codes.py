"""Models that give codes, for people."""

from __future__ import annotations

import math
from dataclasses import replace

from jlspark.codes import compact as codes
from jlspark.codes.compact_model import CompactModel
from jlspark.codes.encoder import Encoder
from jlspark.report import projection
from jlspark.report.chart import Chart, linear, percent
from jlspark.report.markup import Markup, panel, table


def compact(model: CompactModel) -> dict[str, str]:
    lines = projection.summary(replace(model.plain, eps=None))
    lines["Code"] = f"{model.code}, {codes.code_bytes(model.code, model.output_dim):,} bytes a row"
    if model.plain.eps is not None:
        lines["Target eps"] = f"{model.plain.eps:g}, not proved for rounded values"
    if model.code == "bits" and model.projection.method == "gaussian":
        error = math.pi / 2 / math.sqrt(model.output_dim)
        lines["Angles"] = f"standard error at most {math.ceil(1e3 * error) / 1e3} radians"
    elif model.code == "bits":
        lines["Angles"] = "their accuracy is not proved for this method"
    return lines


def encoder(model: Encoder) -> dict[str, str]:
    size, trial = model.output_dim, model.trial
    recall = trial.recall[trial.n_bytes.index(size)]
    return {
        "Code": f"{size:,} bytes a row, {4 * model.input_dim / size:,.1f} times less than float32",
        "Metric": model.metric,
        f"Recall@{trial.k}": f"about {recall:.2f} among {trial.n_rows:,} sampled rows; "
        "`jlspark evaluate` measures it among all",
        "Identity": model.book.identity,
    }


def encoder_panels(model: Encoder) -> list[Markup]:
    trial = model.trial
    chart = recall_chart(trial.k, max(trial.n_bytes))
    chart.line(trial.n_bytes, trial.recall, f"Among {trial.n_rows:,} sampled rows")
    chart.rules([model.output_dim], "This encoder")
    meaning = (
        f"The share of a row's {trial.k} nearest that a search of the codes finds, with no "
        "reranking. It is an estimate, and is lower among more rows than these."
    )
    groups = [[str(g["bits"]), f"{g['directions']:,}"] for g in model.figures()["groups"]]
    spent = "Directions in which the rows vary more get more bits. The weakest get none."
    return [
        panel("Recall against bytes", meaning, chart.drawn()),
        panel("Where the bits go", spent, table(("Bits each", "Directions"), groups)),
    ]


def recall_chart(k: int, most_bytes: int) -> Chart:
    return Chart(linear("Bytes a row", 0, most_bytes), linear(f"Recall@{k}", 0, 1, percent))
