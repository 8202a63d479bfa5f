"""The tables that went into a model, and how each is known again."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from jlspark.core.errors import InputError
from jlspark.pca.preparation import PLAIN, Preparation
from jlspark.pca.sketch import Sketch
from jlspark.pca.summaries import Summary


@dataclass(frozen=True)
class Drift:
    """How one batch differed from the model that it was folded into."""

    #: Principal angles between the components before and after, in degrees, largest first.
    angles: list[float]
    #: The share of the batch's variance that the old model misses.
    residual: float
    #: `residual` less the share that the old model missed on its own rows.
    excess: float


@dataclass(frozen=True)
class Batch:
    """One table that went into a model."""

    id: str | None
    #: A hash of its summary, by which a batch without an id is known again.
    digest: str
    n_rows: int
    drift: Drift | None = None
    #: Sums that do not depend on the partitions, which know it again when those have changed.
    sums: list[float] | None = None

    def is_same(self, other: Batch) -> bool:
        """Ids decide where both have one: two days may well bring identical rows."""
        if self.id and other.id:
            return self.id == other.id
        if self.sums and other.sums and self.n_rows == other.n_rows:
            # The mean is float64's, but the total may have come from float32 products. That is
            # allowed for where the mean alone tells rows apart, which a huge column prevents.
            mixed, total = self.sums
            telling = 1e-11 * abs(mixed) * self.n_rows < 1e-4 * total**0.5
            gaps = np.abs(np.subtract(self.sums, other.sums))
            return bool(np.all(gaps <= np.abs(other.sums) * [1e-11, 1e-5 if telling else 1e-11]))
        return self.digest == other.digest


def batch_of(summary: Summary, name: str | None = None, preparation: Preparation = PLAIN) -> Batch:
    digest = hashlib.sha256(str(summary.n_rows).encode())
    bits = summary.rows if isinstance(summary, Sketch) else summary.triangle[::101]
    for part in (summary.columns, summary.mean, bits):
        if part is not None:
            digest.update(np.ascontiguousarray(part).ravel().data)
    columns = np.arange(summary.width) if summary.columns is None else summary.columns
    scales = preparation.scales_on(summary.columns, summary.width)
    mixed, total = (
        float(summary.mean * scales @ np.cos(columns)),
        float(summary.squares @ scales**2),
    )
    # The total alone is the same for any normalised rows, so it takes a mean that is not zero.
    telling = summary.weight * mixed**2 > 1e-12 * total
    sums = [mixed, total] if telling else None
    return Batch(name, digest.hexdigest()[:32], summary.n_rows, sums=sums)


def check_id(name: str | None) -> None:
    if name is not None and not (isinstance(name, str) and name.strip()):
        raise InputError("--batch-id is empty. Give a name for these rows, such as their date.")
