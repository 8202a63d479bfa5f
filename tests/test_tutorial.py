"""The tutorial's steps, typed into a shell in order, print what the page shows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs/tutorial.md"
NUMBER = r"\d+\.\d+"
#: What a pass logs when a busy machine makes it slow.
PROGRESS = r"(?m)^  [\d,]+ of [\d,]+ \w+ done\n"


def steps():
    """Each command line, and the output shown. A Python block's is in the text block after it."""
    blocks = re.findall(r"(?ms)^```(\w+)\n(.*?)^```", PAGE.read_text())
    for (kind, text), (next_kind, next_text) in zip(blocks, [*blocks[1:], ("", "")], strict=True):
        if kind == "python":
            yield [sys.executable, "-c", text], next_text if next_kind == "text" else ""
        elif kind == "console":
            command, _, shown = text.partition("\n")
            yield ["bash", "-c", command.removeprefix("$ ")], shown


def typed(line, folder):
    """The exit code and the terminal's text, with the reader's own folder as the page spells it."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        line,
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    return done.returncode, re.sub(PROGRESS, "", done.stdout).replace(str(folder), "/you/tutorial")


def words_and_figures(output):
    output = re.sub(r"(?m)^Time .*", "Time", output)
    return re.sub(NUMBER, "#", output), [float(text) for text in re.findall(NUMBER, output)]


@pytest.mark.slow
def test_each_step_prints_what_the_page_shows(tmp_path):
    for line, shown in steps():
        code, printed = typed(line, tmp_path)
        assert code == (2 if "Error: " in shown else 0), printed
        words, figures = words_and_figures(printed)
        shown_words, shown_figures = words_and_figures(shown)
        assert words == shown_words
        assert figures == pytest.approx(shown_figures, rel=0.005, abs=0.002), printed
    assert "<circle" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "on-spark/_SUCCESS").exists()
