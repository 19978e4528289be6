"""Numbers as a reader wants them."""

import math
from collections.abc import Callable

ABSENT = "–"


def number(value: float | None, digits: int = 3) -> str:
    """At least `digits` significant digits, with a true minus sign."""
    if value is None or math.isnan(value):
        return ABSENT
    if isinstance(value, int):
        text = f"{value:,}"
    elif math.isinf(value):
        text = "∞" if value > 0 else "-∞"
    elif value == 0:
        text = "0"
    elif 1e-4 <= abs(value) < 1e9:
        text = f"{value:,.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    else:
        text = f"{value:.{digits - 1}e}"
    return text.replace("-", "−")


def p_value(value: float | None) -> str:
    """Never 0, and never rounded across 0.05."""
    if value is None or math.isnan(value):
        return ABSENT
    if value < 1e-300:
        return "<1e−300"
    if value < 0.001:
        return f"{value:.1e}".replace("e-0", "e-").replace("-", "−")
    return f"{math.floor(value * 1e5) / 1e5:.5f}" if 0.0495 <= value < 0.05 else f"{value:.3f}"


def percent(share: float | None, decimals: int = 1) -> str:
    return ABSENT if share is None or math.isnan(share) else f"{share:.{decimals}%}".replace("-", "−")


def ratio(value: float | None, digits: int = 3) -> str:
    """With two digits of its distance from 1 where that is small, so that 1.0004 is not shown as 1.00."""
    if value is None or not 0 < abs(value - 1) < 10.0 ** (2 - digits):
        return number(value, digits)
    return f"{value:.{min(8, 1 - math.floor(math.log10(abs(value - 1))))}f}"


def minute(time: str) -> str:
    """Of a time in ISO 8601."""
    return time[:16].replace("T", " ")


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, int | float):
        return number(value)
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_text(each)}" for name, each in value.items())
    return ", ".join(map(_text, value)) if isinstance(value, list) else str(value)


# The types of a table's values.
FORMATS: dict[str, Callable[..., str]] = {
    "text": _text,
    "number": number,
    "rough": lambda value: number(value, 2),
    "fixed": lambda value: f"{value:z.2f}".replace("-", "−"),
    "given": lambda value: f"{value:g}".replace("-", "−"),
    "ratio": ratio,
    "p": p_value,
    "percent": percent,
    "whole_percent": lambda share: percent(share, 0),
}
