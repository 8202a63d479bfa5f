"""Bad rows, overwriting, other file systems and records."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jlspark
from tests.support import decaying, read_column, read_record, write_parquet

GOOD = decaying(14, 2).tolist()
BAD = [
    (None, "null", "is null"),
    ([1, None], "null_value", "a null value"),
    ([np.nan, 1], "not_finite", "NaN"),
    ([np.inf, 1], "not_finite", "infinity"),
    ([1], "wrong_length", "length 1 where 2"),
    ([1, 2, 3], "wrong_length", "length 3 where 2"),
]


def snapshot(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("row, fault", [(row, fault) for row, _, fault in BAD])
def test_a_bad_row_is_named_with_a_filter_that_finds_it(cli, spark, here, row, fault):
    error = cli("fit", write_parquet("in", [row, *GOOD]), "out", "--rank", 1, code=2).err
    assert "column 'features'" in error and fault in error and os.listdir() == ["in"]
    condition = error.split("with the filter: ")[1].split(" . ")[0]
    assert [r.id for r in spark.read.parquet(str(here / "in")).where(condition).collect()] == [0]


def test_rows_in_are_rows_out_plus_rows_set_aside(cli, spark, here):
    write_parquet("in", [*GOOD, *(row for row, _, _ in BAD)], files=3)
    said = cli("reduce", "in", "out", "--rank", 1, "--on-bad-rows", "quarantine")
    assert "14 of 20" in said.out and "_quarantine" in said.out
    assert read_column("out", "id").tolist() == list(range(14))
    assert_allclose(jlspark.load("out").mean, np.mean(GOOD, axis=0))
    kept = spark.read.parquet(str(here / "out/_quarantine")).orderBy("id").collect()
    assert [row._reason for row in kept] == [reason for _, reason, _ in BAD]
    assert kept[-1].features == [1, 2, 3] and spark.read.parquet(str(here / "out")).count() == 14
    by_reason = {"null": 1, "null_value": 1, "not_finite": 2, "wrong_length": 2}
    assert read_record("out")["rows"] == {
        "in": 20,
        "out": 14,
        "set_aside": 6,
        "by_reason": by_reason,
    }

    skip = [
        "transform",
        "in",
        "again",
        "--model",
        "out",
        "--on-bad-rows",
        "skip",
        "--max-bad-fraction",
    ]
    assert "6 of 20 rows are bad" in cli(*skip, 0.29, code=2).err
    cli(*skip, 0.3)
    assert pq.read_table("again").num_rows == 14 and not Path("again/_quarantine").exists()
    write_parquet("wider", decaying(3, 5))
    said = cli("transform", "wider", "x", "--model", "out", "--on-bad-rows", "skip", code=2)
    assert "Every row is bad (3 wrong_length)" in said.err


def test_a_failure_on_the_last_row_keeps_the_old_output(cli, here):
    cli("project", write_parquet("in", GOOD), "out", "--dim", 1)
    write_parquet("worse", [*GOOD * 2000, [1, None]])
    before = snapshot()
    assert "--overwrite" in cli("project", "in", "out", "--dim", 2, code=2).err
    assert "row 28,001" in cli("project", "worse", "out", "--dim", 2, "--overwrite", code=2).err
    assert snapshot() == before
    cli("project", "in", "out", "--dim", 2, "--overwrite")
    assert read_column("out").shape == (14, 2) and sorted(os.listdir()) == ["in", "out", "worse"]


@pytest.mark.parametrize(
    "line",
    [
        "project data/in data/in --dim 1",
        "project data/in data --dim 1",
        "project data/in/*.parquet data/in --dim 1",
        "project data/in link --dim 1",
        "transform data/in old --model old/_model",
        "transform data/in old/_model --model old",
        "merge old/_model --output old",
        "fit data/in old --update old --batch-id c",
        "fit data/in data --update old --batch-id a",
        "project data/in out --dim 1 --record data/in/run.json",
        "project data/in out --dim 1 --record data/in/part-000.parquet",
    ],
)
def test_a_job_never_replaces_its_own_input_or_model(cli, here, line):
    write_parquet("data/in", decaying(9, 6))
    shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1/low_rank", "old/_model")
    Path("link").symlink_to("data/in")
    before = snapshot()
    error = cli(*line.split(), "--overwrite", code=2).err
    assert "own input" in error or "own model" in error or "--record would change" in error
    assert snapshot() == before


def test_data_and_models_work_on_another_file_system(cli, here, mounted):
    rows, uri = decaying(30, 4), "viewfs://test/data/job"
    write_parquet(mounted / "job/in", rows)
    for _ in range(2):
        cli("reduce", f"{uri}/in", f"{uri}/out", "--rank", 2, "--overwrite")
    cli("transform", f"{uri}/in", "local", "--model", f"{uri}/out")
    assert_allclose(read_column("local"), read_column(mounted / "job/out"))
    assert_allclose(jlspark.load(f"{uri}/out").transform(rows), read_column("local"))
    assert "4 -> 2" in cli("inspect", f"{uri}/out").out
    for source, target in ((f"{uri}/in", mounted / "job"), (mounted / "job/in", f"{uri}/in")):
        assert "own input" in cli("reduce", source, target, "--rank", 2, "--overwrite", code=2).err
    assert sorted(os.listdir(mounted / "job")) == ["in", "out"]


def test_records_hold_no_secrets_and_tell_of_failure(cli, rows):
    secret = [
        "--option",
        "password=hunter2",
        "--conf",
        "spark.x.key=hunter2",
        "--record",
        "last.json",
    ]
    said = cli("fit", "in", "out", "--rank", 2, *secret)
    assert json.loads(Path("last.json").read_text())["status"] == "done"
    again = cli("fit", "in", "out", "--rank", 2, *secret, code=2)
    record = json.loads(Path("last.json").read_text())
    assert record["status"] == "failed" and "already exists" in record["error"]
    assert record["settings"]["option"] == {"password": "***"}
    assert "hunter2" not in f"{said} {again} {snapshot('out')} {record}"


def test_an_unexpected_failure_is_one_line_and_exit_code_1(cli, rows, monkeypatch):
    def fail(*_):
        raise RuntimeError("lost the link to hunter2\n\tat org.apache.spark")

    monkeypatch.setattr("jlspark.pca.passes.fit", fail)
    said = cli("fit", "in", "out", "--rank", 2, "--option", "password=hunter2", code=1)
    assert "RuntimeError: lost the link to ***" in said.err and os.listdir() == ["in"]
