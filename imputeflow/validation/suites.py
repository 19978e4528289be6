"""Suites of expectations as JSON: read from a file, or made from what a plan declares."""

import json
from collections.abc import Iterable
from copy import deepcopy
from pathlib import Path
from typing import Any

from imputeflow.data.dataset import Column, Dataset
from imputeflow.errors import PlanError
from imputeflow.plan.schema import Plan
from imputeflow.results import plain
from imputeflow.validation.row_conditions import Condition, ConditionError, condition_in

Suite = dict[str, Any]
Rule = dict[str, Any]
SUITE_KEY = ("expectations",)


def suite_of(plan: Plan) -> Suite | None:
    if isinstance(plan.expectations, dict):
        return _checked(plain(plan.expectations), "the plan")
    return read_suite(Path(plan.expectations)) if plan.expectations else None


def read_suite(path: Path) -> Suite:
    try:
        return _checked(json.loads(path.read_bytes()), path)
    except OSError as error:
        raise PlanError(
            f"The suite {path} cannot be read: {error.strerror}. Check the path.", SUITE_KEY
        ) from None
    except (ValueError, RecursionError) as error:
        raise PlanError(f"The suite {path} is not JSON: {error}.", SUITE_KEY) from None


def _checked(suite: Any, path: object) -> Suite:
    """A suite whose shape is right. Great Expectations, which is slow to import, checks the rest later."""
    rules = suite.get("expectations") if isinstance(suite, dict) else None
    if not isinstance(rules, list) or not rules:
        raise PlanError(
            f'The suite in {path} is empty, so it would pass any table. List its rules under "expectations".',
            SUITE_KEY,
        )
    for number, each in enumerate(rules, 1):
        if not (
            isinstance(each, dict)
            and isinstance(each.get("type"), str)
            and isinstance(each.get("kwargs"), dict)
        ):
            raise PlanError(f'Expectation {number} in {path} needs a "type" and "kwargs".', SUITE_KEY)
        condition_of(each, f"Expectation {number} in {path}")
    return dict(suite)


def condition_of(rule: Rule, label: str) -> Condition | None:
    try:
        return condition_in(rule["kwargs"])
    except ConditionError as error:
        raise PlanError(
            f"{label} has a row_condition that {error}. "
            'Write it as col("age") > 18 and col("sex") == "f", with "condition_parser": "great_expectations".',
            SUITE_KEY,
        ) from None


def rules_of(suite: Suite) -> list[Rule]:
    """The suite's rules, with each $PARAMETER worked out from its `suite_parameters`."""
    from great_expectations.core.suite_parameters import build_suite_parameters

    rules = []
    for number, rule in enumerate(suite["expectations"], 1):
        try:
            arguments, _ = build_suite_parameters(deepcopy(rule["kwargs"]), suite.get("suite_parameters"))
        except Exception:
            raise PlanError(
                f"Expectation {number} ({rule['type']}) has a $PARAMETER that cannot be worked out. "
                'Give its value under the suite\'s "suite_parameters", or write the value in its place.',
                SUITE_KEY,
            ) from None
        rules.append(rule | {"kwargs": arguments})
    return rules


def columns_of(rule: Rule) -> list[str]:
    arguments = rule["kwargs"]
    named = [arguments[key] for key in ("column", "column_A", "column_B") if key in arguments]
    return list(arguments.get("column_list") or named)


def _rule(kind: str, **arguments: Any) -> Rule:
    return {"type": f"expect_{kind}", "kwargs": arguments}


def _value_rules(column: Column) -> list[Rule]:
    # A skip pattern's `otherwise` need not lie within the bounds of the answers that were given.
    lowest, highest = (None if isinstance(b, str) or column.only_if else b for b in (column.min, column.max))
    if column.is_categorical and column.levels:
        levels = [*column.levels, *([] if column.otherwise is None else [column.otherwise])]
        return [_rule("column_values_to_be_in_set", column=column.name, value_set=levels)]
    if column.type == "count":
        lowest = max(lowest or 0, 0)
    if column.type in ("date", "text") or (lowest is None and highest is None):
        return []
    return [_rule("column_values_to_be_between", column=column.name, min_value=lowest, max_value=highest)]


def input_rules(dataset: Dataset, declared: Iterable[str]) -> list[Rule]:
    """What a plan says of its table: it has rows, its key is a key, and levels and bounds hold."""
    rules = [_rule("table_row_count_to_be_between", min_value=1)]
    if dataset.id:
        rules += [
            _rule(f"column_values_to_{what}", column=dataset.id) for what in ("not_be_null", "be_unique")
        ]
    return rules + [
        rule for name in declared if name in dataset.columns for rule in _value_rules(dataset.columns[name])
    ]


def completed_rules(dataset: Dataset, filled: Iterable[str]) -> list[Rule]:
    rules = []
    for column in (dataset.columns[name] for name in filled):
        if not column.derived and (column.only_if is None or column.otherwise is not None):
            rules.append(_rule("column_values_to_not_be_null", column=column.name))
        rules += _value_rules(column)
    return rules
