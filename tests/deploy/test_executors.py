"""Workers whose Python is not the driver's, and a driver that may receive little."""

import os
import sys
import time
import venv

import numpy as np
import pytest

import jlspark
from tests.deploy.processes import ENVIRONMENT, ROOT, Process, submit
from tests.support import decaying, read_column, read_record, write_parquet

pytestmark = pytest.mark.slow

LIBRARY_USE = """
from pyspark.sql import SparkSession
from jlspark import InputError
from jlspark.ml import PCA

spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", "false").getOrCreate()
try:
    PCA(k=1, inputCols=["id"]).fit(spark.range(3))
except InputError as error:
    print("Refused:", error)
"""


@pytest.fixture
def not_activated(tmp_path):
    """A PATH on which `python3` has no packages, as when this Python's venv is not activated."""
    venv.create(tmp_path / "system", symlinks=True)
    return f"{tmp_path / 'system/bin'}{os.pathsep}{ENVIRONMENT['PATH']}"


def test_jlspark_on_a_driver_alone_that_may_receive_little(tmp_path, bare_python):
    """Together, the 64 sketches are four times the driver's limit."""
    rows = decaying(64 * 20, 2000).astype(np.float32)
    source = write_parquet(tmp_path / "in", rows, files=64)
    (tmp_path / "jlspark").mkdir()  # as a clone beside the job would be
    options = [
        *("--properties-file", ROOT / "conf/spark-local.conf"),
        *("--conf", "spark.driver.maxResultSize=4m"),
        *("--conf", "spark.sql.files.minPartitionNum=128"),
    ]
    arguments = source, "model", "--rank", 4, "--sketch-size", 16
    with submit(tmp_path, bare_python, options, "fit.py", *arguments) as run:
        assert run.finish() == 0

    model = jlspark.load(tmp_path / "model")
    exact = np.linalg.svd(rows - rows.mean(axis=0, dtype=float), compute_uv=False)[:4] ** 2
    low, high = model.variance_interval.T * (len(rows) - 1)
    assert model.n_rows == len(rows) and np.all((low <= exact) & (exact <= high))
    assert read_record(tmp_path / "model")["settings"]["master"] == "local[*]"


def test_the_command_works_there_and_after_a_kill_reruns_quietly(tmp_path, not_activated):
    rows = np.random.default_rng(0).normal(size=(20_000, 64))
    write_parquet(tmp_path / "in", rows, files=8)
    write_parquet(tmp_path / "out", rows[:5])
    command = sys.executable, "-m", "jlspark", "project", "in", "out", "--dim", 32, "--overwrite"
    command += "--engine", "spark"
    with Process(tmp_path, *command, PATH=not_activated) as killed:
        killed.wait_for("Writing the rows")
        while not any(tmp_path.glob(".out.jlspark-work/*/_temporary")):
            assert killed.descendants()
            time.sleep(0.05)
    assert np.array_equal(read_column(tmp_path / "out", "features"), rows[:5])

    with Process(tmp_path, *command, PATH=not_activated) as run:
        assert run.finish() == 0
    assert "WARN" not in run.log and len(run.log) < 1000
    assert read_column(tmp_path / "out").shape == (20_000, 32)
    assert sorted(os.listdir(tmp_path)) == ["in", "out", "system"]


def test_the_library_names_the_remedy_there(tmp_path, not_activated):
    with Process(tmp_path, sys.executable, "-c", LIBRARY_USE, PATH=not_activated) as run:
        message = run.wait_for("Refused: (.*)")[1]
        assert run.finish() == 0
    assert "set PYSPARK_PYTHON" in message and sys.executable in message
