"""Progress of long work, on standard error. Short work prints nothing, and IMPUTEFLOW_PROGRESS=0 silences all.

A terminal or a notebook gets one line that is rewritten; a log gets a new line now and then.
"""

import io
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")
# Takes the work's title, how many of its parts are done, and how many there are.
Report = Callable[..., None]

# Seconds before the first line and between two lines, where someone watches and in a log.
_WATCHED, _LOGGED = (2.0, 0.2), (5.0, 30.0)


def is_in_a_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


class _Line:
    """tqdm's bar, which is made only once the work has proved long."""

    def __init__(self) -> None:
        self._is_watched = is_in_a_notebook() or (sys.stderr and sys.stderr.isatty())
        wait, self._interval = _WATCHED if self._is_watched else _LOGGED
        is_off = os.environ.get("IMPUTEFLOW_PROGRESS") == "0" or not sys.stderr
        self._due = float("inf") if is_off else time.monotonic() + wait
        self._bar: Any = None

    def __call__(self, title: str, done: int = 0, total: int | None = None) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        from tqdm import tqdm

        self._due = now + self._interval
        # The same work may begin again, as for another arm.
        if self._bar is None or (title, total) != (self._bar.desc, self._bar.total) or done < self._bar.n:
            self.clear()
            self._bar = tqdm(
                desc=title,
                total=total,
                initial=done,
                file=sys.stderr if self._is_watched else io.StringIO(),
                bar_format="{desc}: {n} of {total}" if total else "{desc}",
                leave=False,
                mininterval=0,
                miniters=1,
            )
        else:
            self._bar.bar_format = "{desc}: {n} of {total}, {remaining} left" if total else "{desc}"
            self._bar.update(done - self._bar.n)
        if not self._is_watched:
            print(self._bar, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()


class _Display:
    """Work within a step may count its parts, if its title is "STEP" or "STEP, PHASE". Other work shows nothing."""

    def __init__(self, report: Report) -> None:
        self.report, self._title = report, ""

    def __call__(self, title: str, *counts: int | None) -> None:
        self._title = title
        self.report(title, *counts)

    def within(self, title: str, *counts: int | None) -> None:
        step, comma, phase = title.partition(", ")
        if self._title.partition(":")[0] == step:
            self.report(self._title + comma + phase, *counts)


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
def interruption() -> Iterator[Report]:
    """Yields what shows work that any step may have to wait for, under a title of its own."""
    with shown_by():
        yield _displays[0].report
