"""Runs expectations with Great Expectations, and keeps rules, columns and row numbers from its answer."""

import logging
import re
import threading
import warnings
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from imputeflow.data.as_stored import stored_columns, with_stored_values
from imputeflow.data.dataset import Dataset
from imputeflow.errors import ExpectationsError, PlanError, name_rows, name_some, suggest
from imputeflow.events import Event
from imputeflow.study.results import ValidationSummary
from imputeflow.validation.row_conditions import Condition, ConditionError, as_date, columns_in, rows_where
from imputeflow.validation.suites import (
    SUITE_KEY,
    Rule,
    Suite,
    columns_of,
    condition_of,
    input_rules,
    rules_of,
)

_ROWS_KEPT = 100
_HANDLED_HERE = ("result_format", "row_condition", "condition_parser")
_COMPARED_WITH_CELLS = ("min_value", "max_value", "value_set")
_SUBJECTS = {
    "type": re.compile("of_type|in_type_list"),
    "text": re.compile("regex|like_pattern|strftime|value_lengths|parseable|json_schema"),
}
_COUNTS = ("element_count", "missing_count", "unexpected_count", "unexpected_percent")
# Threads that validate at once get each other's results.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Failure:
    """`rows` are positions from 0. Only a critical failure stops a run."""

    rule: str
    column: str | None
    problem: str
    rows: tuple[int, ...] = ()
    critical: bool = True

    def __str__(self) -> str:
        where = f" in {name_rows(self.rows)}" if self.rows else ""
        return f"{f'Column {self.column!r}' if self.column else 'The table'} {self.problem}{where}"


@dataclass(frozen=True)
class Validation:
    checked: int
    failures: tuple[Failure, ...]
    # Each rule's outcome, with its counts.
    results: tuple[dict[str, Any], ...] = ()

    def __add__(self, other: "Validation") -> "Validation":
        failures = tuple(dict.fromkeys([*self.failures, *other.failures]))
        return Validation(self.checked + other.checked, failures, self.results + other.results)

    @property
    def success(self) -> bool:
        return not any(failure.critical for failure in self.failures)

    @property
    def events(self) -> list[Event]:
        return [
            Event("expectation_warning", each.column, f"{each}.")
            for each in self.failures
            if not each.critical
        ]

    def summary(self) -> ValidationSummary:
        failures = [
            {
                "column": each.column,
                "rule": each.rule,
                "critical": each.critical,
                "count": len(each.rows),
                "rows": [row + 1 for row in each.rows[:_ROWS_KEPT]],
                "message": str(each),
            }
            for each in self.failures
        ]
        return ValidationSummary(success=self.success, checked=self.checked, failures=failures)


class RejectedError(ExpectationsError):
    """Carries the validation, so that the rejection can be recorded."""

    def __init__(self, validation: Validation) -> None:
        super().__init__(validation)
        self.validation = validation

    def __str__(self) -> str:
        lines = [f"- {failure}." for failure in self.validation.failures if failure.critical]
        return "\n".join(
            ["The data failed its expectations:", *lines, "Correct the data, or the rule if it is wrong."]
        )


def build_expectations(rules: Sequence[Rule]) -> list[Any]:
    """One expectation for each rule. A suite, left to itself, would drop an unknown one and pass."""
    from great_expectations.expectations import registry

    known, expectations = registry.list_registered_expectation_implementations(), []
    for position, rule in enumerate(rules):
        if rule["type"] not in known:
            raise PlanError(
                f"There is no expectation '{rule['type']}'. {suggest(rule['type'], known)}", SUITE_KEY
            )
        arguments = {key: value for key, value in rule["kwargs"].items() if key not in _HANDLED_HERE}
        arguments |= {
            "meta": {"position": position},
            **({"severity": rule["severity"]} if "severity" in rule else {}),
        }
        try:
            with warnings.catch_warnings(action="ignore"):
                expectations.append(registry.get_expectation_impl(rule["type"])(**arguments))
        except Exception as error:
            problems = [
                f"{'.'.join(map(str, each['loc']))}: {each['msg']}"
                for each in getattr(error, "errors", list)()
            ]
            raise PlanError(
                f"Expectation {position + 1} ({rule['type']}) has wrong kwargs. {'; '.join(problems[:2])}",
                SUITE_KEY,
            ) from None
    return expectations


def check_frame(frame: pd.DataFrame, rules: Sequence[Rule], stored: pd.DataFrame | None = None) -> Validation:
    """`stored` has columns as their file holds them, for the rules about a cell's type or its text."""
    frame = frame.reset_index(drop=True)
    distinct = [rule for position, rule in enumerate(rules) if rule not in rules[:position]]
    views = {subject: _view(frame, stored, subject) for subject in dict.fromkeys(map(_subject_of, distinct))}
    expectations = build_expectations([_with_dates(rule, views[_subject_of(rule)]) for rule in distinct])
    groups: dict[tuple[Condition | None, str], list[int]] = defaultdict(list)
    for position, rule in enumerate(distinct):
        groups[condition_of(rule, f"Expectation {position + 1}"), _subject_of(rule)].append(position)
    outcomes: dict[int, Any] = {}
    for (condition, subject), positions in groups.items():
        try:
            rows = views[subject] if condition is None else views[subject][_meets(condition, frame)]
        except ConditionError as error:
            outcomes |= dict.fromkeys(positions, error)
        else:
            outcomes |= _validate(rows, [expectations[position] for position in positions])
    failures = [
        _failure(rule, outcomes.get(position), frame)
        for position, rule in enumerate(distinct)
        if not getattr(outcomes.get(position), "success", False)
    ]
    results = tuple(_result(rule, outcomes.get(position)) for position, rule in enumerate(distinct))
    return Validation(len(distinct), tuple(dict.fromkeys(failures)), results)


