import numpy as np
import pytest

from tests.support import decaying, write_parquet


@pytest.fixture
def here(spark, tmp_path, monkeypatch):
    """A working folder of its own, with a running session."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def rows(here):
    """200 x 64 float32 rows, in the folder `in`, with a column `group`."""
    rows = decaying(200, 64).astype(np.float32)
    write_parquet("in", rows, files=2, group=np.arange(200) % 3)
    return rows
