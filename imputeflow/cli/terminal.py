"""What commands print. Results go to standard output, progress to standard error."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from itertools import takewhile
from textwrap import fill
from typing import Any

from imputeflow.errors import name_some
from imputeflow.events import Event
from imputeflow.progress import shown_by
from imputeflow.tables import ResultTable

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_ASCII = str.maketrans({"−": "-", "–": "-", "∞": "inf"})
_WARNINGS = ("gate_", "expectation_")  # The codes of the warnings that a plan itself asks for.
_FOLDED_ROWS = 10
_SECONDS_BETWEEN_LINES = 10


def printable(text: object) -> str:
    """Users' text, without the control characters that would drive a terminal."""
    return _CONTROL_CHARACTERS.sub("?", str(text))


def say(text: object = "", aside: bool = False) -> None:
    """An aside goes to standard error."""
    print(printable(text), file=sys.stderr if aside else sys.stdout, flush=True)


def print_json(value: Any) -> None:
    from imputeflow.record.store.files import to_json

    print(to_json(value), end="")


def number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def print_events(events: Iterable[Event]) -> None:
    """One line for each thing that happened, with every column that it happened to."""
    places: dict[tuple[str, str, bool], list[object]] = {}
    for event in events:
        kind = "Check" if event.needs_action else "Warning" if event.code.startswith(_WARNINGS) else ""
        places.setdefault((kind, event.message, event.column is not None), []).append(event.column)
    lines = [
        (kind, f"{name_some(dict.fromkeys(names), most=20)}: {message}" if has_column else message)
        for (kind, message, has_column), names in places.items()
    ]
    if notes := [line for kind, line in lines if not kind]:
        say("\n  ".join(["For information; no action is needed:", *notes]))
    for kind, line in (each for each in lines if each[0]):
        say(f"{kind}: {line}")


def print_result_table(table: ResultTable, aside: bool = False) -> None:
    """With four digits, in characters that every console has."""
    from imputeflow import number_formats

    def in_ascii(show: Callable[..., str], **options: int) -> Callable[[object], str]:
        return lambda value: show(value, **options).translate(_ASCII)

    formats = {kind: in_ascii(show) for kind, show in number_formats.FORMATS.items()}
    formats |= {kind: in_ascii(number_formats.FORMATS[kind], digits=4) for kind in ("number", "ratio")}
    formats["text"] = lambda value: "-" if value is None else number_formats.FORMATS["text"](value)
    columns = [column for column in table.columns if column.in_terminal]
    rows = [[cell.value for cell in row] for row in replace(table, columns=columns).rows(formats)]
    print_table(
        table.title + (f" ({table.subtitle})" if table.subtitle else ""),
        [
            f"{fill(each.group, 15)}\n{each.heading}" if each.group and each.role == "aside" else each.heading
            for each in columns
        ],
        rows[:_FOLDED_ROWS] if table.folded else rows,
        text_columns=max(1, len(list(takewhile(lambda column: column.form == "{text}", columns)))),
        aside=aside,
    )
    more = [f"The report has all {len(rows)} rows."] if table.folded and len(rows) > _FOLDED_ROWS else []
    for note in (*more, *table.footnotes):
        say(fill(note, 100) + "\n", aside)


def print_table(
    title: str | None,
    headers: Sequence[str],
    rows: Iterable[Sequence[object]],
    text_columns: int = 1,
    aside: bool = False,
) -> None:
    """A table that is never cut to fit. The first `text_columns` columns are aligned left."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console(width=10_000, stderr=aside)
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, header in enumerate(headers):
        table.add_column(Text(printable(header)), justify="left" if position < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    with console.capture() as captured:
        if title:
            console.print(Text(printable(title), style="bold"))
        console.print(table)
    print(captured.get(), file=sys.stderr if aside else sys.stdout, flush=True)


@contextmanager
def progress_bars() -> Iterator[Callable[..., None]]:
    """Yields `report(step, done=0, total=None)`: bars in a terminal, and a line for each step in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    bars = Progress(
        SpinnerColumn(finished_text="✓")
        if console.encoding.startswith("utf")
        else SpinnerColumn("line", finished_text="+"),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[count]}"),
        TimeElapsedColumn(),
        TextColumn("{task.fields[left]}"),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )
    current: dict[str, TaskID] = {}
    logged = 0.0

    def report(step: str, done: int = 0, total: int | None = None) -> None:
        nonlocal logged
        if step.startswith("Warning: "):
            bars.console.print(printable(step), markup=False, highlight=False, soft_wrap=True)
            return
        now = time.monotonic()
        if step not in current:
            for finished in current.values():
                bars.update(finished, total=1, completed=1, left="")
            current.clear()
            current[step] = bars.add_task(printable(step), total=total, count="", left="")
            logged = now
            if bars.disable:
                say(step, aside=True)
        count = f"{done}/{total}" if total else ""
        bars.update(current[step], completed=done, total=total, count=count)
        seconds = bars.tasks[-1].time_remaining
        left = f"{timedelta(seconds=seconds)} left" if seconds else ""
        bars.update(current[step], left=left)
        if bars.disable and left and now > logged + _SECONDS_BETWEEN_LINES:
            say(f"{step}: {count}, {left}", aside=True)
            logged = now

    with bars, shown_by(report) as shown:
        yield shown
