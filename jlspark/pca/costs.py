"""What each way of summarising rows costs, and so which a fit takes. `plan` shares these.

Costs are in float32 multiplications and additions, measured on one core with OpenBLAS.
"""

from __future__ import annotations

#: Past this a worker's triangle and square take a gigabyte, and the driver's eigensolver minutes.
WIDEST_COVARIANCE = 8192
#: Up to here, exact PCA is the default whatever it costs: models already stored were fitted so.
_ALWAYS_EXACT = 2048
#: A share of the variance needs the whole spectrum, which sketches find only by doubling.
_WIDEST_FOR_A_SHARE = 4096
#: The choice ignores a table's real length, so that all the days of a job get one kind of model.
_USUAL_ROWS = 100_000
#: An exact answer is worth this multiple of a sketch's time.
_PREMIUM = 1.25


def is_narrow(width: int, size: int) -> bool:
    """Whether a sketch does better to keep all `width` directions until the end."""
    return width <= min(16 * size, max(4096, 2 * size))


def covariance_cost(width: int, single: bool) -> float:
    """Of a row: half a product with itself, centring, and its share of the final factorisation."""
    return width * (width + 200 + 7 * width**2 / _USUAL_ROWS) * (1 if single else 2)


def sketch_cost(width: int, size: int) -> float:
    """Of a row: its products with its block and with the sketch, and centring in float64."""
    return width * (16 * size + 500)


def prefers_exact(width: int, size: int, *, single: bool, dense: bool, by_share: bool) -> bool:
    """Whether to keep everything, where a sketch would have `size` rows."""
    if width <= _ALWAYS_EXACT and is_narrow(width, max(size, 64)):
        return True
    if not dense or width > WIDEST_COVARIANCE:
        return False
    cheap = covariance_cost(width, single) <= _PREMIUM * sketch_cost(width, size)
    return cheap or (by_share and width <= _WIDEST_FOR_A_SHARE)
