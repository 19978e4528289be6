"""What the names of a pattern's files say about their order."""

import re
from collections.abc import Sequence

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH = rf"(?P<month>0[1-9]|1[0-2]|(?<!\d)[1-9](?!\d)|(?<![a-z])(?:{'|'.join(_MONTHS)})[a-z]{{0,6}})"
_DAY = r"(?P<day>0[1-9]|[12]\d|3[01]|(?<!\d)[1-9](?!\d))"


def _date(*fields: str) -> re.Pattern[str]:
    """A time of day may follow it without a separator."""
    return re.compile(rf"(?<!\d){'[-_./ ]?'.join(fields)}(?=(?:\d{{4}}|\d{{6}})?(?!\d))")


# Dates with a day are tried before those without.
_DATES = (
    (_date(_YEAR, _MONTH, _DAY), _date(_DAY, _MONTH, _YEAR), _date(_MONTH, _DAY, _YEAR)),
    (_date(_YEAR, _MONTH), _date(_MONTH, _YEAR)),
)


def last_by_name(names: Sequence[str]) -> set[str]:
    """The name that comes last, under each way of reading them all: as dates, or else as a counter.

    It is empty where they hold neither, and has two names where day and month cannot be told apart.
    """
    for patterns in _DATES:
        readings = ([_dated(name.lower(), pattern) for name in names] for pattern in patterns)
        if last := {max(zip(keys, names, strict=True))[1] for keys in readings if all(keys)}:
            return last
    numbers = [_numbers_in(name) for name in names]
    if len({re.sub(r"\d+", "0", name) for name in names}) > 1:
        return set()
    varying = [values for values in zip(*numbers, strict=True) if len(set(values)) > 1]
    starts_with_a_year = bool(varying) and all(1900 < value < 2100 for value in varying[0])
    return {max(zip(numbers, names, strict=True))[1]} if len(varying) == 1 or starts_with_a_year else set()


def natural_key(name: str) -> str:
    """For sorting alphabetically, with 10 after 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.lower())


def _dated(name: str, pattern: re.Pattern[str]) -> tuple[int, ...]:
    """Year, month, day, and any numbers after them. It is empty where the name holds no such date."""
    if not (found := pattern.search(name)):
        return ()
    month = int(found["month"]) if found["month"].isdigit() else _MONTHS.index(found["month"][:3]) + 1
    return int(found["year"]), month, int(found.groupdict().get("day", 0)), *_numbers_in(name[found.end() :])


def _numbers_in(name: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", name)))
