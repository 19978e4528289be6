"""Holds the values that an expression looks for against the values that their columns have."""

from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Column, Dataset
from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.plan.data import CATEGORICAL, ColumnPlan, label
from imputeflow.plan.expression import Expression, parse_expression
from imputeflow.plan.values import ValueLabels, as_array, as_written
from imputeflow.section import Key

# Whole numbers with no more values than this may be the codes of groups.
_MOST_CODES = 20


def value_labels(dataset: Dataset) -> ValueLabels:
    """What `Expression.evaluate` takes as its labels."""
    typed = {name: column.value_labels for name, column in dataset.columns.items() if column.value_labels}
    return {**dataset.frame.attrs.get("value_labels", {}), **typed}


def check_levels(
    expression: Expression, dataset: Dataset, aliases: Mapping[str, Sequence[str]] | None = None
) -> list[Event]:
    """Refuse a level that its column lacks. Numbers that may or may not be levels get an event instead.

    The dataset must hold every row. `aliases` gives the columns for which another name stands.
    """
    return _check(expression, dataset.frame, dataset.columns, value_labels(dataset), aliases or {})


def check_plan_levels(
    frame: pd.DataFrame,
    declared: Mapping[str, Column | ColumnPlan],
    labels: ValueLabels,
    where: str | None = None,
) -> list[Event]:
    """The same for data.where and the columns' rules, on a table that is not yet typed or filtered."""
    texts: dict[Key, object] = {("data", "where"): where}
    for name, column in declared.items():
        for rule in ("only_if", "derived", "min", "max"):
            texts["data", "columns", name, rule] = getattr(column, rule)
    return check_texts(texts, frame, declared, labels)


def check_texts(
    texts: Mapping[Key, object],
    frame: pd.DataFrame,
    declared: Mapping[str, Column | ColumnPlan],
    labels: ValueLabels,
) -> list[Event]:
    expressions = [parse_expression(text, key) for key, text in texts.items() if isinstance(text, str)]
    return [event for each in expressions for event in _check(each, frame, declared, labels, {})]


def truth_of(condition: Expression, frame: pd.DataFrame, labels: ValueLabels) -> np.ndarray:
    """1, 0 or NaN for each row."""
    truth = np.broadcast_to(condition.evaluate(frame, labels), len(frame))
    if truth.dtype != float or not np.isin(truth[~np.isnan(truth)], (0, 1)).all():
        raise PlanError(
            f"'{condition.text}' is not a condition. Compare something, as in age >= 18.", condition.key
        )
    return truth


def nearest_level(value: Any, levels: Collection[Any]) -> str:
    """A sentence to add to an error, or nothing. No list is given, since messages reach logs."""
    numbers = [level for level in levels if isinstance(level, int | float)]
    if numbers and not isinstance(value, str):
        return f" The nearest is {label(min(numbers, key=lambda level: abs(level - value)))}."
    spelled = {_spelling(level): level for level in levels if isinstance(level, str)}
    close = get_close_matches(_spelling(value), spelled, n=1, cutoff=0.3)
    return f" Did you mean '{spelled[close[0]]}'?" if close else ""


def _check(
    expression: Expression,
    frame: pd.DataFrame,
    columns: Mapping[str, Column | ColumnPlan],
    labels: ValueLabels,
    aliases: Mapping[str, Sequence[str]],
) -> list[Event]:
    sought: dict[str, list[Any]] = {}
    for name, value in expression.sought_values():
        # Blank text is read as missing, so no table has it.
        if value != "":
            sought.setdefault(name, []).append(value)
    events = []
    for name, values in sought.items():
        names = [each for each in aliases.get(name, [name]) if list(frame.columns).count(each) == 1]
        described = [_levels(frame[each], columns.get(each), labels.get(each, {})) for each in names]
        levels = dict.fromkeys(level for each, _ in described for level in each)
        kinds = {isinstance(level, str) for level in levels}
        # Text beside numbers is refused when it is evaluated, unless it may be a misspelt label.
        for value in (each for each in values if each not in levels and isinstance(each, str) in kinds):
            if isinstance(value, str) or all(is_complete for _, is_complete in described):
                is_identifier = any(_may_identify(frame[each]) for each in names)
                raise PlanError(
                    f"In '{expression.text}': '{name}' has no level '{label(value)}'."
                    f"{'' if is_identifier else nearest_level(value, levels)} Correct it or take it out; if this "
                    "table only happens to lack it, declare the column's `levels`.",
                    expression.key,
                )
            message = (
                f"'{expression.text}' looks for {label(value)}, which no row has. Correct it; or declare the "
                "column's `levels` if it holds codes, and use < or > if it does not."
            )
            events.append(Event("value_not_found", name, message, needs_action=True))
    return events


def _levels(
    values: pd.Series, column: Column | ColumnPlan | None, labels: Mapping[Any, str]
) -> tuple[list[Any], bool]:
    """The words and codes that a condition may name, and whether any other number must be a mistake."""
    kind = kind_of(values)
    if kind in ("date", "other"):
        return [], False
    is_complete = kind in ("category", "boolean") or bool(
        column and (column.levels or column.type in CATEGORICAL)
    )
    held = values.cat.categories if kind == "category" else values.dropna().unique()
    seen = as_written(as_array(pd.Series(held)))
    if kind == "number" and not is_complete and (len(seen) > _MOST_CODES or (seen != np.rint(seen)).any()):
        return list(labels.values()), False
    # A plan may spell a level otherwise than the table does, but a condition may not.
    declared = (
        [each for each in (*(column.levels or ()), column.otherwise) if each is not None] if column else []
    )
    spellings = set(map(_spelling, seen.tolist())) if declared else set()
    absent = [each for each in declared if _spelling(each) not in spellings]
    levels = (*seen.tolist(), *([0, 1] if kind == "boolean" else []), *absent, *labels, *labels.values())
    return [each for each in levels if np.isscalar(each)], is_complete


def _may_identify(values: pd.Series) -> bool:
    distinct = values.nunique()
    return bool(distinct == values.count() > 4 or distinct > max(_MOST_CODES, len(values) / 10))


def _spelling(value: Any) -> str:
    return " ".join(label(value).casefold().split())
