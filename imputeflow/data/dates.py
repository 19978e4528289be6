"""Dates in the usual spellings. pandas parses them by format, so the order of day and month is never guessed."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from imputeflow.data.numbers import all_match

CENTURY_STARTS = 1940
# Beside the usual years, those of the placeholders for "never" and "not known".
_LONG_YEAR = r"(?:(?:18|19|20|21)\d\d|9999|2999|1753)"
_YEAR = rf"(?:{_LONG_YEAR}|\d\d)"
_DAY = r"\d\d?(?:st|nd|rd|th)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
# What tells a date from a version's number or a code. The formats below say what it means.
_SHAPES = (
    rf"{_LONG_YEAR}[-/.](?:\d\d?|{_MONTH})[-/.]\d\d?",
    rf"\d\d?-\d\d?-{_YEAR}|\d\d?/\d\d?/{_YEAR}",
    rf"\d\d?\. ?\d\d?\. ?{_LONG_YEAR}|\d\d\.\d\d\.\d\d",
    rf"{_DAY}\.?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}",
    rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}",
)
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>{'|'.join(_SHAPES)})"
    r"(?:(?:,? +|[T:])(?P<clock>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)?)"
    r" ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_DAY_PARTS = re.compile(r"\d+|sep(?=t\b)|[a-z]{3,}", re.IGNORECASE)
_ORDERED = {"dmy": "%d %m", "mdy": "%m %d"}
_NAMED = ("%d %b", "%d %B", "%b %d", "%B %d")
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M%p", "%I:%M:%S%p", "%I:%M:%S.%f%p")
_ISO = r"^(18|19|20|21)\d\d-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?$"


@dataclass(frozen=True, eq=False)
class Dates:
    """Some distinct values as dates, under each order of day and month. NaT marks what is not a date.

    A time that has a zone is in UTC.
    """

    by_order: dict[str, pd.Series]
    has_zone: pd.Series
    has_short_years: bool

    def possible_orders(self) -> list[str]:
        """The orders under which the most values are dates."""
        counts = {order: moments.count() for order, moments in self.by_order.items()}
        return [order for order, count in counts.items() if count == max(counts.values())]

    @property
    def order_matters(self) -> bool:
        return not self.by_order["dmy"].equals(self.by_order["mdy"])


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


def days_among(texts: Iterable[str]) -> list[pd.Timestamp]:
    """Those of the texts that are dates, with the day before the month."""
    dates = list(filter(looks_like_date, texts))
    return parse_dates(dates).by_order["dmy"].dropna().tolist() if dates else []


def placeholders(values: pd.Series) -> pd.Series:
    """The cells that lie where no study's dates do, as ISO dates."""
    moments = pd.to_datetime(values, utc=True)
    return moments[(moments.dt.year < 1800) | (moments.dt.year >= 2200)].dt.date.astype("str")


def looks_like_date(value: str) -> bool:
    return _DATE.fullmatch(value) is not None


def parse_dates(values: Sequence[str], date_format: str | None = None) -> Dates:
    texts = pd.Series(values, dtype=object)
    if date_format is not None:
        moments = _by_formats(texts, [date_format])
        has_zone = pd.Series("%z" in date_format, texts.index)
        return Dates(dict.fromkeys(_ORDERED, moments), has_zone, has_short_years=False)
    parts = texts.str.extract(rf"\A{_DATE.pattern}\Z", _DATE.flags).astype(object)
    # Many moments share a day, which is parsed once.
    day_of_value, distinct = pd.factorize(parts["day"])
    days = pd.Series([" ".join(_DAY_PARTS.findall(day)) for day in distinct], dtype=object)
    is_short = pd.Series([re.search(r"\d{4}", day) is None for day in distinct], dtype=bool)
    times = _time_of_day(parts["clock"], parts["zone"])

    def moments_under(order: str) -> pd.Series:
        starts = (_ORDERED[order], *_NAMED)
        dates = _by_formats(days, ["%Y %m %d", "%Y %b %d", "%Y %B %d", *(f"{each} %Y" for each in starts)])
        recent = _by_formats(days.where(is_short), [f"{each} %y" for each in starts])
        recent = recent.mask(recent.dt.year >= CENTURY_STARTS + 100, recent - pd.DateOffset(years=100))
        return times + dates.mask(is_short, recent).array.take(day_of_value, allow_fill=True)

    return Dates(
        {order: moments_under(order) for order in _ORDERED}, parts["zone"].notna(), bool(is_short.any())
    )


def _time_of_day(clocks: pd.Series, zones: pd.Series) -> pd.Series:
    """Since midnight in UTC, or 0 where there is no clock."""
    offsets = zones.fillna("Z").str.replace(r"(?i)^[a-z]+$", "+00", regex=True).str.replace(":", "")
    texts = clocks.fillna("0:00").str.replace(" ", "").str.replace(",", ".") + offsets.str.ljust(5, "0")
    return _by_formats(texts, [f"{clock}%z" for clock in _CLOCKS]) - pd.Timestamp("1900-01-01").as_unit("us")


def _by_formats(texts: pd.Series, formats: Sequence[str]) -> pd.Series:
    """Each text by the first format that fits it."""
    moments = pd.Series(pd.NaT, texts.index, "datetime64[us]")
    for each in formats:
        if (unread := texts[moments.isna() & texts.notna()]).empty:
            break
        parsed = pd.to_datetime(unread, format=each, errors="coerce", utc=True)
        moments = moments.fillna(parsed.dt.tz_localize(None).dt.as_unit("us"))
    return moments
