"""SIGTERM and Ctrl-C, sent to the command while it is stuck in one way or another."""

import os
import signal
import subprocess
import sys

import pytest

from tests.jvm import PLAIN
from tests.support import decaying, write_parquet

#: Runs a job whose model is never written, since `stuck` is called in its place.
SCRIPT = """
import itertools, signal, subprocess, sys, time, types
from jlspark.cli import main, signals
from jlspark.workflows.job.outputs import PendingOutput
def stuck(*_, **__):
    {stuck}
PendingOutput.write_model, signals.GRACE_SECONDS = stuck, {grace}
signal.signal(signal.SIGINT, signal.default_int_handler)
main.main("fit", "in", "out", "--rank", "1", "--engine", "{engine}")
"""


def interrupted(folder, number, stuck, grace, engine="local", more=()):
    """Return the exit code, standard error, and the line that `stuck` printed."""
    write_parquet(folder / "in", decaying(9, 4))
    line = [sys.executable, "-uc", SCRIPT.format(stuck=stuck, grace=grace, engine=engine)]
    env = {**PLAIN, **dict(more)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(line, cwd=folder, env=env, start_new_session=True, **pipes) as process:
        try:
            said = process.stdout.readline()
            (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
            errors = process.communicate(timeout=90)[1]  # which waits for its children too
        finally:
            process.kill()
    assert "Traceback" not in errors and not (folder / "out").exists(), errors
    return process.returncode, errors, said


def test_a_run_cleans_up(tmp_path):
    code, errors, _ = interrupted(tmp_path, signal.SIGTERM, "print(); time.sleep(999)", 60)
    assert code == 1 and errors.endswith("Error: Interrupted.\n") and os.listdir(tmp_path) == ["in"]


def test_a_run_that_holds_pythons_lock_is_killed(tmp_path):
    stuck = "subprocess.Popen('sleep 0.3; echo', shell=True); any(itertools.repeat(0))"
    code, errors, _ = interrupted(tmp_path, signal.SIGINT, stuck, 1)
    assert code == -signal.SIGKILL and "killed after 1 seconds" in errors


def test_a_jvm_that_does_not_stop_is_killed(tmp_path):
    stuck = """
    jvm, of = subprocess.Popen(["sleep", "999"], stdin=subprocess.PIPE), types.SimpleNamespace
    sys.modules["pyspark"] = of(SparkContext=of(_gateway=of(proc=jvm)))
    print(); time.sleep(999)"""
    assert "killed after 1 seconds" in interrupted(tmp_path, signal.SIGTERM, stuck, 1)[1]


def test_a_jvm_that_is_still_starting_is_killed(tmp_path):
    launcher = tmp_path / "spark/bin/spark-submit"
    launcher.parent.mkdir(parents=True)
    launcher.write_text("#!/bin/sh\nsleep 0.3; echo $$; exec sleep 999")
    launcher.chmod(0o755)
    home = {"SPARK_HOME": str(tmp_path / "spark")}
    code, _, jvm = interrupted(tmp_path, signal.SIGTERM, "pass", 60, "spark", home)
    assert code == 1
    with pytest.raises(ProcessLookupError):
        os.kill(int(jvm), 0)


@pytest.mark.slow
def test_ctrl_c_inside_a_call_to_spark_leaves_no_jvm(tmp_path):
    stuck = """
    from pyspark import SparkContext as context
    sleep = context._jvm.Thread.sleep
    subprocess.Popen(f"sleep 0.3; echo {context._gateway.proc.pid}", shell=True)
    sleep(999_000)"""
    code, errors, jvm = interrupted(tmp_path, signal.SIGINT, stuck, 60, "spark")
    assert code == 1 and errors.endswith("Error: Interrupted.\n")
    with pytest.raises(ProcessLookupError):
        os.kill(int(jvm), 0)
