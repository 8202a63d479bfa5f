"""The JSON record that each run leaves for its scheduler."""

from __future__ import annotations

import json
import math
import platform
import time
from collections.abc import Mapping
from datetime import datetime, timezone
from importlib import metadata
from typing import Any

from jlspark._version import __version__
from jlspark.core.counts import Counts
from jlspark.core.model import Json, Model
from jlspark.io.messages import scrub

RECORD = "_run.json"


class Record:
    """Gathers what a run was asked, what it found and how long each step took."""

    def __init__(self, command: str, params: Mapping[str, Any]) -> None:
        self._clock = time.perf_counter()
        self._steps: list[tuple[str, float]] = []
        self.content: Json = {
            "record_version": 1,
            "command": command,
            "status": "done",
            "error": None,
            "started": datetime.now(timezone.utc).isoformat(timespec="seconds"),
            "versions": {"jlspark": __version__, "python": platform.python_version()},
            "settings": {name: _without_secrets(value) for name, value in sorted(params.items())},
            "engine": None,
            "input": None,
            "rows": None,
            "model": None,
            "notes": [],
        }
        for package in ("numpy", "scipy", "pyarrow", "numba"):
            self.content["versions"][package] = _version(package)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._clock

    def step(self, name: str) -> None:
        self._steps.append((name, self.seconds))

    def ran_on(self, engine: str, version: str | None = None, master: str | None = None) -> None:
        """Both engines give every key. `version` and `master` are Spark's."""
        self.content["engine"], self.content["versions"]["spark"] = engine, version
        self.content["settings"] |= {"master": master, "engine": engine}

    def count(self, counts: Counts) -> None:
        self.content["rows"] = {
            "in": counts.rows,
            "out": counts.good,
            "set_aside": counts.rows - counts.good,
            "by_reason": dict(counts.bad),
        }

    def describe(self, model: Model) -> None:
        """Note the model's figures, and with them the settings that jlspark picked."""
        self.content["model"] = figures = model.describe()
        settings = self.content["settings"]
        for name in settings.keys() & figures.keys() - {"input_dim"}:
            if settings[name] in (None, "auto"):
                settings[name] = figures[name]

    def to_bytes(self, **changes: str) -> bytes:
        now = self.seconds
        ends = [start for _, start in self._steps[1:]] + [now]
        timings = [
            {"step": name, "seconds": round(end - start, 3)}
            for (name, start), end in zip(self._steps, ends, strict=False)
        ]
        content = {**self.content, **changes, "seconds": round(now, 3), "timings": timings}
        return json.dumps(content, indent=1).encode() + b"\n"


def _without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return dict.fromkeys(value, "***")
    if isinstance(value, tuple):
        return [_without_secrets(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):  # JSON has no NaN or infinity
        return str(value)
    return scrub(value, {}) if isinstance(value, str) else value


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
