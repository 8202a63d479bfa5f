"""The command as a process of its own."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import psutil
import pytest

from tests.support import read_column, write_parquet

COMMAND = [sys.executable, "-m", "jlspark"]
# Spark's launcher leaves these in the environment of a process that has started a session.
PLAIN = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK_", "SPARK_"))}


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


@pytest.mark.slow
def test_a_job_killed_while_writing_keeps_the_old_output_and_reruns_quietly(tmp_path):
    rows = np.random.default_rng(0).normal(size=(20_000, 64))
    write_parquet(tmp_path / "in", rows, files=8)
    write_parquet(tmp_path / "out", rows[:5])
    line = [*COMMAND, "project", "in", "out", "--dim", "32", "--overwrite"]
    job = psutil.Popen(line, env=PLAIN, cwd=tmp_path, stderr=subprocess.DEVNULL)
    while not any(tmp_path.glob(".out.jlspark-work/*/_temporary")):
        assert job.poll() is None
        time.sleep(0.02)
    for process in (job, *job.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            process.kill()
    job.wait()
    assert np.array_equal(read_column(tmp_path / "out", "features"), rows[:5])

    done = subprocess.run(line, env=PLAIN, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "WARN" not in done.stderr and len(done.stderr) < 300
    assert read_column(tmp_path / "out").shape == (20_000, 32)
    assert sorted(os.listdir(tmp_path)) == ["in", "out"]
