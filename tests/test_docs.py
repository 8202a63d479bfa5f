"""The manual's examples run as they stand. `make docs` checks its links."""

import doctest
import importlib
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks import chart
from tests.support import decaying, write_parquet

ROOT = Path(__file__).parents[1]
#: The tutorial has a test of its own, which checks its output too.
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/tutorial.md"})]


def examples(page):
    """Python and TOML blocks, and the jlspark commands that name no INPUT placeholder."""
    for kind, text in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", page.read_text()):
        if kind in ("python", "toml"):
            yield kind, text
        elif kind == "sh":
            lines = [
                shlex.split(line, comments=True) for line in text.replace("\\\n", "").split("\n")
            ]
            yield from (("sh", w[1:]) for w in lines if w[:1] == ["jlspark"] and "INPUT" not in w)


@pytest.mark.parametrize("page", [p for p in PAGES if any(examples(p))], ids=lambda p: p.name)
def test_the_examples_run(page, spark, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "conf", "conf")
    for seed, path in enumerate(
        ["vectors.parquet", "events/day=2026-01-01", "events/day=2026-01-02"]
    ):
        write_parquet(path, decaying(500, 300, seed), label=np.arange(500) % 2)
    names = {"spark": spark}
    if page.name in ("README.md", "neighbors.md"):
        names["df"] = spark.read.parquet(str(tmp_path / "vectors.parquet"))
    for kind, example in examples(page):
        if kind == "python":
            exec(example, names)
        elif kind == "toml":
            Path("job.toml").write_text(example)
        else:
            assert cli(*example).out


def test_the_docstrings_examples_run():
    for file in (ROOT / "jlspark").rglob("*.py"):
        if ">>>" in file.read_text():
            module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
            assert doctest.testmod(module).failed == 0


def test_the_chart_shows_the_readmes_table():
    drawn = re.findall(r">([\d.]+\N{MULTIPLICATION SIGN})<", (ROOT / "docs/speed.svg").read_text())
    assert drawn and drawn == [race.label for race in chart.races()]
