"""Small SVG charts: two axes, and lines, bands, bars and dots drawn on them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from jlspark.core.matrix import Array
from jlspark.report.markup import Markup, tag

_LEFT, _TOP = 66, 10
_MOST_DOTS = 64


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    ticks: Sequence[float]
    written: Callable[[float], str]
    log: bool = False

    def share(self, values: ArrayLike) -> Array:
        """How far along the axis each value lies, from 0 to 1."""
        points = np.append(np.clip(values, self.low, self.high), [self.low, self.high])
        points = np.log(points) if self.log else points
        return np.asarray((points[:-2] - points[-2]) / (points[-1] - points[-2]))


def number(value: float) -> str:
    """A tick as people read it: 250k, 0.05, 1e-09."""
    for size, unit in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / size:g}{unit}"
    return f"{value:.8g}"


def percent(value: float) -> str:
    return f"{100 * value:g}%"


def linear(label: str, low: float, high: float, written: Callable[[float], str] = number) -> Axis:
    """An axis that covers low to high, and ends on round numbers."""
    high = high if high - low > 1e-300 else low + 1
    step = _round_step(high - low)
    first, last = math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9)
    ticks = [step * at for at in range(first, last + 1)]
    return Axis(label, ticks[0], ticks[-1], ticks, written)


def logarithmic(label: str, low: float, high: float) -> Axis:
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    ticks = [10.0**power for power in range(last, first - 1, -math.ceil((last - first) / 6))]
    return Axis(f"{label} (log scale)", 10.0**first, 10.0**last, ticks, number, log=True)


def counting(label: str, count: int) -> Axis:
    """An axis for things numbered from 1."""
    step = max(1, round(_round_step(count)))
    ticks = sorted({1, *range(step, count + 1, step)})
    return Axis(label, 0.5, count + 0.5, ticks, "{:,.0f}".format)


class Chart:
    """Marks are drawn in the order given. The name of each goes into the legend."""

    def __init__(self, x: Axis, y: Axis, size: tuple[int, int] = (520, 250)) -> None:
        self._x, self._y, (self._width, self._height) = x, y, size
        self._right, self._bottom = self._width - 16, self._height - 42
        self._marks: list[Markup] = []
        self._legend: list[Markup] = []

    def line(self, x: ArrayLike, y: ArrayLike, name: str) -> None:
        points = self._points(x, y)
        dots = [tag("circle", cx=a, cy=b, r=2.8) for a, b in points if len(points) <= _MOST_DOTS]
        self._add("line", name, tag("polyline", points=_path(points)), *dots)

    def curve(self, x: ArrayLike, y: ArrayLike, name: str) -> None:
        self._add("curve", name, tag("polyline", points=_path(self._points(x, y))))

    def band(self, x: Array, low: Array, high: Array, name: str) -> None:
        if len(x) == 1:
            x, low, high = x + np.array([-0.1, 0.1]), low.repeat(2), high.repeat(2)
        outline = self._points(x, high) + self._points(x, low)[::-1]
        self._add("band", name, tag("polygon", points=_path(outline)))

    def bars(self, left: ArrayLike, right: ArrayLike, heights: ArrayLike, name: str) -> None:
        tops, feet = self._points(left, heights), self._points(right, np.zeros_like(heights))
        bars = [
            tag("rect", x=x, y=min(y, base), width=max(1, end - x - 1), height=abs(base - y))
            for (x, y), (end, base) in zip(tops, feet, strict=True)
        ]
        self._add("bars", name, *bars)

    def dots(self, x: Array, y: Array, colors: Sequence[str], legend: Mapping[str, str]) -> None:
        """`legend` gives the colour for each of its names."""
        points = zip(self._points(x, y), colors, strict=True)
        dots = (tag("circle", cx=a, cy=b, r=2.6, fill=color) for (a, b), color in points)
        self._marks.append(tag("g.dots", *dots))
        for name, color in legend.items():
            key = tag("i.dots", style=f"background:{color}")
            self._legend.append(tag("span", key, tag("bdi", name)))

    def rules(self, places: Sequence[float], name: str) -> None:
        lines = [tag("line", x1=x, x2=x, y1=_TOP, y2=self._bottom) for x in self._across(places)]
        self._add("rule", name, *lines)

    def drawn(self) -> Markup:
        x, y, frame = self._x, self._y, []
        for tick, at in zip(y.ticks, self._up(y.ticks), strict=True):
            frame.append(tag("line", x1=_LEFT, x2=self._right, y1=at, y2=at))
            frame.append(tag("text.end", y.written(tick), x=_LEFT - 8, y=at + 4))
        for tick, at in zip(x.ticks, self._across(x.ticks), strict=True):
            frame.append(tag("text", x.written(tick), x=at, y=self._bottom + 17))
        frame.append(tag("text", x.label, x=(_LEFT + self._right) / 2, y=self._height - 5))
        frame.append(
            tag("text", y.label, x=-(_TOP + self._bottom) / 2, y=11, transform="rotate(-90)")
        )
        picture = tag(
            "svg",
            tag("g.axes", *frame),
            *self._marks,
            viewBox=f"0 0 {self._width} {self._height}",
            role="img",
            aria_label=f"{y.label} against {x.label.lower()}",
        )
        return tag("div.chart", picture, tag("div.legend", *self._legend))

    def _add(self, style: str, name: str, *shapes: Markup) -> None:
        self._marks.append(tag(f"g.{style}", *shapes))
        self._legend.append(tag("span", tag(f"i.{style}"), name))

    def _across(self, values: ArrayLike) -> Array:
        return np.asarray(_LEFT + (self._right - _LEFT) * self._x.share(values))

    def _up(self, values: ArrayLike) -> Array:
        return np.asarray(self._bottom - (self._bottom - _TOP) * self._y.share(values))

    def _points(self, x: ArrayLike, y: ArrayLike) -> list[tuple[float, float]]:
        return list(zip(self._across(x), self._up(y), strict=True))


def _path(points: Sequence[tuple[float, float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _round_step(span: float) -> float:
    """1, 2 or 5 times a power of ten, which cuts `span` into at most six steps."""
    power = 10.0 ** math.floor(math.log10(span / 6))
    return next(power * factor for factor in (1, 2, 5, 10) if 6.001 * power * factor >= span)
