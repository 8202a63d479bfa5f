"""The command as a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from jlspark import InputError
from tests.jvm import PLAIN
from tests.support import decaying, write_parquet

COMMAND = [sys.executable, "-m", "jlspark"]


@pytest.mark.parametrize("java, message", [(None, "holds no bin/java"), ("1.7.0", "is version 7")])
def test_missing_or_old_java_gets_the_remedy(tmp_path, java, message):
    if java:
        (tmp_path / "bin").mkdir()
        (tmp_path / "bin/java").write_text(f"#!/bin/sh\necho 'java version \"{java}\"' >&2; exit 1")
        (tmp_path / "bin/java").chmod(0o755)
    env = {**PLAIN, "JAVA_HOME": str(tmp_path)}
    line = [*COMMAND, "fit", "in", "out", "--rank", "1"]
    done = subprocess.run(line, env=env, capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr and "Install Java" in done.stderr


NO_JAVA = {**PLAIN, "JAVA_HOME": "/absent"}
LOCAL_JOB = """
import sys, jlspark
from jlspark.cli.main import run
assert run(["reduce", "in", "out", "--rank", "2"]) == 0
assert run(["reduce", "in.csv", "from-text", "--rank", "1"]) == 0
assert jlspark.fit("in", rank=2).n_rows == jlspark.load("out").n_rows == 50
assert not {"pyspark", "py4j", "sklearn"} & set(sys.modules)
"""


def test_a_local_job_needs_no_java_and_imports_no_pyspark(tmp_path):
    write_parquet(tmp_path / "in", decaying(50, 4))
    (tmp_path / "in.csv").write_text("a,b\n1,2\n3,5\n")
    line = [sys.executable, "-c", LOCAL_JOB]
    done = subprocess.run(line, env=NO_JAVA, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "local engine" in done.stderr, done.stderr


@pytest.mark.parametrize(
    "line, environment, why",
    [
        ("fit in out --rank 1 --master local[1]", {}, "--master or --conf"),
        ("fit in out --rank 1 --conf a=b", {}, "--master or --conf"),
        ("fit in out --rank 1 --option a=b", {}, "--option"),
        ("fit in out --rank 1", {"HADOOP_CONF_DIR": "conf"}, "HADOOP_CONF_DIR"),
        ("fit in out --rank 1", {"SPARK_CONF_DIR": "."}, "spark-defaults.conf"),
        ("fit in.csv.lz4 out --rank 1", {}, "only Hadoop unpacks"),
        ("fit in viewfs://x/out --rank 1", {}, "not on this machine"),
        ("project in out --dim 1 --partition-by share", {}, "'share', of type double"),
    ],
)
def test_auto_says_why_it_takes_spark(cli, tmp_path, monkeypatch, line, environment, why):
    def no_spark(*_):
        raise InputError("No Spark here.")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", PLAIN | environment)
    monkeypatch.setattr("jlspark.core.launch.running_session", lambda: None)
    monkeypatch.setattr("jlspark.engines.spark.start.spark_session", no_spark)
    write_parquet("in", decaying(2, 4), share=[0.5, 1.5])
    Path("in.csv.lz4").write_text("1,2\n")
    Path("spark-defaults.conf").write_text("spark.master yarn\n")
    assert why in cli(*line.split(), code=2).err.partition("Running on Spark, since")[2]


def test_the_demo_without_java_says_how_to_get_it_and_gives_a_result(tmp_path):
    write_parquet(tmp_path / "in", decaying(300, 300))
    line = [sys.executable, Path(__file__).parents[2] / "examples/demo.py", "in", "out"]
    done = subprocess.run(line, env=NO_JAVA, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Install Java" in done.stderr and "300 -> 20" in done.stdout
