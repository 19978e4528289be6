"""Events: everything that was decided, dropped or repaired along the way."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Event:
    """Something the user should know. The message holds no cell value; varying numbers go in `count`."""

    code: str
    column: str | None
    message: str
    count: int = 1


def merge_events(events: Iterable[Event]) -> list[Event]:
    """Add up the counts of events that differ in nothing else, in order of first appearance."""
    counts: dict[tuple[str, str | None, str], int] = {}
    for event in events:
        key = (event.code, event.column, event.message)
        counts[key] = counts.get(key, 0) + int(event.count)
    return [Event(*key, count) for key, count in counts.items()]
