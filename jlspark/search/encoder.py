"""The encoder: a model whose codes can be decoded and searched."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from jlspark.core.blocks import stack
from jlspark.core.errors import InputError
from jlspark.core.matrix import Array, Matrix, as_matrix, is_one_vector, require_usable, slices
from jlspark.core.pools import small_work_pool
from jlspark.core.table import Json, RowMap
from jlspark.models.base import Model
from jlspark.search import neighbors, packing, report, reranking
from jlspark.search.codebook import ESTIMATORS, Axes, Codebook
from jlspark.search.metrics import METRICS, SearchSpace, require_nonzero
from jlspark.search.nearest import Candidates
from jlspark.search.neighbors import SearchSettings, Wanted
from jlspark.search.trellis import Trellis, runs
from jlspark.storage.model_format import Parts

_SOURCE = "the result of the encoder's transform, or the column that `jlspark encode` wrote"
#: Rows are decoded, or reranked, this many values at a time.
_CHUNK_VALUES = 2**20
#: The layout of an encoder's codes. Any change to it takes a new number.
_CODE_LAYOUT = 1
#: The fields of a codebook that are stored as values and as arrays, and those of its trellis.
_VALUES = ("metric", "estimator", "share", "check_bits", "identity")
_TABLES, _TRELLIS = ("centres", "gains", "extras"), ("bits", "scales", "levels")


@dataclass(frozen=True)
class SampleRecall:
    """The recall among a sample of the fitted rows. Among more rows, it is lower."""

    n_rows: int
    k: int
    #: Some lengths of code, the encoder's own among them, and the recall at each.
    n_bytes: list[int]
    recall: list[float]


@dataclass(frozen=True, eq=False, repr=False)
class Encoder(Model):
    """Turns rows into short codes, which can be decoded and searched.

    Fit one with `jlspark.encoder` or `jlspark.encode`. A code holds all that its row needs.

    Attributes
    ----------
    input_dim : int
        The width of a row.
    output_dim : int
        The bytes in a code.
    metric : {"euclidean", "cosine", "inner_product"}
        The measure of nearness that the codes keep.
    n_rows, seed : int
        How many rows it was fitted on, and the seed of the fit.
    trial : SampleRecall
        The recall that the fit measured on its sample, at several lengths of code.

    Notes
    -----
    The other fields are internal. `codebook` holds the components, centres and quantisers.
    `is_float32` says whether rows decode to float32, and `layout` names the fitted columns.

    Examples
    --------
    >>> import numpy as np, jlspark
    >>> X = np.array([[0.0, 0, 9], [0, 8, 0], [7, 0, 0], [5, 5, 5]])
    >>> model = jlspark.encoder(X, n_bytes=4)
    >>> model.input_dim, model.metric
    (3, 'euclidean')
    """

    kind = "encoder"
    title = "Encoder"
    form = "bytes"
    codebook: Codebook
    n_rows: int
    seed: int
    trial: SampleRecall
    #: Whether the fitted rows were float32, as decoded ones then are.
    is_float32: bool

    @property
    def input_dim(self) -> int:
        return len(self.codebook.axes.mean)

    @property
    def output_dim(self) -> int:
        """The number of bytes in a code."""
        return self.codebook.n_bytes

    @property
    def metric(self) -> str:
        return self.codebook.metric

    @property
    def refuses_zeros(self) -> bool:
        return self.metric == "cosine"

    def row_map(self) -> RowMap:
        return self.codebook.encode

    def transform(self, X: Any) -> Array:
        """Encode rows, or one row.

        Parameters
        ----------
        X : array, sparse matrix, table or row
            Rows `input_dim` wide. A table gives the columns that were fitted, by name.

        Returns
        -------
        ndarray of uint8, shape (n, output_dim)
            One row gives one code, of shape (output_dim,).

        Examples
        --------
        >>> import numpy as np, jlspark
        >>> X = np.array([[0.0, 0, 9], [0, 8, 0], [7, 0, 0], [5, 5, 5]])
        >>> model = jlspark.encoder(X, n_bytes=4)
        >>> model.transform(X).shape
        (4, 4)
        """
        with small_work_pool() as pool:
            return self.apply(partial(self.codebook.encode, pool=pool), X)

    def inverse_map(self) -> RowMap:
        """Return `inverse_transform` for a matrix of bytes, to send to executors."""
        return self.codebook.decode

    def inverse_transform(self, codes: Any) -> Array:
        """Decode codes to the rows that they stand for.

        Parameters
        ----------
        codes : ndarray of uint8, bytes, or sequence of bytes
            Codes from this encoder. Another's are refused.

        Returns
        -------
        ndarray of shape (n, input_dim)
            In the fitted rows' precision, and under cosine of length 1. One code gives one row.

        Examples
        --------
        >>> import numpy as np, jlspark
        >>> X = np.array([[0.0, 0, 9], [0, 8, 0], [7, 0, 0], [5, 5, 5]])
        >>> model = jlspark.encoder(X, n_bytes=4)
        >>> np.allclose(model.inverse_transform(model.transform(X)), X, atol=0.5)
        True
        """
        matrix = packing.as_codes(codes, _SOURCE)
        dtype = np.float32 if self.is_float32 else np.float64
        rows = np.empty((len(matrix), self.input_dim), dtype)
        for part in slices(max(1, len(matrix)), _CHUNK_VALUES // self.input_dim):
            rows[part] = self.codebook.decode(matrix[part])
        is_vector = isinstance(codes, np.ndarray) and codes.ndim == 1 and codes.dtype == np.uint8
        is_one = is_vector or isinstance(codes, bytes | bytearray)
        return np.asarray(rows[0]) if is_one else rows

    def search(
        self,
        codes: Any,
        queries: Any,
        k: int = 10,
        *,
        rerank: Any = None,
        shortlist: int | None = None,
    ) -> tuple[Array, Array]:
        """Find the codes nearest to each query, by comparing it with all of them.

        Parameters
        ----------
        codes : ndarray of uint8, or sequence of bytes
            Codes from this encoder.
        queries : array, sparse matrix, table or row
            Vectors like those that were encoded.
        k : int, default 10
            Neighbours for each query. With fewer codes, all are given.
        rerank : array, sparse matrix or table, optional
            The rows that were encoded, in order. The shortlist is then ranked by exact distances.
        shortlist : int, optional
            How many rows to rerank for each query, by default 10 k.

        Returns
        -------
        indices : ndarray of shape (n_queries, k)
            Positions in `codes`, nearest first, with ties to the earlier code.
        distances : ndarray of shape (n_queries, k)
            Euclidean, 1 less the cosine, or the inner product negated. Without `rerank` they are
            estimates.

        Examples
        --------
        >>> import numpy as np, jlspark
        >>> X = np.array([[0.0, 0, 9], [0, 8, 0], [7, 0, 0], [5, 5, 5]])
        >>> model = jlspark.encoder(X, n_bytes=4)
        >>> model.search(model.transform(X), [[7, 0, 2]], k=1, rerank=X)
        (array([[2]]), array([[2.]]))
        """
        depth = SearchSettings(k, shortlist).depth(rerank is not None)
        stored, queries = packing.as_codes(codes, _SOURCE), stack([*self.feature_batches(queries)])
        query_rows, space = self._matrix(queries, "queries"), self.codebook.space
        require_usable(query_rows)
        require_nonzero(query_rows, self.metric)
        if not len(stored):
            raise InputError("There are no codes to search. Encode some rows first.")
        if rerank is not None:
            rerank = self._originals(rerank, len(stored))
        shape = (query_rows.shape[0], min(k, len(stored)))
        indices, distances = np.empty(shape, np.int64), np.empty(shape)
        batch = (stored, pa.array(np.arange(len(stored))))
        for part in neighbors.blocks(query_rows, min(depth, len(stored))):
            points = space.query_points(query_rows[part])
            candidates = neighbors.scan(iter([batch]), space, points, Wanted(depth))
            assert candidates is not None
            if rerank is not None:
                candidates = self._rerank(candidates, query_rows[part], rerank, k)
            indices[part], distances[part] = candidates.as_matrices(part.stop - part.start)
        if rerank is not None:
            space = SearchSpace.of_vectors(self.metric)
        distances = space.distances(distances)
        return (indices[0], distances[0]) if is_one_vector(queries) else (indices, distances)

    def figures(self) -> Json:
        codebook = self.codebook
        groups = runs(codebook.trellis.bits)
        return {
            "n_rows": self.n_rows,
            "bytes_a_row": self.output_dim,
            "metric": self.metric,
            "seed": self.seed,
            "identity": codebook.identity,
            "estimator": codebook.estimator,
            "centres": len(codebook.centres),
            "groups": [{"bits": bits, "directions": run.stop - run.start} for run, bits in groups],
            "trial": asdict(self.trial),
        }

    def to_parts(self) -> Parts:
        codebook, axes = self.codebook, self.codebook.axes
        values: Json = {"code_layout": _CODE_LAYOUT, "unit": axes.unit}
        if axes.outlier_radius is not None:
            values["fence"] = axes.outlier_radius
        values |= {name: getattr(codebook, name) for name in _VALUES}
        values |= {"n_rows": self.n_rows, "seed": self.seed, "single": self.is_float32}
        arrays = {"mean": axes.mean, "basis": axes.basis}
        arrays |= {name: getattr(codebook, name) for name in _TABLES}
        arrays |= {name: getattr(codebook.trellis, name) for name in _TRELLIS}
        return values | {"trial": asdict(self.trial)}, arrays

    @classmethod
    def from_parts(cls, values: Json, arrays: dict[str, Array]) -> Encoder:
        is_known = values["code_layout"] == _CODE_LAYOUT and values["metric"] in METRICS
        if not (is_known and values["estimator"] in ESTIMATORS):
            raise InputError("its code comes from a newer jlspark. Upgrade jlspark.")
        axes = Axes(arrays["mean"], arrays["basis"], values["unit"], values.get("fence"))
        trellis = Trellis(**{name: arrays[name] for name in _TRELLIS})
        parts: Json = {name: values[name] for name in _VALUES}
        parts |= {name: arrays[name] for name in _TABLES}
        codebook = Codebook(axes=axes, trellis=trellis, **parts)
        trial = SampleRecall(**values["trial"])
        return cls(codebook, values["n_rows"], values["seed"], trial, values["single"])

    summary_lines = report.encoder_summary
    panels = report.encoder_panels

    def __repr__(self) -> str:
        return (
            f"Encoder({self.input_dim} -> {self.output_dim} bytes, metric={self.metric!r}, "
            f"identity={self.codebook.identity!r})"
        )

    def _matrix(self, rows: Any, name: str) -> Matrix:
        matrix = as_matrix(rows)
        if matrix.shape[1] != self.input_dim:
            raise InputError(
                f"The {name} are {matrix.shape[1]:,} wide, but the encoder takes rows "
                f"{self.input_dim:,} wide. Give vectors like those that were encoded, not codes."
            )
        return matrix

    def _originals(self, rows: Any, count: int) -> Matrix:
        rows = stack([*self.feature_batches(rows)])
        # A large array may be mapped from a file, so only the shortlisted rows are ever read.
        if not (isinstance(rows, np.ndarray) and rows.shape[1:] == (self.input_dim,)):
            rows = self._matrix(rows, "rows to rerank by")
        if rows.shape[0] != count:
            raise InputError(
                f"There are {count:,} codes and {rows.shape[0]:,} rows to rerank by. Give the "
                "rows that were encoded, in the same order."
            )
        return rows

    def _rerank(self, pairs: Candidates, queries: Matrix, originals: Matrix, k: int) -> Candidates:
        positions, scores = pairs.ids[0].to_numpy(), np.empty(len(pairs.scores))
        space = SearchSpace.of_vectors(self.metric)
        points = space.query_points(queries)
        for part in slices(len(positions), _CHUNK_VALUES // self.input_dim):
            shortlisted, right = np.unique(positions[part], return_inverse=True)
            rows = as_matrix(originals[shortlisted])
            require_usable(rows)
            scores[part] = reranking.exact_scores(space, points, rows, pairs.queries[part], right)
        return Candidates.best(k, pairs.queries, scores, pairs.ids)
