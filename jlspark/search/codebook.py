"""A row as a code, and a code as a point.

Rows are first given coordinates, in an orthonormal basis through their mean. A code then holds:

    check | centre | gain | extra | a field for each coded coordinate | zeros to a whole byte

and stands for `centres[centre] + gains[gain] * scales * levels`. docs/model-format.md has each bit.
Stored outputs depend on this layout.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from jlspark.core.errors import InputError
from jlspark.core.matrix import (
    CACHED_VALUES,
    LARGEST_VALUE,
    Array,
    Matrix,
    dense,
    require_usable,
    slices,
    squared_norms,
    unusable_rows,
)
from jlspark.core.pools import Mapper, serial_map
from jlspark.search import packing
from jlspark.search.metrics import SearchSpace, normalised_for, require_nonzero
from jlspark.search.trellis import Trellis

#: How a code becomes the point that is searched:
#: - decoded: the decoded row.
#: - residual: the decoded row, set off from every query by `extra`, a share of its own error.
#: - length: the decoded row times `extra`, which restores the row's length.
#: - sphere: the decoded row scaled to `extra`, the length that all sampled rows had. A row of
#:   another length has 0 there, and is left as decoded.
ESTIMATORS = ("decoded", "residual", "length", "sphere")
#: The check, the centre, the gain and the extra.
_HEADER_FIELDS = 4
#: Rows are coded so many at a time: enough to pay for a step of the trellis in Python.
_CHUNK_ROWS = 2048
#: Beyond so many standard deviations, squares would overflow float32.
_MAX_DEVIATIONS = 1e12
#: Beyond so many, the origin's coordinates would swamp a row's in float32.
_MAX_FLOAT32_OFFSET = 30
#: A row is on the sphere if its length is within this share of the radius.
_SPHERE_TOLERANCE = 0.01
#: The mean lies in a float32 basis's span if less than this share of it is outside.
_IN_SPAN = 1e-5
#: The scores of this many rows against 256 centres stay in the cache.
_CENTRE_CHUNK_ROWS = 512
#: A row that is over this multiple of its decoded length was an outlier, and shortened to be coded.
_OUTLIER_STRETCH = 2
#: Vectors of length 1, rounded to multiples of this, have dot products that float64 holds exactly.
_GRID = 2.0**-26
#: Sparse queries are made dense so many values at a time.
_DENSE_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Axes:
    """Orthonormal axes through the rows' mean. Their span holds the mean, and so the origin."""

    mean: Array
    #: (input_dim, width), orthonormal columns.
    basis: Array
    #: A coordinate of 1 is this length, so that float32 holds them whatever the rows' scale.
    unit: float
    #: If outliers were left out of the fit: the distance from the mean, in units, where they begin.
    outlier_radius: float | None = None

    @classmethod
    def spanning_mean(cls, mean: Array, basis: Array, unit: float) -> Axes:
        """Make axes from `basis`, with one more if the mean lies outside its span."""
        rest = mean - basis @ (mean @ basis)
        if basis.shape[1] < len(mean) and np.linalg.norm(rest) > _IN_SPAN * np.linalg.norm(mean):
            rest -= basis @ (rest @ basis)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        return cls(np.array(mean), np.ascontiguousarray(basis, np.float32), unit)

    @cached_property
    def offset(self) -> Array:
        """Add this to coordinates to measure them from the origin."""
        offset: Array = self.mean @ self.basis / self.unit
        return offset.astype(np.float32) if np.abs(offset).max() < _MAX_FLOAT32_OFFSET else offset

    def coordinates(self, rows: Matrix) -> tuple[Array, Array]:
        """Return each row's coordinates, and its residual: the squared distance from the span."""
        with np.errstate(over="ignore", invalid="ignore"):
            convert = self._of_sparse if self._stays_sparse(rows) else self._of_dense
            coords, residuals = convert(rows)
            too_far = ~(lengths_squared(coords) + residuals < _MAX_DEVIATIONS**2)
        if not too_far.any():
            return coords, residuals
        require_usable(rows)
        if self.outlier_radius is None:
            raise InputError(
                f"A row lies over {_MAX_DEVIATIONS:g} times as far from the mean as the rows that "
                "the encoder was fitted on. Fix the row, or fit an encoder on such rows."
            )
        # Outliers are expected, and it is enough that their codes are far from the others.
        for row in np.flatnonzero(too_far):
            centred = dense(rows[row : row + 1])[0] - self.mean.astype(np.float64)
            coords[row] = _MAX_DEVIATIONS * (centred / np.linalg.norm(centred)) @ self.basis
            residuals[row] = max(0, _MAX_DEVIATIONS**2 - coords[row] @ coords[row])
        return coords, residuals

    def query_coordinates(self, rows: Matrix) -> tuple[Array, Array]:
        """Do as `coordinates`, more slowly, with bits that do not depend on the other rows."""
        if self._stays_sparse(rows):
            return self._of_sparse(rows)  # SciPy multiplies one row at a time
        coords = np.empty((rows.shape[0], self.basis.shape[1]))
        squares = np.empty(rows.shape[0])
        for part in slices(rows.shape[0], _DENSE_VALUES // rows.shape[1]):
            centred = np.subtract(dense(rows[part]), self.mean, dtype=np.float64)
            coords[part] = repeatable_product(centred, self.basis)
            squares[part] = squared_norms(centred)
        residuals = np.maximum(squares - squared_norms(coords), 0)
        return coords / self.unit, residuals / self.unit**2

    def is_outlier(self, coords: Array, residuals: Array) -> Array:
        if self.outlier_radius is None:
            return np.zeros(len(coords), bool)
        return np.asarray(lengths_squared(coords) + residuals > self.outlier_radius**2)

    def _stays_sparse(self, rows: Matrix) -> bool:
        return sparse.issparse(rows) and self.offset.dtype == np.float32

    def _of_sparse(self, rows: Matrix) -> tuple[Array, Array]:
        rows = rows.astype(np.float64) / self.unit
        coords = np.asarray(rows @ self.basis)
        return coords - self.offset, np.maximum(squared_norms(rows) - squared_norms(coords), 0)

    def _of_dense(self, rows: Matrix) -> tuple[Array, Array]:
        centred, mean = np.empty(rows.shape, np.float32), self.mean.astype(rows.dtype)
        for part in slices(rows.shape[0], CACHED_VALUES // rows.shape[1]):
            np.divide(dense(rows[part]) - mean, self.unit, out=centred[part])
        coords = centred @ self.basis
        return coords, np.maximum(lengths_squared(centred) - lengths_squared(coords), 0)


@dataclass(frozen=True, eq=False)
class Codebook:
    """What executors need of an encoder. The length of each table is a power of two."""

    metric: str
    axes: Axes
    centres: Array
    gains: Array
    #: Codes the first coordinates. The others are left at their centre's.
    trellis: Trellis
    estimator: str
    #: For residual, the share of a row's squared error that is added to its squared distances.
    share: float
    #: The values that a code's extra can stand for, in rising order.
    extras: Array
    check_bits: int
    #: 16 hexadecimal digits, which key the check.
    identity: str

    @cached_property
    def widths(self) -> Array:
        """The number of bits in each field."""
        tables = [len(table).bit_length() - 1 for table in (self.centres, self.gains, self.extras)]
        return np.concatenate([[self.check_bits], tables, self.trellis.bits])

    @property
    def n_bytes(self) -> int:
        return -(-int(self.widths.sum()) // 8)

    @property
    def space(self) -> SearchSpace:
        return SearchSpace(self.metric, self.query_points, self.code_points, self.axes.unit)

    @property
    def _shortens_outliers(self) -> bool:
        return self.axes.outlier_radius is not None and self.estimator == "length"

    def encode(self, rows: Matrix, pool: Mapper = serial_map) -> Array:
        require_usable(rows)
        require_nonzero(rows, self.metric)
        codes = np.empty((rows.shape[0], self.n_bytes), np.uint8)

        def fill(part: slice) -> None:
            coords, residuals = self.axes.coordinates(normalised_for(rows[part], self.metric))
            fields = self.quantise(self.to_quantise(coords, residuals))
            if len(self.extras) > 1:
                extra = self.extra(coords, residuals, self.restore(fields))
                fields[3] = nearest_level(self.extras, extra)
            codes[part] = packing.pack(fields, self.widths)

        pool(fill, slices(rows.shape[0], _CHUNK_ROWS))
        check = packing.checks(codes, self.identity, self.check_bits)
        codes[:, 0] |= check << np.uint8(8 - self.check_bits)
        return codes

    def decode(self, codes: Array) -> Array:
        fields = self._checked_fields(codes)
        coords = self.restore(fields)
        if self._shortens_outliers:
            offset, extra = self.axes.offset, self.extras[fields[3], np.newaxis]
            coords = np.where(extra > _OUTLIER_STRETCH, extra * (coords + offset) - offset, coords)
        rows = (coords @ self.axes.basis.T).astype(np.float64) * self.axes.unit + self.axes.mean
        return np.asarray(normalised_for(rows, self.metric))

    def to_quantise(self, coords: Array, residuals: Array) -> Array:
        """Return the coordinates to code. Outliers are shortened if `extra` restores lengths."""
        if not self._shortens_outliers:
            return coords
        offset, far = self.axes.offset, self.axes.is_outlier(coords, residuals)
        from_origin, usual = coords[far] + offset, np.sqrt(1 + offset @ offset)
        lengths = np.sqrt(lengths_squared(from_origin) + residuals[far])
        coords = coords.copy()
        coords[far] = from_origin * (usual / np.maximum(lengths, usual))[:, np.newaxis] - offset
        return coords

    def quantise(self, coords: Array) -> Array:
        """Return the fields, (fields, rows), with the check and the extra left at zero."""
        coords, scales = coords.astype(np.float32, copy=False), self.trellis.scales
        fields = np.zeros((len(self.widths), len(coords)), np.uint16)
        fields[1] = centre = nearest_centre(self.centres, coords)
        standard = (coords[:, : len(scales)] - self.centres[:, : len(scales)][centre]) / scales
        if len(self.gains) > 1:
            spread = np.sqrt(lengths_squared(standard) / len(scales))
            fields[2] = gain = nearest_level(self.gains, spread)
            standard /= self.gains[gain, np.newaxis]
        fields[_HEADER_FIELDS:] = self.trellis.quantise(np.ascontiguousarray(standard.T))
        return fields

    def restore(self, fields: Array) -> Array:
        """Return the coordinates that fields stand for."""
        values = self.trellis.restore(fields[_HEADER_FIELDS:])
        values *= self.trellis.scales[:, np.newaxis]
        values *= self.gains[fields[2]]
        coords: Array = self.centres[fields[1]]
        coords[:, : len(values)] += values.T
        return coords

    def extra(self, coords: Array, residuals: Array, decoded: Array) -> Array:
        """Return the one further number that the estimator stores for each row."""
        if self.estimator == "residual":
            return np.asarray(np.sqrt(lengths_squared(coords - decoded) + residuals))
        length = np.sqrt(lengths_squared(coords + self.axes.offset) + residuals)
        if self.estimator == "sphere":
            radius = self.extras[-1]
            return np.where(np.abs(length - radius) < _SPHERE_TOLERANCE * radius, radius, 0)
        return np.asarray(length / self._lengths(decoded))

    def points(self, decoded: Array, extra: Array) -> Array:
        """Return the points to search: one added axis holds queries' residuals, one rows'."""
        offset = self.axes.offset
        points = np.zeros((len(decoded), decoded.shape[1] + 2), offset.dtype)
        coords = points[:, :-2]
        coords[:] = decoded
        if self.estimator == "residual":
            points[:, -1] = np.sqrt(self.share) * extra
        elif self.estimator != "decoded":
            if self.estimator == "sphere":
                extra = np.where(extra > 0, extra / self._lengths(decoded), 1)
            coords += (extra - 1).astype(offset.dtype)[:, np.newaxis] * (decoded + offset)
        if self.metric == "inner_product":
            coords += offset
        return points

    def code_points(self, codes: Array) -> Array:
        fields = self._checked_fields(codes)
        return self.points(self.restore(fields), self.extras[fields[3]])

    def query_points(self, rows: Matrix) -> Array:
        require_usable(rows)
        rows = normalised_for(rows.astype(np.float64, copy=False), self.metric)
        points = np.zeros((rows.shape[0], self.axes.basis.shape[1] + 2))
        with np.errstate(over="ignore", invalid="ignore"):
            if self.metric == "inner_product":
                points[:, :-2] = repeatable_product(rows, self.axes.basis) / self.axes.unit
            else:
                points[:, :-2], residuals = self.axes.query_coordinates(rows)
                points[:, -2] = np.sqrt(residuals)
        if len(unusable_rows(points)):
            raise InputError(
                f"A query is over {LARGEST_VALUE:g} times as large as the rows that the encoder "
                "was fitted on. Fix the query, or fit an encoder on such rows."
            )
        return points

    def _lengths(self, decoded: Array) -> Array:
        squares = lengths_squared(decoded + self.axes.offset)
        return np.asarray(np.sqrt(np.maximum(squares, np.float32(1e-20))))  # never divide by 0

    def _checked_fields(self, codes: Array) -> Array:
        remedy = "Use the encoder that wrote them, or encode the rows again."
        if codes.shape[1] != self.n_bytes:
            raise InputError(
                f"These codes are from another model: they have {codes.shape[1]:,} bytes, and "
                f"this encoder's have {self.n_bytes:,}. {remedy}"
            )
        fields = packing.unpack(codes, self.widths)
        if (fields[0] != packing.checks(codes, self.identity, self.check_bits)).any():
            raise InputError(
                "Some of these codes are from another model, or are damaged: they fail the check "
                f"of encoder {self.identity}. {remedy}"
            )
        return fields


def repeatable_product(rows: Matrix, basis: Array) -> Array:
    """Return `rows @ basis`, for columns of length 1, about as precisely as float32.

    BLAS adds in an order that depends on the processor and on a row's position in the matrix. Here
    both factors are first rounded so that every partial sum is exact, and no order can matter.
    """
    rows = rows.astype(np.float64, copy=False)
    if sparse.issparse(rows):
        return np.asarray(rows @ basis)  # SciPy multiplies one row at a time
    exponents = np.frexp(np.sqrt(squared_norms(rows)))[1]
    steps = np.ldexp(_GRID, exponents)[:, np.newaxis]
    product = np.rint(rows / steps) @ np.rint(basis / _GRID).astype(np.float64)
    return np.asarray(product * (steps * _GRID))


def lengths_squared(rows: Array) -> Array:
    """Return each row's squared length, in the rows' own precision."""
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def nearest_centre(centres: Array, points: Array, pool: Mapper = serial_map) -> Array:
    halves = lengths_squared(centres) / 2

    def nearest(part: slice) -> Array:
        scores = points[part] @ centres.T
        return np.asarray(np.subtract(scores, halves, out=scores).argmax(axis=1))

    return np.concatenate(pool(nearest, slices(len(points), _CENTRE_CHUNK_ROWS)))


def nearest_level(levels: Array, values: Array) -> Array:
    return np.asarray(np.searchsorted((levels[1:] + levels[:-1]) / 2, values))
