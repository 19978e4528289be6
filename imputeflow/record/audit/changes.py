"""What changed between two tables, and between two runs. Only `changed_cells` holds values, and it is never logged."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from imputeflow.data.dataset import Dataset
from imputeflow.plan.schema import Plan
from imputeflow.record.store.load import Run
from imputeflow.record.store.plans import plan_changes
from imputeflow.record.upgrade import compared_with, upgraded_plan
from imputeflow.results import TermResult
from imputeflow.study.results import Results

_ROWS_KEPT = 20
_CELLS_KEPT = 1000


def _comparable(first: pd.Series, second: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Both columns as codes that are equal where the cells are, and -1 where they are missing."""
    pair = [
        each.astype(object).infer_objects() if each.dtype == "category" else each for each in (first, second)
    ]
    if types.is_numeric_dtype(pair[0]) != types.is_numeric_dtype(pair[1]):
        # One stray word turns a whole column into text; its numbers are still the same numbers.
        pair = [_numbers_where_possible(each) for each in pair]
    codes, _ = pd.factorize(pd.concat(pair, ignore_index=True))
    return codes[: len(first)], codes[len(first) :]


def _numbers_where_possible(values: pd.Series) -> pd.Series:
    def number(cell: Any) -> Any:
        try:
            return float(cell)
        except (TypeError, ValueError):
            return cell

    return values.astype(object).map(number, na_action="ignore").astype(object)


