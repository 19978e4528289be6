"""Dates in the usual spellings. Which of day and month comes first is never guessed."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa

from imputeflow.data.numbers import all_match

CENTURY_STARTS = 1940
_MONTHS = (
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
)
_MONTH_OF = {name[:length]: number for number, name in enumerate(_MONTHS, 1) for length in (3, 4, 9)}
# Beside the usual years, those of the placeholders for "never" and "not known".
_LONG_YEAR = r"(?:18|19|20|21)\d\d|9999|2999|1753"
_YEAR = rf"(?P<year>{_LONG_YEAR}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAMED = r"(?P<month>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:,? +|[T:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(spelling + _TIME, re.IGNORECASE | re.ASCII)
    for spelling in (
        rf"(?P<year>{_LONG_YEAR})(?P<mark>[-/.])(?P<month>\d\d?|[a-z]{3})(?P=mark)(?P<day>\d\d?)",
        rf"(?P<first>\d\d?)(?P<mark>[-/])(?P<next>\d\d?)(?P=mark){_YEAR}",
        rf"(?P<first>\d\d?)\. ?(?P<next>\d\d?)\. ?(?P<year>{_LONG_YEAR})",
        r"(?P<first>\d\d)\.(?P<next>\d\d)\.(?P<year>\d\d)",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAMED},?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}{_NAMED}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    )
]
_ISO = r"^(18|19|20|21)\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?$"


@dataclass(frozen=True)
class Dates:
    """Some distinct values as dates, under each order of day and month. None marks what is not a date."""

    by_order: dict[str, list[datetime | None]]
    has_short_years: bool

    def possible_orders(self) -> list[str]:
        """The orders under which the most values are dates."""
        failures = {order: moments.count(None) for order, moments in self.by_order.items()}
        return [order for order, count in failures.items() if count == min(failures.values())]

    @property
    def order_matters(self) -> bool:
        return self.by_order["dmy"] != self.by_order["mdy"]


def iso_dates(text: pa.Array) -> pd.Series | None:
    """The quick way, for a column wholly in ISO 8601."""
    if text.null_count == len(text) or not all_match(text[:200], _ISO):
        return None
    try:
        return text.cast(pa.timestamp("us")).to_pandas()
    except pa.ArrowInvalid:
        return None


def days_of(moments: pd.Series) -> pd.Series:
    return moments.dt.tz_localize(None).dt.normalize()


def days_among(texts: Iterable[str]) -> list[datetime]:
    """Those of the texts that are dates, with the day before the month."""
    return [each.replace(tzinfo=None) for each in parse_dates(list(texts)).by_order["dmy"] if each]


def placeholders(values: pd.Series) -> pd.Series:
    """The cells that lie where no study's dates do, as ISO dates."""
    moments = pd.to_datetime(values, utc=True)
    return moments[(moments.dt.year < 1800) | (moments.dt.year >= 2200)].dt.date.astype("str")


def looks_like_date(value: str) -> bool:
    return _match(value) is not None


def parse_dates(values: Sequence[str], date_format: str | None = None) -> Dates:
    if date_format is not None:
        moments = [_by_format(value, date_format) for value in values]
        return Dates({"dmy": moments, "mdy": moments}, has_short_years=False)
    found = [_match(value) for value in values]
    return Dates(
        {order: [_moment(parts, order) if parts else None for parts in found] for order in ("dmy", "mdy")},
        any(parts and len(parts["year"]) == 2 for parts in found),
    )


def _by_format(value: str, date_format: str) -> datetime | None:
    try:
        moment = datetime.strptime(value, date_format)
        return moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError, re.error):
        return None


def _match(value: str) -> dict[str, str] | None:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(value):
            parts = {name: part.lower() for name, part in found.groupdict().items() if part}
            return parts if parts.get("month", "0").isdigit() or parts["month"] in _MONTH_OF else None
    return None


def _moment(parts: dict[str, str], order: str) -> datetime | None:
    if "first" in parts:
        day, month = (parts["first"], parts["next"])[:: 1 if order == "dmy" else -1]
    else:
        day, month = parts["day"], parts["month"]
    year, hour = int(parts["year"]), int(parts.get("hour", 0))
    if year < 100:
        year = CENTURY_STARTS + (year - CENTURY_STARTS) % 100
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    zone = parts.get("zone", "")
    try:
        moment = datetime.fromisoformat(
            f"{year}-{_MONTH_OF.get(month) or int(month):02}-{int(day):02}T{hour:02}:"
            f"{parts.get('minute', '00')}:{parts.get('second', '00')}{'Z' if zone.isalpha() else zone}"
        )
        return moment.astimezone(UTC) if zone else moment
    except (ValueError, OverflowError):
        return None
