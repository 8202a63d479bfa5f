"""What was released keeps working: users' programs, and what they stored."""

import hashlib
from pathlib import Path

import pytest

from tests.fixtures import program_0_1, program_0_2, program_0_3
from tests.support import manual

FIXTURES = Path(__file__).parent / "fixtures"
PROGRAMS = {"format-1": program_0_1, "format-2": program_0_2, "format-3": program_0_3}
#: Of each folder as its release left it. A change means that a fixture was made again: undo that.
DIGESTS = {
    "format-1": "c6d51ff8f5fd9444f4856b686b7e4fa16b9caf3904b6faa7f9ecaa3b3614c34e",
    "format-2": "4967e47ea2cc0e2a8783bffc137d8825799672baae2ad8b537b6f668b9ae3239",
    "format-2-sketch": "fe0111160c43a20a916d94ebb09299742eaade2b844b9513fab484c88766f3e4",
    "format-3": "54fdeee523bf91b42cd95c6235fdf7bac92e459a79eea79edb577f061db8c4f4",
    "pickles-0.2": "9da05eee2b23150fc385919595855742bb16eb33ae04aacc3552960d6ff4195f",
}


@pytest.mark.parametrize("stored", PROGRAMS)
def test_a_program_written_against_a_release_runs(stored, spark, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PROGRAMS[stored].main(spark, cli, tmp_path, FIXTURES / stored)


@pytest.mark.parametrize("stored", ["format-1", "format-2"])
def test_its_solvers_take_ill_conditioned_input(stored, spark, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PROGRAMS[stored].solve_ill_conditioned(spark, cli, tmp_path)


@pytest.mark.parametrize("stored", DIGESTS)
def test_released_fixtures_stay_as_they_were(stored):
    folder, digest = FIXTURES / stored, hashlib.sha256()
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("[!.]*")}
    for name, path in sorted(files.items()):
        digest.update(name.encode() + (path.read_bytes() if path.is_file() else b""))
    assert digest.hexdigest() == DIGESTS[stored]


def test_the_manual_gives_the_way_out_for_the_first_releases_pickles():
    assert "under 0.1, and store it there with `jlspark.save`" in manual("upgrading.md")
