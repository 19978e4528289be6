"""What `diff` finds between two runs, without any cell, for the dashboard.

Two sealed runs always compare alike, and comparing reads both tables. So the counts are kept in the workspace.
"""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from imputeflow.plan.changes import PlanChange
from imputeflow.plan.schema import Plan
from imputeflow.record.audit.changes import diff_runs
from imputeflow.record.store.environment import code_version
from imputeflow.record.store.files import NewerFormatError, digest, read_json, write_json
from imputeflow.record.store.load import Run
from imputeflow.record.store.plans import plan_changes, plan_document
from imputeflow.record.store.workspace import Workspace, slug
from imputeflow.results import plain
from imputeflow.study.results import Results

Found = dict[str, Any]
_COUNTS_OF_A_COLUMN = ("changed", "newly_observed", "newly_missing", "new_levels")
_NAME = re.compile(r"`[^`]+`|[\w.]+")


class KeptComparisons:
    """One study's. They are no part of the record: what is lost, damaged or of another release is found again."""

    def __init__(self, workspace: Workspace, study: str) -> None:
        self._workspace, self._file = workspace, f"changes-{slug(study)}.json"
        self._found: dict[str, Found] = {}
        self._is_saved = True
        with suppress(OSError, ValueError, KeyError, NewerFormatError):
            kept = read_json(workspace.home / "dashboard" / self._file)
            if kept["check"] == _check(kept["found"]):
                self._found = json.loads(kept["found"])

    def between(self, before: Run, after: Run) -> Found:
        key = f"{before.summary['manifest_sha256']} {after.summary['manifest_sha256']}"
        if key not in self._found:
            self._found[key], self._is_saved = _without_cells(before, after), False
        return self._found[key]

    def save(self) -> None:
        if not self._is_saved:
            text = json.dumps(self._found)
            with suppress(OSError):  # An auditor's copy is read-only.
                write_json(
                    self._workspace.folder("dashboard") / self._file, {"found": text, "check": _check(text)}
                )
            self._is_saved = True


def _check(text: str) -> str:
    return digest([text, code_version()])


def _without_cells(before: Run, after: Run) -> Found:
    found = diff_runs(before, after)
    is_accepted = after.status == "finished"
    safe: Found = plain(
        {
            key: found[key]
            for key in ("same_files", "same_table", "events", "same_suite", "versions", "estimates")
        }
        | {
            "data": _counts(found["data"], is_accepted),
            "estimand_data": {
                name: _counts(data, is_accepted) for name, data in found["estimand_data"].items()
            },
            "plan": [str(PlanChange(**change)) for change in found["plan"]],
            "redefined": {name: reasons for name, reasons in _redefined(before, after) if reasons},
        }
    )
    return safe


def _counts(data: Mapping[str, Any], is_accepted: bool) -> Found:
    """The name of a column that only a rejected cut has may be a cell."""
    counts = {key: value for key, value in data.items() if key != "cells"}
    counts["columns"] = {
        name: {key: column[key] for key in _COUNTS_OF_A_COLUMN} for name, column in data["columns"].items()
    }
    if data["columns_added"] and not is_accepted:
        counts["columns_added"] = [f"{len(data['columns_added'])}, whose names are not shown"]
    return counts


def _redefined(before: Run, after: Run) -> Iterator[tuple[str, list[str]]]:
    """For each analysis that both plans have, why it no longer estimates the same thing."""
    earlier = before.plan.parts()
    for estimand, part in after.plan.parts().items():
        if estimand not in earlier:
            continue
        words = [_endpoint_words(run.parsed_results, estimand) for run in (before, after)]
        for name in (name for name in part.analyses if name in earlier[estimand].analyses):
            reasons = [str(change) for change in _changes_of(earlier[estimand], part, name)]
            if all(words) and words[0] != words[1]:
                reasons.insert(0, f"The outcome was “{words[0]}”, and is “{words[1]}”.")
            yield "/".join(filter(None, (estimand, name))), reasons


def _endpoint_words(results: Results, estimand: str | None) -> str | None:
    part = results.estimands.get(estimand) if estimand else results
    return part.endpoint.words if part else None


def _changes_of(before: Plan, after: Plan, analysis: str) -> list[PlanChange]:
    """Those that redefine this analysis, or the way in which a column that it reads is derived."""
    old, new = (
        plan_document(plan.model_copy(update={"analyses": {analysis: plan.analyses[analysis]}}))
        for plan in (before, after)
    )
    changes = [change for each in plan_changes(old, new) if (change := PlanChange(**each)).aspect]
    read = {*after.endpoint.columns, *_NAME.findall(after.analyses[analysis].formula or "")}
    for column in sorted(name.strip("`") for name in read):
        was, now = ((plan["data"]["columns"].get(column) or {}).get("derived") for plan in (old, new))
        if was != now:
            changes.append(PlanChange(f"data.columns.{column}.derived", was, now))
    return changes
