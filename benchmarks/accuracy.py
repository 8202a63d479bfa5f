"""How far components are from the exact ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import eigsh

from jlspark.core.matrix import Array, slices


def error_ratio(rows: Array, rank: int) -> Callable[[Array], str]:
    """A function from components to their squared error on the centred rows, over the least."""
    mean, scatter = rows.mean(axis=0, dtype=np.float64), np.zeros((rows.shape[1],) * 2)
    for part in slices(len(rows), 5000):
        centred = rows[part] - mean
        scatter += centred.T @ centred
    best = scatter.trace() - eigsh(scatter, rank)[0].sum()

    def ratio(components: Array | None) -> str:
        if components is None:
            return ""
        basis = np.linalg.qr(components.T.astype(np.float64))[0]
        return f"{(scatter.trace() - np.sum(basis * (scatter @ basis))) / best:.5f}"

    return ratio
