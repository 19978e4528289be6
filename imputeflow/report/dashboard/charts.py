"""The coordinates of a chart across cuts, which a template writes as SVG. Matplotlib would take far longer."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

from imputeflow.number_formats import percent
from imputeflow.report.dashboard.trends import MissingTrend, Trend

_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 760, 84, 750, 16, 166
_LONGEST_NAME = 28
# About the width of a character, and the least room between two slanted names.
_CHARACTER, _NAME_SPACING = 6.4, 22


@dataclass(frozen=True)
class Point:
    x: float
    y: float
    low: float | None
    high: float | None
    text: str


@dataclass(frozen=True)
class Line:
    """Unbroken. `colour` is a number, or None for the estimates from before the last break."""

    points: Sequence[Point]
    colour: int | None


@dataclass(frozen=True)
class Tick:
    at: float
    text: str


@dataclass(frozen=True)
class Chart:
    lines: Sequence[Line]
    values: Sequence[Tick]
    cuts: Sequence[Tick]
    breaks: Sequence[Tick]
    # The height of no effect.
    null: float | None = None
    width, left, right, top, bottom = _WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM

    @property
    def is_slanted(self) -> bool:
        return _CHARACTER * max(len(cut.text) for cut in self.cuts) > (_RIGHT - _LEFT) / len(self.cuts) - 8

    @property
    def height(self) -> int:
        longest = max(len(cut.text) for cut in self.cuts)
        return _BOTTOM + 40 + (round(0.72 * _CHARACTER * longest) if self.is_slanted else 0)


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    is_logarithmic: bool = False

    def height(self, value: float) -> float:
        scale: Callable[[float], float] = math.log if self.is_logarithmic else float
        share = (scale(value) - scale(self.low)) / ((scale(self.high) - scale(self.low)) or 1)
        return round(_BOTTOM - 6 - share * (_BOTTOM - _TOP - 12), 1)

    def ticks(self) -> list[float]:
        """Three to six round values."""
        if self.is_logarithmic and self.high > 5 * self.low:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            multiples = (1, 2, 5) if len(powers) < 5 else (1,)
            found = [multiple * 10.0**power for power in powers for multiple in multiples]
            found = [value for value in found if self.low <= value <= self.high]
            return found[:: math.ceil(len(found) / 6)]
        if not (least := (self.high - self.low) / 5):
            return [self.low]
        power = 10.0 ** math.floor(math.log10(least))
        step = next(multiple * power for multiple in (1, 2, 5, 10) if multiple * power >= least)
        return [step * at for at in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]


def estimate_chart(trend: Trend, names: Sequence[str]) -> Chart | None:
    """The axis reaches the value of no effect. An estimate on another scale than the last one's is left out."""
    is_ratio = bool(trend.last.ratio_name)

    def drawable(value: float | None) -> float | None:
        return value if value is not None and (value > 0 or not is_ratio) else None

    drawn = {
        at: [drawable(value) for value in (each.value, each.low, each.high)]
        for at, each in enumerate(trend.estimates)
        if each and bool(each.ratio_name) == is_ratio and drawable(each.value) is not None
    }
    if not drawn:
        return None
    null = float(is_ratio)
    values = [null, *(value for ends in drawn.values() for value in ends if value is not None)]
    axis = _Axis(min(values), max(values), is_ratio)

    def point(at: int) -> Point:
        estimate = trend.estimates[at]
        y, low, high = (None if value is None else axis.height(value) for value in drawn[at])
        assert estimate and y is not None
        interval = f" ({estimate.interval})" if estimate.interval else ""
        return Point(_x(at, names), y, low, high, f"{names[at]}: {estimate.shown(estimate.value)}{interval}")

    last_break = max(trend.breaks, default=0)
    lines = [
        Line(list(map(point, places)), 0 if places[0] >= last_break else None)
        for places in _unbroken(list(drawn), trend.breaks)
    ]
    ticks = [Tick(axis.height(value), f"{value:.6g}".replace("-", "−")) for value in axis.ticks()]
    return Chart(lines, ticks, _cut_ticks(names), _break_ticks(trend.breaks, names), axis.height(null))


def missing_chart(trend: MissingTrend, names: Sequence[str], breaks: Collection[int]) -> Chart:
    axis = _Axis(0, max(share or 0 for shares in trend.shares.values() for share in shares) or 0.1)
    lines = []
    for colour, (label, shares) in enumerate(trend.shares.items()):
        points = {
            at: Point(
                _x(at, names), axis.height(share), None, None, f"{label}, {names[at]}: {percent(share)}"
            )
            for at, share in enumerate(shares)
            if share is not None
        }
        lines += [Line([points[at] for at in places], colour) for places in _unbroken(list(points), breaks)]
    ticks = [Tick(axis.height(value), f"{100 * value:.6g}%") for value in axis.ticks()]
    return Chart(lines, ticks, _cut_ticks(names), _break_ticks(breaks, names))


def _unbroken(places: Sequence[int], breaks: Collection[int]) -> Iterator[list[int]]:
    """A line also ends at a cut that has no value."""
    line: list[int] = []
    for at in places:
        if line and (at in breaks or at != line[-1] + 1):
            yield line
            line = []
        line.append(at)
    if line:
        yield line


def _x(place: float, names: Sequence[str]) -> float:
    return round(_LEFT + (place + 0.5) * (_RIGHT - _LEFT) / len(names), 1)


def _cut_ticks(names: Sequence[str]) -> list[Tick]:
    """As many as there is room for, the last among them."""
    step = math.ceil(len(names) * _NAME_SPACING / (_RIGHT - _LEFT))
    places = range((len(names) - 1) % step, len(names), step)
    return [Tick(_x(at, names), _end_of(names[at])) for at in places]


def _end_of(name: str) -> str:
    """Cuts' names differ at their ends. The table below the chart has them whole."""
    return name if len(name) <= _LONGEST_NAME else f"…{name[1 - _LONGEST_NAME :]}"


def _break_ticks(breaks: Collection[int], names: Sequence[str]) -> list[Tick]:
    return [Tick(_x(at - 0.5, names), str(number)) for number, at in enumerate(sorted(breaks), 1)]
