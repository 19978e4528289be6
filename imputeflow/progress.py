"""Progress of long work, on standard error. Short work prints nothing, and IMPUTEFLOW_PROGRESS=0 silences all.

A terminal or a notebook gets one line that is rewritten; a log gets a new line now and then.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
# Takes the work's title, how many of its parts are done, and how many there are.
Report = Callable[..., None]

# Seconds before the first line and between two lines, where someone watches and in a log.
_WATCHED, _LOGGED = (2.0, 0.2), (5.0, 30.0)


def is_in_a_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


class Pace:
    """It is timed from the first part's end, since that part may have waited for workers to start."""

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None

    def time_left(self, done: int, total: int | None) -> str:
        if not total or not 0 < done < total:
            self._first = None  # The same work may begin again, as for another arm.
            return ""
        since, first = self._first = self._first or (time.monotonic(), done)
        if done <= first or (spent := time.monotonic() - since) < 1:
            return ""
        seconds = max(round(spent / (done - first) * (total - done)), 1)
        return f"about {seconds} s left" if seconds < 100 else f"about {round(seconds / 60)} min left"


class _Line:
    def __init__(self) -> None:
        self._is_watched = is_in_a_notebook() or (sys.stderr and sys.stderr.isatty())
        wait, self._interval = _WATCHED if self._is_watched else _LOGGED
        self._width = 0
        is_off = os.environ.get("IMPUTEFLOW_PROGRESS") == "0" or not sys.stderr
        self._due = float("inf") if is_off else time.monotonic() + wait
        self._title, self._pace = "", Pace()

    def __call__(self, title: str, done: int = 0, total: int | None = None) -> None:
        now = time.monotonic()
        if title != self._title:
            self._title, self._pace = title, Pace()
        left = self._pace.time_left(done, total)
        if now < self._due:
            return
        self._due = now + self._interval
        if total:
            title += f": {done} of {total}{left and ', '}{left}"
        if self._is_watched:
            print(f"\r{title:{self._width}}", end="", file=sys.stderr, flush=True)
            self._width = len(title)
        else:
            print(title, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)


class _Display:
    """Work within a step may count its parts, if its title is "STEP" or "STEP, PHASE". Other work shows nothing."""

    def __init__(self, report: Report) -> None:
        self._report, self._title = report, ""

    def __call__(self, title: str, *counts: int | None) -> None:
        self._title = title
        self._report(title, *counts)

    def within(self, title: str, *counts: int | None) -> None:
        step, comma, phase = title.partition(", ")
        if self._title.partition(":")[0] == step:
            self._report(self._title + comma + phase, *counts)


_displays: list[_Display] = []


@contextmanager
def shown_by(report: Report | None = None) -> Iterator[Report]:
    """Yields what shows progress: `report`, or that of the work around this, or a line of its own."""
    if _displays and report is None:
        yield _displays[0].within
        return
    line = _Line()
    _displays.append(display := _Display(report or line))
    try:
        yield display
    finally:
        _displays.remove(display)
        line.clear()


def counted(title: str, items: Iterable[T], total: int) -> Iterator[T]:
    with shown_by() as report:
        report(title, 0, total)
        for done, item in enumerate(items, 1):
            yield item
            report(title, done, total)


@contextmanager
def waiting(title: str) -> Iterator[None]:
    """For work that cannot be counted, and may take no time at all."""
    with shown_by():
        timer = threading.Timer(_LOGGED[0] + 0.1, _displays[0], [title])
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