def _match_rows(old: pd.DataFrame, new: pd.DataFrame, key: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The positions, in each table, of the rows that both have. A repeated key is matched in order."""
    if not key:
        shared = np.arange(min(len(old), len(new)))
        return shared, shared
    codes = [_comparable(old[name], new[name]) for name in key]
    sides = [pd.DataFrame({i: pair[side] for i, pair in enumerate(codes)}) for side in (0, 1)]
    before, after = (
        pd.MultiIndex.from_frame(side.assign(repeat=side.groupby(list(side.columns)).cumcount()))
        for side in sides
    )
    found = before.get_indexer(after)
    return found[found >= 0], np.flatnonzero(found >= 0)


def compare_tables(old: Dataset, new: Dataset, key: Sequence[str]) -> dict[str, Any]:
    before, after = old.frame, new.frame
    key = list(key) if all(name in before and name in after for name in key) else []
    old_rows, new_rows = _match_rows(before, after, key)
    columns = {}
    for name in (name for name in after.columns if name in before.columns):
        all_before, all_after = _comparable(before[name], after[name])
        was, now = all_before[old_rows], all_after[new_rows]
        changed, lost = (was >= 0) & (now >= 0) & (was != now), (was >= 0) & (now < 0)
        has_levels = old.columns[name].is_categorical and name not in key
        counts = {
            "changed": int(changed.sum()),
            "newly_observed": int(((was < 0) & (now >= 0)).sum()),
            "newly_missing": int(lost.sum()),
            "new_levels": len(np.setdiff1d(all_after[all_after >= 0], all_before)) if has_levels else 0,
        }
        if any(counts.values()):
            columns[name] = counts | {"rows": (new_rows[was != now][:_ROWS_KEPT] + 1).tolist()}
    return {
        "matched_by": key,
        "rows_added": len(after) - len(new_rows),
        "rows_removed": len(before) - len(old_rows),
        "rows_reordered": bool((np.diff(old_rows) < 0).any()),
        "subjects_lost": len(np.setdiff1d(*_comparable(before[key[0]], after[key[0]]))) if key else None,
        "subjects_added": len(np.setdiff1d(*_comparable(after[key[0]], before[key[0]]))) if key else None,
        "columns_added": [name for name in after.columns if name not in before.columns],
        "columns_removed": [name for name in before.columns if name not in after.columns],
        **{
            f"cells_{what}": sum(column[what] for column in columns.values())
            for what in ("changed", "newly_observed", "newly_missing")
        },
        "columns": columns,
    }


def changed_cells(
    old: Dataset, new: Dataset, key: Sequence[str], first: Sequence[str]
) -> Iterator[dict[str, Any]]:
    """Each cell's subject and visit, or its row, and both values. The columns in `first` lead."""
    before, after = old.frame, new.frame
    old_rows, new_rows = _match_rows(before, after, key)
    for name in sorted(
        (name for name in after.columns if name in before.columns), key=lambda n: n not in first
    ):
        was, now = _comparable(before[name], after[name])
        for at in np.flatnonzero(was[old_rows] != now[new_rows]):
            row = new_rows[at]
            place = {
                word: _cell(after[column], row)
                for word, column in zip(("subject", "visit"), key, strict=False)
            }
            values = {"before": _cell(before[name], old_rows[at]), "after": _cell(after[name], row)}
            yield (place or {"row": int(row) + 1}) | {"column": name} | values


def _cell(values: pd.Series, row: int) -> object:
    [value] = values.iloc[[row]].tolist()
    if isinstance(value, pd.Timestamp):
        return value.isoformat().removesuffix("T00:00:00")
    if pd.isna(value) is True:
        return None
    return value if isinstance(value, bool | int | float) and math.isfinite(value) else str(value)


def compare_events(first: Run, second: Run) -> Iterator[dict[str, Any]]:
    """For each endpoint's file that both plans have and that changed, counts of its rows."""
    earlier, said = first.plan.parts(), set()
    for name, part in second.plan.parts().items():
        before, after = earlier.get(name, first.plan).endpoint, part.endpoint
        paths = (*before.files.values(), *after.files.values())
        if not (before.files and after.files) or paths in said:
            continue
        said.add(paths)
        counts = after.with_files(second.snapshot_of).file_changes(before.with_files(first.snapshot_of))
        if any(counts.values()):
            yield {"file": Path(paths[-1]).name, **counts}


@dataclass(frozen=True)
class Shift:
    """The Monte Carlo error of a shift is sqrt(a^2 + b^2), as for independent sets."""

    analysis: str
    term: str
    is_logarithm: bool
    before: float | None
    after: float | None
    shift: float | None = None
    mc_error: float | None = None
    shift_in_mc_errors: float | None = None
    shift_in_std_errors: float | None = None
    beyond_mc_error: bool | None = None


def compare_estimates(old: Results, new: Results) -> Iterator[Shift]:
    before, after, absent = (
        old.all_analyses.terms,
        new.all_analyses.terms,
        TermResult(estimate=None, std_error=None),
    )
    for key in after | before:
        was, now = before.get(key, absent), after.get(key, absent)
        named = (*key, was.has_ratio or now.has_ratio)
        if was.estimate is None or now.estimate is None:
            yield Shift(*named, was.estimate, now.estimate)
            continue
        shift, noise = now.estimate - was.estimate, math.hypot(was.mc_error or 0, now.mc_error or 0)
        in_noise, in_errors = (shift / unit if unit else None for unit in (noise, was.std_error))
        is_beyond = abs(shift) > 2 * noise + 1e-12 * abs(was.estimate)
        yield Shift(*named, was.estimate, now.estimate, shift, noise, in_noise, in_errors, is_beyond)


def compare_environments(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[dict[str, Any]]:
    old, new = (
        {key: each[key] for key in ("python", "platform", "blas")} | each["packages"]
        for each in (before, after)
    )
    return [
        {"key": name, "before": old.get(name), "after": new.get(name)}
        for name in old | new
        if old.get(name) != new.get(name)
    ]


def _table_changes(old: Dataset, new: Dataset, plan: Plan, key: Sequence[str]) -> dict[str, Any]:
    found = compare_tables(old, new, key)
    used = [name for part in plan.parts().values() for name in part.endpoint.columns]
    return found | {"cells": list(islice(changed_cells(old, new, found["matched_by"], used), _CELLS_KEPT))}


def _own_tables(first: Run, second: Run) -> Iterator[tuple[str, dict[str, Any]]]:
    """Of the estimands that read a file of their own."""
    if names := [str(key[1]) for key in second.plan.sources if key[0] == "estimands"]:
        before, after = (run.estimand_tables() for run in (first, second))
        for name in (name for name in names if name in before and name in after):
            part = second.plan.parts()[name]
            yield name, _table_changes(before[name], after[name], part, part.row_key)


def diff_runs(first: Run, second: Run) -> dict[str, Any]:
    stored = [run.document("plan.json") for run in (first, second)]
    for run, each in zip((first, second), stored, strict=True):
        used = ("seed",) if each["plan"].get("estimands") else ("seed", "m")
        each["plan"]["imputation"] |= {key: run.manifest[key] for key in used if key in run.manifest}
    hashes = [[each["sha256"] for each in run.manifest["inputs"]] for run in (first, second)]
    return {
        "runs": [first.run_id, second.run_id],
        "same_files": hashes[0] == hashes[1],
        "same_table": first.manifest.get("table_sha256") == second.manifest.get("table_sha256"),
        "data": _table_changes(
            first.table, second.table, second.plan, second.plan.row_key or first.plan.row_key
        ),
        "estimand_data": dict(_own_tables(first, second)),
        "events": list(compare_events(first, second)),
        "plan": plan_changes(
            compared_with(stored[1], upgraded_plan(stored[0])),
            compared_with(stored[0], upgraded_plan(stored[1])),
        ),
        "same_suite": stored[0]["suite"] == stored[1]["suite"],
        "versions": compare_environments(first.manifest["environment"], second.manifest["environment"]),
        "estimates": list(compare_estimates(first.parsed_results, second.parsed_results)),
    }
