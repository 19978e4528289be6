"""Lists and counts in a sentence."""

from collections.abc import Sequence


def listed(names: Sequence[object]) -> str:
    """Such as "a, b and c"."""
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def plural(noun: str, count: float) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Such as "1,200 subjects"."""
    return f"{count:,} {plural(noun, count)}"
