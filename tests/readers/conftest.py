import pytest

from jlspark.readers.dispatch import read_input
from jlspark.readers.local import read_local
from jlspark.readers.options import ReadOptions


@pytest.fixture
def open_input(request, engine):
    def open_input(path, **options):
        if engine == "local":
            return read_local(str(path), ReadOptions(**options))
        return read_input(request.getfixturevalue("spark"), str(path), ReadOptions(**options))

    return open_input
