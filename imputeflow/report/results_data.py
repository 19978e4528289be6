"""Analysis results data: one row for each statistic, unrounded, in the layout of R's cards."""

import json
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from imputeflow.data.export import write_csv
from imputeflow.statistics import Place, Statistic, Statistics


def write_results_data(statistics: Statistics, origin: Mapping[str, str], suffix: str, path: Path) -> None:
    """`origin` says, on every row, which run it is from."""
    records = [_record(each) | dict(origin) for each in statistics.rows.values()]
    if suffix == ".csv":
        write_csv(pd.DataFrame(records, dtype=object), path)
    else:
        lines = (json.dumps(each, ensure_ascii=False, allow_nan=False) for each in records)
        path.write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8", newline="")


def _record(statistic: Statistic) -> dict[str, object]:
    groups: dict[str, object] = {}
    for number, (group, level) in enumerate(zip(Place._fields[:-1], statistic.place, strict=False), 1):
        groups |= {f"group{number}": None if level is None else group, f"group{number}_level": level}
    return groups | {
        "variable": statistic.variable,
        "variable_level": statistic.place.level,
        "context": statistic.context,
        "stat_name": statistic.name,
        "stat_label": statistic.label,
        "stat": statistic.value,
        "fmt_fun": statistic.decimals,
        "warning": statistic.warning,
        "error": statistic.error,
    }
