"""Choosing a projection: its size from a tolerance, and its method from its cost."""

from __future__ import annotations

import bisect
import importlib.util
import math

from jlspark.core.cache import CACHE_BYTES
from jlspark.core.errors import InputError, byte_size, fraction, one_of, valid_seed, whole_number
from jlspark.core.limits import MAX_WIDTH
from jlspark.projections.base import Projection
from jlspark.projections.operators import KINDS, CountSketch, Fjlt, Sparse, padded_width

METHODS = ("auto", *KINDS)
#: The methods for which `dim_for` is a theorem rather than a rule of thumb.
PROVED = ("gaussian", "rademacher", "achlioptas")
DELTA = 0.05


def min_dim(n: int, eps: float, delta: float = DELTA) -> int:
    """The least width at which a Gaussian projection keeps every distance among `n` points.

    With probability 1 - delta, every squared distance stays within a factor 1 +- eps. This is
    the union bound over pairs with the exact chi-squared tails.

    >>> min_dim(1_000_000, 0.1)
    11511
    """
    from scipy.special import chdtr, chdtrc

    pairs = math.comb(whole_number("n", n), 2)
    eps, delta = fraction("eps", eps), fraction("delta", delta)

    def enough(m: int) -> bool:
        return bool(pairs * (chdtr(m, m * (1 - eps)) + chdtrc(m, m * (1 + eps))) <= delta)

    if not enough(2**62):
        raise InputError(f"No width reaches eps = {eps:g}. Choose a larger eps.")
    return 1 + bisect.bisect_left(range(1, 2**62), True, key=enough)


def dim_for(method: str, n: int, eps: float) -> int:
    """The width that `method` needs. Methods outside `PROVED` borrow the Gaussian's."""
    gaussian = min_dim(n, eps)
    if method not in ("rademacher", "achlioptas"):
        return gaussian
    return math.ceil((4 * math.log(n) - 2 * math.log(DELTA)) / (eps**2 / 2 - eps**3 / 3))


def projection(
    method: str = "auto", input_dim: int = 0, output_dim: int = 0, seed: int = 0
) -> Projection:
    """Make a random projection. The same arguments give the same matrix in every release.

    `auto` picks the fastest method for dense rows; the result's `method` says which.

    >>> import numpy as np
    >>> p = projection("srht", input_dim=1000, output_dim=64, seed=7)
    >>> p.transform(np.ones((3, 1000), np.float32)).shape
    (3, 64)
    """
    one_of("method", method, METHODS)
    width = whole_number("input_dim", input_dim, most=MAX_WIDTH)
    dim = whole_number("output_dim", output_dim)
    seed = valid_seed(seed)
    if dim > width:
        raise InputError(
            f"A projection to {dim:,} dimensions would widen rows that have {width:,}. "
            f"Ask for at most {width:,}."
        )
    if method == "auto":
        method = fastest_method(width, dim)
    if method == "fjlt":
        # Ailon and Chazelle want about log(n d) entries in each row of P; n is taken as a million.
        padded = padded_width(width)
        return Fjlt(width, dim, seed, min(1.0, math.ceil(math.log(1e6 * padded)) / padded))
    if method == "sparse":
        return Sparse(width, dim, seed, min(8, dim))
    if method == "countsketch":
        return CountSketch(width, dim, seed, 1)
    return KINDS[method](width, dim, seed)


def fastest_method(width: int, dim: int, nonzeros: float | None = None) -> str:
    """The cheapest method with light tails. `nonzeros` is the mean a row, for sparse storage.

    Costs are nanoseconds a float32 row, fitted to `make benchmarks CASES=methods`.
    """
    padded = padded_width(width)
    has_numba = importlib.util.find_spec("numba") is not None
    costs = {"srht": 0.25 * padded + 2.5 * dim if has_numba else 3.0 * padded + 5.0 * dim}
    if nonzeros is not None:
        if nonzeros < width / 10:
            return "sparse"
        costs["sparse"] = 20.0 * nonzeros
    else:
        costs["sparse"] = 3.0 * width
    if _fits(width, dim):
        costs["gaussian"] = 0.011 * width * dim
        if costs["gaussian"] < 1000:  # reading the row costs more: keep the proved method
            return "gaussian"
    return min(costs, key=costs.__getitem__)


def for_table(
    method: str,
    width: int,
    nonzeros: float | None,
    seed: int,
    *,
    dim: int | None = None,
    eps: float | None = None,
    n_rows: int = 0,
) -> Projection:
    """The projection for a whole table, given `dim`, or else `eps` and `n_rows`."""
    if dim is None:
        assert eps is not None
        dim = dim_for(method, n_rows, eps)
        if dim > width:
            raise InputError(
                f"Keeping distances among {n_rows:,} rows within eps = {eps:g} needs {dim:,} "
                f"dimensions, but the rows have only {width:,}. Raise eps, set the dimension "
                "yourself, or use PCA (`jlspark reduce`), which has no such floor."
            )
        if method == "auto" and nonzeros is None and _fits(width, dim):
            method = "gaussian"  # who asks for eps wants the guarantee
    if method == "auto":
        method = fastest_method(width, dim, nonzeros)
    made = projection(method, width, dim, seed)
    if method in PROVED and nonzeros is None and not _fits(width, dim):
        raise InputError(
            f"A {method} matrix of {width:,} x {dim:,} takes {byte_size(8 * width * dim)}, and "
            f"each worker keeps at most {byte_size(CACHE_BYTES)}, so every batch would remake it. "
            "Use the method srht, which needs no matrix."
        )
    return made


def _fits(width: int, dim: int) -> bool:
    return 8 * width * dim <= CACHE_BYTES
