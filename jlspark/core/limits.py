"""The most that a row, or any one summary, may hold."""

from __future__ import annotations

from jlspark.core.errors import InputError, byte_size

MAX_WIDTH = 2**31 - 1  # Spark and CSR index columns with 32 bits
MAX_SKETCH_BYTES = 2**30
#: A worker's peak memory as a multiple of the sketch: blocks, stacks, results and their pickles.
_PEAK_COPIES = 10


def check_size(size: int, width: int) -> None:
    needed = 8 * size * width
    if needed > MAX_SKETCH_BYTES:
        most = MAX_SKETCH_BYTES // (8 * width)
        smaller = (
            f"Use a smaller sketch size, at most {most:,}, or narrow" if most > 1 else "Narrow"
        )
        raise InputError(
            f"A sketch of {size:,} x {width:,} takes {byte_size(needed)}, and each "
            f"worker would need about {byte_size(_PEAK_COPIES * needed)}. The limit is "
            f"{byte_size(MAX_SKETCH_BYTES)} a sketch. {smaller} the rows first with "
            "`jlspark project`."
        )
