"""Table 1, propensity weights, margins and curves, against R's answers in reference/cohorts.json."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from imputeflow.analysis.pool import pool
from imputeflow.analysis.table_one import FIGURES
from imputeflow.api import analyse, impute, table_one
from imputeflow.qualification.cases.case import Check, Recomputed, recomputed, reference_table, stored_answers

_FILE = "imputeflow/qualification/reference/cohorts.json"
Entry = Mapping[str, Any]
# A quantity's name, R's figure, ours, and the absolute tolerance.
_Comparison = tuple[str, float, float, float]


def quick() -> list[Check]:
    checks = []
    for name, entry in stored_answers("cohorts.json")["entries"].items():
        table = reference_table(entry["data"])
        found = _of_table_one(entry, table) if "rows" in entry else _of_analysis(entry, _sets(name, table))
        checks += [
            recomputed(f"{entry['version']} ({name})", quantity, Recomputed(target, _FILE), ours, tolerance)
            for quantity, target, ours, tolerance in found
        ]
    return checks


def _sets(name: str, table: pd.DataFrame) -> list[pd.DataFrame]:
    if name != "kaplan_meier_three_sets":
        return [table, table]
    reverse = table["exposed"].map({"no": "yes", "yes": "no"})
    return [table.assign(exposed=table["exposed"].mask(table["id"] <= last, reverse)) for last in (0, 15, 30)]


def _of_table_one(entry: Entry, table: pd.DataFrame) -> Iterator[_Comparison]:
    if table.isna().any(axis=None):
        sets = impute(table, id="id", columns={"stage": {"type": "ordinal"}}, exclude=["trt"], m=2, seed=1)
        found = table_one(sets, **entry["plan"]).query("data == 'observed'")
    else:
        found = table_one([table, table], **entry["plan"])
    rows = {(row["variable"], row["level"], row["group"]): row for row in found.to_dict("records")}
    for target in entry["rows"]:
        names = target["variable"], target["level"], target["group"]
        for figure in (figure for figure in FIGURES if figure in target):
            quantity = f"{', '.join(filter(None, names))}: {figure}"
            yield quantity, target[figure], rows[names][figure], entry["tolerance"] * abs(target[figure])


def _of_analysis(entry: Entry, sets: list[pd.DataFrame]) -> Iterator[_Comparison]:
    pooled, tolerances = pool(analyse(sets, **entry["plan"])), entry["tolerance"]
    for key, attribute in (("terms", "table"), ("balance", "balance"), ("propensity", "propensity")):
        for row, targets in entry.get(key, {}).items():
            ours = getattr(pooled, attribute).loc[row]
            for figure, target in targets.items():
                tolerance = tolerances.get("absolute") or tolerances[figure] * abs(target)
                yield f"{row}: {figure}", target, float(ours[figure]), tolerance
    for level, target in entry.get("medians", {}).items():
        assert pooled.medians is not None
        yield f"The median of {level}", target, float(pooled.medians["estimate"][level]), 1e-9
