"""The command as a process of its own."""

import os
import subprocess
import sys

import pytest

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
