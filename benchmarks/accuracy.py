"""How far components are from the exact ones."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigvalsh

from jlspark.core.matrix import Array, slices


class Accuracy:
    """Scores components, (rank, width), on the centred rows. A call gives a table's cell."""

    def __init__(self, rows: Array, rank: int) -> None:
        mean = rows.mean(axis=0, dtype=np.float64)
        self._scatter = self._centred = None
        if len(rows) < rows.shape[1]:
            self._centred = rows - mean
            gram = self._centred @ self._centred.T
        else:
            self._scatter = gram = np.zeros((rows.shape[1],) * 2)
            for part in slices(len(rows), 5000):
                centred = rows[part] - mean
                gram += centred.T @ centred
        self.total = float(gram.trace())
        self.best = float(eigvalsh(gram, subset_by_index=(len(gram) - rank, len(gram) - 1)).sum())

    def kept(self, components: Array) -> float:
        """The sum of squares along the components."""
        basis = np.linalg.qr(components.T.astype(np.float64))[0]
        if self._scatter is None:
            return float(np.sum((self._centred @ basis) ** 2))
        return float(np.sum(basis * (self._scatter @ basis)))

    def ratio(self, components: Array) -> float:
        """The squared error, over the least."""
        return (self.total - self.kept(components)) / (self.total - self.best)

    def share(self, components: Array) -> float:
        """The share of the best variance, whose loss the ratio hides on a slow spectrum."""
        return self.kept(components) / self.best

    def __call__(self, components: Array | None) -> str:
        if components is None:
            return ""
        return f"{self.ratio(components):.5f} ({self.share(components):.2%} of the best variance)"