def _subject_of(rule: Rule) -> str:
    """Whether the rule is about a column's type, its cells' text, or their values."""
    return next((subject for subject, words in _SUBJECTS.items() if words.search(rule["type"])), "values")


def _view(frame: pd.DataFrame, stored: pd.DataFrame | None, subject: str) -> pd.DataFrame:
    """The table as rules of this subject see it. A date whose file is not at hand has the text of ISO 8601."""
    if subject == "values":
        return frame
    view = frame.copy(deep=False)
    for name, values in frame.items():
        if stored is not None and name in stored:
            view[name] = stored[name]
        elif subject == "text" and types.is_datetime64_any_dtype(values):
            view[name] = values.astype("str").where(values.notna())
    return view


def _result(rule: Rule, outcome: Any) -> dict[str, Any]:
    """Great Expectations' result, without the values that it quotes."""
    found = getattr(outcome, "result", {})
    return {
        "type": rule["type"],
        "columns": columns_of(rule),
        "severity": str(rule.get("severity", "critical")).lower(),
        "success": bool(getattr(outcome, "success", False)),
        "result": {key: found[key] for key in _COUNTS if key in found},
    }


def _meets(condition: Condition, frame: pd.DataFrame) -> Any:
    if absent := [repr(name) for name in columns_in(condition) if name not in frame.columns]:
        raise ConditionError(f"names {name_some(dict.fromkeys(absent))}, which the table lacks")
    return rows_where(condition, frame)


def _with_dates(rule: Rule, frame: pd.DataFrame) -> Rule:
    """JSON has no dates, and Great Expectations would compare a date column with their text."""
    arguments = dict(rule["kwargs"])
    name = arguments.get("column")
    if isinstance(name, str) and name in frame.columns and types.is_datetime64_any_dtype(frame[name]):

        def converted(value: Any) -> Any:
            if isinstance(value, list):
                return [converted(each) for each in value]
            with suppress(ValueError):
                return as_date(frame[name], value) if isinstance(value, str | date) else value
            return value

        arguments |= {key: converted(arguments[key]) for key in _COMPARED_WITH_CELLS if key in arguments}
    return rule | {"kwargs": arguments}


def _validate(frame: pd.DataFrame, expectations: list[Any]) -> dict[int, Any]:
    """The outcomes, by their rules' positions."""
    import great_expectations as gx
    from great_expectations.data_context.types.base import ProgressBarsConfig

    # It would announce a folder for pages that are never built.
    logging.getLogger(ProgressBarsConfig.__module__).setLevel(logging.WARNING)
    suite = gx.ExpectationSuite("imputeflow")
    # Adding them one by one would let a rule replace another on the same column.
    suite.expectations = expectations
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
        project = gx.data_context.data_context.context_factory.project_manager
        users_context = getattr(project, "_ProjectManager__project", None)
        try:
            context = gx.get_context(mode="ephemeral")
            context.variables.progress_bars = ProgressBarsConfig(globally=False)
            asset = context.data_sources.add_pandas("table").add_dataframe_asset("table")
            batch = asset.add_batch_definition_whole_dataframe("table").get_batch({"dataframe": frame})
            outcomes = batch.validate(suite, result_format="COMPLETE").results
        finally:
            if users_context is not None:
                project.set_project(users_context)
    return {outcome.expectation_config.meta["position"]: outcome for outcome in outcomes}


def _failure(rule: Rule, outcome: Any, frame: pd.DataFrame) -> Failure:
    arguments = rule["kwargs"]
    names = columns_of(rule)
    limits = [
        f"{key} {arguments[key]}"
        for key in ("min_value", "max_value", "mostly")
        if arguments.get(key) is not None
    ]
    problem = f"fails {rule['type']}" + (f" ({', '.join(limits)})" if limits else "")
    result = getattr(outcome, "result", {})
    if any(name not in frame.columns for name in names):
        problem = f"is not in the table, so it {problem}"
    elif isinstance(outcome, ConditionError):
        problem += f", whose row_condition {outcome}"
    elif outcome is None or "raised_exception': True" in str(outcome.exception_info):
        problem += ", which cannot be applied to its type of values"
    rows = np.asarray(result.get("unexpected_index_list") or (), dtype=int).tolist()
    critical = str(rule.get("severity", "critical")).lower() == "critical"
    return Failure(rule["type"], ", ".join(names) or None, problem, tuple(rows), critical)


def validate_input(dataset: Dataset, declared: Sequence[str], suite: Suite | None) -> Validation:
    """The table as it is stored against its suite, and as it was read against what the plan declares."""
    own = input_rules(dataset, declared)
    if suite is None:
        return check_frame(dataset.frame, own)
    rules = rules_of(suite)
    stored = stored_columns(dataset, {str(name) for rule in rules for name in columns_of(rule)})
    frame = with_stored_values(dataset, stored)
    alike = [rule for rule in own if all(_is_as_read(name, frame, dataset) for name in columns_of(rule))]
    found = check_frame(frame, [*rules, *alike], stored)
    if others := [rule for rule in own if rule not in alike]:
        return found + check_frame(dataset.frame, others)
    return found


def _is_as_read(name: str, frame: pd.DataFrame, dataset: Dataset) -> bool:
    return bool(frame[name].equals(dataset.frame[name].reset_index(drop=True)))
