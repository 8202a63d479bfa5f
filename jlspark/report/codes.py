"""Models that give codes, for people."""

from __future__ import annotations

import math
from dataclasses import replace

from jlspark.codes import compact as codes
from jlspark.codes.compact_model import CompactModel
from jlspark.report import projection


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
