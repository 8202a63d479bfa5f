from pathlib import Path

from tests.fixtures import program_0_1


def test_a_program_written_against_the_first_release_runs(spark, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program_0_1.main(spark, cli, tmp_path, Path(__file__).parent / "fixtures/format-1")
