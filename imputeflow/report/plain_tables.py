"""Tables for parts of the results that have no layout of their own, such as a new engine's diagnostics."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from imputeflow.report.numbers import ABSENT, number, p_value

_HEADINGS = {"rhat": "R-hat", "p_value": "p", "df": "df", "sd": "SD", "aic": "AIC", "bic": "BIC"}


@dataclass(frozen=True)
class PlainTable:
    title: str
    headers: list[str]
    rows: list[list[str]]
    is_text: list[bool]


def plain_tables(title: str, part: Mapping[str, Any]) -> list[PlainTable]:
    """Single values go in one table; each list of records, or mapping of them, gets its own."""
    single: list[list[str]] = []
    tables = []
    for key, value in part.items():
        if value is None or value == [] or value == {}:
            continue
        if isinstance(value, Mapping) and all(isinstance(each, Mapping) for each in value.values()):
            tables.append(records_table(heading(key), [{"": name, **each} for name, each in value.items()]))
        elif isinstance(value, Mapping):
            tables += plain_tables(heading(key), value)
        elif isinstance(value, list) and all(isinstance(each, Mapping) for each in value):
            tables.append(records_table(heading(key), value))
        else:
            single.append([heading(key), _cell(key, value)])
    return [PlainTable(title, [], single, [True, True]), *tables] if single else tables


def records_table(title: str, records: list[dict[str, Any]]) -> PlainTable:
    keys = list(dict.fromkeys(key for record in records for key in record))
    return PlainTable(
        title,
        [heading(key) for key in keys],
        [[_cell(key, record.get(key)) for key in keys] for record in records],
        [any(isinstance(record.get(key), str | list | dict) for record in records) for key in keys],
    )


def heading(key: str) -> str:
    words = " ".join(_HEADINGS.get(word, word) for word in str(key).split("_"))
    words = words.replace("std error", "standard error").replace("p value", "p-value")
    return _HEADINGS.get(key) or words[:1].upper() + words[1:]


def _number(key: str, value: float) -> str:
    if key.endswith(("p_value", "_p")):  # A simulated p-value can be 0.
        return p_value(value) if value else "0"
    return f"{value:.2f}".replace("-", "−") if key.startswith(("R-hat", "Lag-1")) else number(value)


def _cell(key: str, value: Any) -> str:
    if value is None:
        return ABSENT
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return _number(str(key), value)
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_cell(name, each)}" for name, each in value.items())
    return ", ".join(_cell(key, each) for each in value) if isinstance(value, list | tuple) else str(value)
