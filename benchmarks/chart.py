"""Draw the README's table of speeds as docs/speed.svg: `make chart`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
_FASTER, _SLOWER, _INK = "#2f6fde", "#e8710a", "#1c2333"


class Race(NamedTuple):
    job: str
    seconds: float
    peer: str
    peer_seconds: float

    @property
    def speed(self) -> float:
        return self.peer_seconds / self.seconds

    @property
    def label(self) -> str:
        times = "\N{MULTIPLICATION SIGN}"
        return f"{self.speed:.2f}{times}" if self.speed < 1 else f"{self.speed:.1f}{times}"


def races() -> list[Race]:
    """Read the table's rows: a job, jlspark's time, the peer, and the peer's time."""
    text = re.sub(r"[*`]", "", (ROOT / "README.md").read_text())
    cells = re.findall(r"(?m)^\| (.+?) \| ([\d.]+) s \| (.+?) \| ([\d.]+) s \|$", text)
    return [Race(job, float(ours), peer, float(theirs)) for job, ours, peer, theirs in cells]


def main() -> None:
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    rows = races()
    figure = Figure((9, 0.8 + 0.46 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, race in enumerate(rows):
        is_faster = race.speed >= 1
        color = _FASTER if is_faster else _SLOWER
        bar = axes.barh(place, race.speed - 1, 0.55, left=1, color=color)
        axes.bar_label(bar, [race.label], padding=4, color=_INK, weight="bold")
    labels = [f"{race.job}\nagainst: {race.peer}" for race in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=9, color=_INK)
    axes.set_xscale("log", base=2)
    speeds = [race.speed for race in rows]
    ticks = [2.0**power for power in range(-2, 6)]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xlim(min(1, *speeds) / 1.6, max(speeds) * 1.5)
    axes.set_xlabel("jlspark's speed over the peer's", color=_INK)
    axes.axvline(1, color=_INK, linewidth=1)
    axes.invert_yaxis()
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    # Text stays text, and the same table gives the same file.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "jlspark"}):
        figure.savefig(ROOT / "docs/speed.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
