"""Limits on the width of a row, on text, and on the size of a sketch."""

from __future__ import annotations

from jlspark.core.errors import InputError, byte_size

MAX_WIDTH = 2**31 - 1  # Spark and CSR index columns with 32 bits
#: Parsing a line takes up to 20 times its size in memory, and a named column about a kilobyte.
MAX_LINE_BYTES, MAX_TEXT_COLUMNS = 2**28, 4_000_000
#: Arrow sends at most 64 levels to Spark, and Parquet's readers take 100, at two for each list.
MAX_JSON_DEPTH = 48
MAX_SKETCH_BYTES = 2**30
#: A worker's peak memory as a multiple of the sketch: blocks, stacks, results and their pickles.
_PEAK_COPIES = 10


def check_text_columns(count: int, where: object) -> None:
    if count > MAX_TEXT_COLUMNS:
        raise InputError(
            f"{where} has more than {MAX_TEXT_COLUMNS:,} columns, which is the limit for text. "
            "Check --format and --delimiter. Write rows that wide as .npy, or as Parquet with "
            "one column of vectors."
        )


def check_sketch_size(size: int, width: int) -> None:
    """Refuse a float64 sketch of `size` rows that is too large for a worker's memory."""
    needed = 8 * size * width
    if needed > MAX_SKETCH_BYTES:
        largest_size = MAX_SKETCH_BYTES // (8 * width)
        remedy = "Narrow"
        if largest_size > 1:
            remedy = f"Use a smaller sketch size, at most {largest_size:,}, or narrow"
        raise InputError(
            f"A sketch of {size:,} x {width:,} takes {byte_size(needed)}, and each "
            f"worker would need about {byte_size(_PEAK_COPIES * needed)}. The limit is "
            f"{byte_size(MAX_SKETCH_BYTES)} per sketch. {remedy} the rows first with "
            "`jlspark project`."
        )
