"""Any ordinary input as a DataFrame, and the columns of it that hold the features."""

from jlspark.io.readers.dispatch import read_input
from jlspark.io.readers.options import UNREADABLE, Fitted, Input, ReadOptions

__all__ = ["UNREADABLE", "Fitted", "Input", "ReadOptions", "read_input"]
