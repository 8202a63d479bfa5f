import pytest

from jlspark.readers.dispatch import read_input
from jlspark.readers.local import read_local
from jlspark.readers.options import ReadOptions
from jlspark.readers.text import scan


@pytest.fixture
def open_input(request, engine):
    def open_input(path, **options):
        if engine == "local":
            return read_local(str(path), ReadOptions(**options))
        return read_input(request.getfixturevalue("spark"), str(path), ReadOptions(**options))

    return open_input


@pytest.fixture
def set_block_bytes(monkeypatch):
    def set_block_bytes(size):
        monkeypatch.setattr(scan, "_LEAST_BLOCK_BYTES", size)
        monkeypatch.setattr(scan, "_MOST_BLOCK_BYTES", size)

    return set_block_bytes
