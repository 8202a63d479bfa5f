import pytest


@pytest.fixture(params=["local", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "spark":
        request.getfixturevalue("spark")
    return request.param


@pytest.fixture
def run(cli, engine):
    """A command line on the engine under test, in a working folder of its own."""
    return lambda *arguments, code=0: cli(*arguments, "--engine", engine, code=code)
