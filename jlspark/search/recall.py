"""The confidence interval of a recall that was measured on a sample of queries."""

from __future__ import annotations

import math

import numpy as np

from jlspark.core.matrix import Array

CONFIDENCE = 0.95
_Z = 1.959964  # a normal value lies within so many standard deviations that often


def interval(hit_rates: Array, k: int | Array) -> tuple[float, float]:
    """Return Wilson's (1927) interval, for as many independent trials as give this variance.

    Each query has `k` true neighbours, which may differ between queries. Those of one query are
    not independent, so they count as between 1 and k trials.
    """
    count, usual = len(hit_rates), float(np.mean(k))
    weights = np.asarray(k) / usual
    mean = min(1.0, float((weights * hit_rates).mean()))
    variance = float(((weights * (hit_rates - mean)) ** 2).sum() / max(1, count - 1))
    # With no spread to go by, queries of unequal weight are worth Kish's effective sample size.
    least = 1 / float(np.mean(weights**2))
    each = min(usual, max(least, mean * (1 - mean) / variance)) if variance > 1e-20 else least
    correction = _Z**2 / (count * each)
    middle = (mean + correction / 2) / (1 + correction)
    half_width = math.sqrt(correction * mean * (1 - mean) + correction**2 / 4) / (1 + correction)
    return max(0.0, min(mean, middle - half_width)), min(1.0, max(mean, middle + half_width))
