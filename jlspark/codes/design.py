"""Choosing a codebook, from principal components and a sample of the rows.

Centres take out the rows' clusters. Bits go to the directions in which most is left, and those
with equal bits are rotated at random, which makes their coordinates near Gaussian. Each estimator
is then tried on the sample, and the one that finds the most neighbours is kept.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from jlspark.codes import trellis
from jlspark.codes.codebook import Codebook, Frame, nearest_centre, nearest_level
from jlspark.codes.nearest import Nearest, others
from jlspark.codes.trellis import Trellis
from jlspark.core.matrix import Array, Matrix, squared_norms

LEAST_BYTES = 4
#: The check, the centre, the gain and the extra, at their widest.
_HEADER_BITS = 4 + 8 + 4 + 8
#: From this budget on, a wider check and extra, and a gain, cost next to no recall.
_ROOMY = 32
#: The centres keep so many coordinates, even where fewer are coded.
CENTRE_WIDTH = 256
_ROWS_A_CENTRE, _CENTRE_ROWS, _LLOYD_STEPS = 32, 12_288, 4
#: Directions are rotated so many together at most. More would be no closer to Gaussian.
_ROTATED = 256
#: A direction with less of the variance than this holds only rounding.
_NOTHING = 1e-13
#: A trial looks for the nearest 10 among so many rows, from the first so many of them.
TRIAL_ROWS, _TRIAL_QUERIES, TRIAL_K = 2048, 256, 10
SAMPLE_ROWS = TRIAL_ROWS + _CENTRE_ROWS
#: Estimators are judged at these k: a sample's very nearest are like a table's nearest 10.
_JUDGED = (1, 2, 3)
_SHARES = (0.4, 0.75)


def most_bytes(width: int) -> int:
    return -(-(trellis.MOST_BITS * width + _HEADER_BITS) // 8)


class Designer:
    """`rows` are a sample in random order, prepared for the metric. `components` are rows too."""

    def __init__(
        self, rows: Matrix, mean: Array, components: Array, unit: float, metric: str, seed: int
    ) -> None:
        self._metric, self._seed = metric, seed
        self._frame = Frame(mean, _with_mean(components.T, mean, len(components)), unit)
        self._rows, count = rows[:TRIAL_ROWS], rows.shape[0]
        inside = self._frame.coordinates(rows)[0].astype(np.float32, copy=False)
        self._centres = _centres(inside[-_CENTRE_ROWS:])
        left = inside - self._centres[nearest_centre(self._centres, inside)]
        variances = np.einsum("ij,ij->j", left, left).astype(np.float64) / count
        self._variances = np.where(variances > _NOTHING, variances, 0)
        if not self._variances.any():
            self._variances[0] = _NOTHING
        lengths = np.sqrt(squared_norms(rows)) / unit
        #: The length that every row has, if there is one.
        self._radius = lengths.mean() if np.ptp(lengths) < 1e-3 * min(1, lengths.max()) else None
        self._queries = self._rows[:_TRIAL_QUERIES]
        self._truth = self._nearest(self._queries, self._rows)

    def best(self, n_bytes: int) -> tuple[Codebook, float]:
        """The codebook for a budget, and its recall in the trial."""
        choices = self._choices()
        trials = self._trials(self._book(n_bytes, *choices[0]), n_bytes, choices)
        book, found = max(trials, key=lambda trial: sum(self._recall(trial[1], k) for k in _JUDGED))
        recall = self._recall(found, TRIAL_K)
        if _extra(n_bytes, book.estimator) != _extra(n_bytes, choices[0][0]):
            book, recall = self.like(book, n_bytes)
        return replace(book, identity=_identity(book)), recall

    def like(self, other: Codebook, n_bytes: int) -> tuple[Codebook, float]:
        """With the estimator of another, and no identity."""
        choice = (other.estimator, other.share)
        book, found = next(self._trials(self._book(n_bytes, *choice), n_bytes, [choice]))
        return book, self._recall(found, TRIAL_K)

    def _recall(self, found: Array, k: int) -> float:
        hits = found[:, :k, np.newaxis] == self._truth[:, np.newaxis, :k]
        return float(hits.any(axis=2).mean())

    def _choices(self) -> list[tuple[str, float]]:
        """They share the first one's coordinates, which differ from their own by a few bits."""
        choices = [("length" if self._radius is None else "sphere", 0.0), ("decoded", 0.0)]
        if self._metric != "inner_product":
            choices += [("residual", share) for share in _SHARES]
        return choices

    def _book(self, n_bytes: int, estimator: str, share: float) -> Codebook:
        """Its extras are still to be measured."""
        check_bits, gain_bits = (4, 4) if n_bytes >= _ROOMY else (2, 0)
        header = check_bits + gain_bits + len(self._centres).bit_length() - 1
        bits = trellis.allocate(self._variances, 8 * n_bytes - header - _extra(n_bytes, estimator))
        coded = np.count_nonzero(bits)
        order = np.argsort(-bits, kind="stable")[: max(coded, CENTRE_WIDTH)]
        bits, variances = bits[order][:coded], self._variances[order][:coded]
        basis, centres = self._frame.basis[:, order], self._centres[:, order]
        random = np.random.default_rng(self._seed)
        for group, _ in trellis.runs(bits):
            # Each part takes every so-manyth direction, and so has its share of the strong ones.
            parts = -(-(group.stop - group.start) // _ROTATED)
            for first in range(parts):
                part = slice(group.start + first, group.stop, parts)
                turn = np.linalg.qr(random.standard_normal((len(bits[part]),) * 2))[0]
                basis[:, part], centres[:, part] = basis[:, part] @ turn, centres[:, part] @ turn
                variances[part] = variances[part] @ turn**2
        # The centres must move with the basis, which may gain the direction of the mean.
        basis = _with_mean(basis, self._frame.mean, len(order))
        centres = np.pad(centres, [(0, 0), (0, basis.shape[1] - len(order))])
        return Codebook(
            metric=self._metric,
            frame=replace(self._frame, basis=basis),
            centres=np.ascontiguousarray(centres),
            gains=(2 ** (0.4 * (np.arange(2**gain_bits) - 2**gain_bits // 2))).astype(np.float32),
            trellis=Trellis.gaussian(bits, np.sqrt(variances)),
            estimator=estimator,
            share=share,
            extras=np.ones(1, np.float32),
            check_bits=check_bits,
            identity="0",
        )

    def _trials(
        self, book: Codebook, n_bytes: int, choices: list[tuple[str, float]]
    ) -> Iterator[tuple[Codebook, Array]]:
        """The book under each estimator, and the neighbours that it finds."""
        inside, outside = book.frame.coordinates(self._rows)
        decoded = book.restore(book.quantise(inside))
        queries = book.query_points(self._queries)
        for estimator, share in choices:
            book = replace(book, estimator=estimator, share=share)
            extra = extras = np.full(1, self._radius if estimator == "sphere" else 1, np.float32)
            if bits := _extra(n_bytes, estimator):
                extra = book.extra(inside, outside, decoded)
                extras = _levels(extra, 2**bits)
                extra = extras[nearest_level(extras, extra)]
            yield replace(book, extras=extras), self._nearest(queries, book.points(decoded, extra))

    def _nearest(self, queries: Matrix, points: Matrix) -> Array:
        """The numbers of the nearest points to each query, but for the one that it is."""
        count = queries.shape[0]
        nearest = Nearest(queries, TRIAL_K + 1, self._metric)
        nearest.add(points, [pa.array(np.arange(points.shape[0]))])
        found = nearest.result().as_matrices(count)[0]
        return np.asarray(found[others(found, np.arange(count))])


def _extra(n_bytes: int, estimator: str) -> int:
    return (8 if n_bytes >= _ROOMY else 5) if estimator in ("residual", "length") else 0


def _with_mean(basis: Array, mean: Array, width: int) -> Array:
    """The basis in float32, with one more column if the mean lies outside its span."""
    rest = mean - basis @ (mean @ basis)
    if width < len(mean) and np.linalg.norm(rest) > 1e-5 * np.linalg.norm(mean):
        rest -= basis @ (rest @ basis)
        basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.ascontiguousarray(basis, np.float32)


def _centres(inside: Array) -> Array:
    """Lloyd's k-means on the leading coordinates, from the first rows."""
    count = min(256, 2 ** (max(1, len(inside) // _ROWS_A_CENTRE).bit_length() - 1))
    points = np.ascontiguousarray(inside[:, : CENTRE_WIDTH // 2])
    centres, every = points[:count], np.arange(len(points))
    for _ in range(_LLOYD_STEPS):
        owners = nearest_centre(centres, points)
        weights = 1 / np.bincount(owners)[owners].astype(np.float32)
        means = sparse.csr_matrix((weights, (owners, every)), (count, len(points)))
        centres = means @ points
    centres = means @ inside
    centres[:, CENTRE_WIDTH:] = 0  # further out, they would hold little but the sample's noise
    return np.asarray(centres)


def _levels(values: Array, count: int) -> Array:
    """Close together where the values are common, and reaching from 0 to well past them all."""
    steps, low, high = np.linspace(0, 1, count - count // 8), values.min(), values.max()
    inner = (np.quantile(values, steps) + low + steps * (high - low)) / 2
    beyond = high * np.geomspace(1, 16, count // 8)[1:]
    return np.concatenate([[0], inner, beyond]).astype(np.float32)


def _identity(book: Codebook) -> str:
    frame, coder = book.frame, book.trellis
    digest = hashlib.sha256(repr((book.metric, book.estimator, book.share, frame.unit)).encode())
    for array in (frame.mean, frame.basis, book.centres, book.extras, coder.bits, coder.scales):
        digest.update(array.tobytes())
    return digest.hexdigest()[:16]
