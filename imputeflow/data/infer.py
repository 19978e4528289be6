"""Column types, from the plan where it declares them and from the values where it does not."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.data import conditions
from imputeflow.data.column_notes import blanks_as_missing, notes_on, without_listed_codes
from imputeflow.data.dataset import Column, Dataset, KnownCodes
from imputeflow.data.declared import recall, without_attrs
from imputeflow.data.derived import with_derived
from imputeflow.data.faults import for_each_column
from imputeflow.data.kinds import Kind, kind_of
from imputeflow.data.names import is_named_as_identifier, is_named_as_respondent
from imputeflow.data.numbers import refuse_numbers_as_text
from imputeflow.data.stacked import refuse_stacked
from imputeflow.data.words import are_clock_times
from imputeflow.errors import DataError, PlanError, name_rows, name_some, require_columns
from imputeflow.events import Event
from imputeflow.plan import limits
from imputeflow.plan.data import CATEGORICAL, NUMERIC, ColumnPlan, ColumnType, Level, label

_MOST_INFERRED_LEVELS = 100
_MOST_CLOCK_LEVELS = 8
_LONG = 100_000
_TRUTH_OF = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}


def describe_frame(
    frame: pd.DataFrame, columns: Mapping[str, ColumnPlan] | None = None, id: str | None = None
) -> Dataset:
    """Type the columns of a frame in memory, which is left as it is.

    What was declared to `read_table` applies too, where `columns` and `id` say nothing else. A derived column
    that the frame lacks is added.
    """
    _require_table(frame)
    explicit = {str(name): plan for name, plan in (columns or {}).items()}
    known = recall(frame, explicit)
    frame = known.frame.copy(deep=False)
    for name in frame.columns:
        if (plan := explicit.get(str(name))) and plan.na_values:
            frame[name] = without_listed_codes(frame[name], plan).array
    frame = with_derived(frame, explicit, frame.attrs.get("value_labels", {}))
    dataset = type_columns(frame, known.columns, known.id if id is None else id)
    # The reader checked its own rules, and on all the rows.
    checked = {
        name: plan if name in explicit else ColumnPlan(levels=plan.levels)
        for name, plan in known.columns.items()
    }
    events = [
        *known.events,
        *dataset.events,
    ]
    events += conditions.check_plan_levels(dataset.frame, checked, conditions.value_labels(dataset))
    return replace(dataset, events=tuple(events))


def declared_dataset(frame: pd.DataFrame) -> Dataset:
    """A completed frame that `impute` did not hand over. Only columns whose levels `read_table` was told are typed."""
    if not frame.columns.is_unique:
        return Dataset(frame, {})
    known = recall(frame, {}, only_levels=True)
    value_labels = known.frame.attrs.get("value_labels", {})
    columns = {
        name: _column(name, frame[name], plan, value_labels.get(name, {}), None)
        for name, plan in known.columns.items()
        if plan.levels
    }
    return Dataset(known.frame, columns)


def type_columns(
    frame: pd.DataFrame,
    declared: Mapping[str, ColumnPlan],
    id: str | None,
    distinct_words: Mapping[str, list[str]] | None = None,
) -> Dataset:
    """`Dataset.columns` is keyed by the frame's own names, text or not.

    Labels come from `frame.attrs["labels"]` and `frame.attrs["value_labels"]`, where the readers put them.
    A reader that has found a column's distinct words passes them on, which saves a second search.
    """
    _require_table(frame)
    refuse_stacked(frame)
    own_name = {str(name): name for name in frame.columns}
    require_declared(declared, own_name)
    require_columns([] if id is None else [str(id)], own_name, ("data", "id"))
    id = None if id is None else own_name[str(id)]
    labels, value_labels = frame.attrs.get("labels", {}), frame.attrs.get("value_labels", {})
    without_blanks: dict[str, pd.Series] = {}

    def describe(item: tuple[str, pd.Series]) -> tuple[Column, list[Event]]:
        name, values = item
        plan = declared.get(str(name), ColumnPlan())
        if name == id:
            plan = plan.model_copy(update={"type": "text", "levels": None})
        words, events = (distinct_words or {}).get(name), list[Event]()
        if distinct_words is None and plan.type != "text":
            values, events = blanks_as_missing(name, values, plan)
        column = _column(name, values, plan, value_labels.get(name, {}), words)
        if column.type == "text":
            values, events = item[1], []
        elif values is not item[1]:
            without_blanks[name] = values
        return replace(column, label=plan.label or labels.get(name)), [
            *events,
            *notes_on(column, values, plan),
        ]

    described = for_each_column(
        describe, without_attrs(frame).items(), frame.columns, threads=len(frame) >= _LONG
    )
    if without_blanks:
        frame = frame.copy(deep=False)
        for name, values in without_blanks.items():
            frame[name] = values.array
    typed = {column.name: column for column, _ in described}
    known_codes = {
        name: codes for name in typed if (codes := known_codes_of(declared.get(str(name), ColumnPlan())))
    }
    notes = tuple(event for _, events in described for event in events)
    return Dataset(frame, typed, id, notes, known_codes=known_codes)


def known_codes_of(plan: ColumnPlan) -> KnownCodes | None:
    """None where the plan has settled every value: by listing the levels, or by saying that no code is missing."""
    if plan.levels or plan.na_values == ():
        return None
    return KnownCodes(plan.na_values or (), plan.not_missing or ())


def require_declared(declared: Collection[str], names: Collection[str]) -> None:
    absent = [name for name in declared if name not in names]
    for_each_column(lambda name: require_columns([name], names, ("data", "columns", name)), absent, absent)


def _require_table(frame: object) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise DataError(f"The table must be a pandas DataFrame, not {type(frame).__name__}.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The table has several rows of column names. Give each column one name.")
    if frame.empty:
        raise DataError(f"The table has no {'rows' if len(frame.columns) else 'columns'}.")
    limits.COLUMNS.check_data(frame.shape[1], "The table")
    repeated = [name for name, count in Counter(map(str, frame.columns)).items() if count > 1]
    if repeated:
        raise DataError(f"More than one column is named {name_some(map(repr, repeated))}. Rename them.")


def _column(
    name: str, values: pd.Series, plan: ColumnPlan, value_labels: dict[Any, str], words: list[str] | None
) -> Column:
    kind = kind_of(values)
    distinct = cache(lambda: pd.Series(words or values.unique(), dtype=values.dtype).dropna())
    if declared := plan.value_labels:
        values_held = [*(plan.levels or ()), *distinct().tolist()]
        value_labels = value_labels | {
            each: declared[label(each)] for each in values_held if label(each) in declared
        }
    if plan.type is None and plan.levels is not None:
        column_type: ColumnType = "binary" if len(plan.levels) == 2 else "nominal"
    else:
        column_type = plan.type or _infer_type(name, values, distinct, kind, plan, value_labels)
    _require_fit(name, values, kind, column_type)
    levels = _levels(name, distinct(), kind, column_type, plan) if column_type in CATEGORICAL else ()
    otherwise = plan.otherwise
    if levels and otherwise is not None:
        otherwise = _as_held(otherwise, levels, kind)
    return Column(
        name, column_type, levels, plan.min, plan.max, plan.only_if, otherwise, plan.derived,
        value_labels=dict(value_labels),
    )  # fmt: skip


def inferred_type(name: str, values: pd.Series, plan: ColumnPlan, value_labels: dict[Any, str]) -> ColumnType:
    return _infer_type(name, values, values.dropna().drop_duplicates, kind_of(values), plan, value_labels)


def _infer_type(
    name: str,
    values: pd.Series,
    seen: Callable[[], pd.Series],
    kind: Kind,
    plan: ColumnPlan,
    value_labels: dict[Any, str],
) -> ColumnType:
    if kind == "other" or _is_left_empty(values, plan):
        return "text"
    if kind == "date":
        return "date"
    if kind == "number":
        if plan.derived is None and (plan.min is not None or plan.max is not None):
            return "continuous"
        return _number_type(name, values.to_numpy(dtype=float, na_value=np.nan), value_labels)
    observed = int(values.count())
    if not observed:
        return "nominal" if kind in ("category", "boolean") else "continuous"
    if kind in ("string", "mixed") and not are_clock_times(seen()):
        refuse_numbers_as_text(values, seen(), str(name))
    distinct = len(seen())
    if distinct == 2:
        return "binary"
    if kind == "category" and values.cat.ordered:
        return "ordinal"
    is_unique = kind != "category" and distinct == observed > 4
    if distinct > _MOST_CLOCK_LEVELS and are_clock_times(seen()):
        return "text"
    if is_unique or distinct > _MOST_INFERRED_LEVELS or distinct > max(20, observed / 2):
        return "text"
    return "nominal"


def _is_left_empty(values: pd.Series, plan: ColumnPlan) -> bool:
    """Whether it has no value, and the plan gives no rule for it."""
    has_rule = any(rule is not None for rule in (plan.derived, plan.only_if, plan.min, plan.max))
    return not has_rule and pd.isna(values.array[:1000]).all() and not values.count()


def _number_type(name: str, numbers: np.ndarray, value_labels: dict[Any, str]) -> ColumnType:
    # Most columns show themselves continuous in their first rows, which saves sorting them.
    head = numbers[:1000]
    is_named_as_id = is_named_as_identifier(name)
    if len(np.unique(head[~np.isnan(head)])) > max(2, len(value_labels)) and not is_named_as_id:
        return "continuous"
    observed = numbers[~np.isnan(numbers)]
    distinct = pd.unique(observed)
    is_whole = bool((distinct == np.rint(distinct)).all())
    if len(distinct) == 2 and (len(observed) > 4 or set(distinct) == {0, 1}):
        return "binary"
    is_key = len(distinct) == len(numbers) > 4 or (is_named_as_respondent(name) and len(distinct) > 20)
    if is_named_as_id and is_whole and is_key:
        return "text"
    if len(distinct) > 2 and all(value in value_labels for value in distinct):
        return "nominal"
    return "continuous"


def _require_fit(name: str, values: pd.Series, kind: Kind, column_type: ColumnType) -> None:
    """Refuse a type that the cells cannot have."""
    key = ("data", "columns", str(name), "type")
    if column_type == "text" or (kind != "number" and not values.count()):
        return
    needed = "number" if column_type in NUMERIC else "date" if column_type == "date" else None
    if kind == "other" or needed not in (None, kind):
        raise PlanError(
            f"Column '{name}' is stored as {values.dtype}, which cannot be {column_type}. "
            "Convert the column, or change its type.",
            key,
        )
    if kind != "number" or (values.dtype.kind in "iu" and column_type != "count"):
        return
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    if np.isinf(numbers).any():
        raise DataError(
            f"Column '{name}' is infinite in {name_rows(np.flatnonzero(np.isinf(numbers)))}. Correct those "
            "cells, or make them missing (for a file, with data.na_values: [inf, -inf])."
        )
    if column_type == "count":
        wrong = np.flatnonzero((numbers < 0) | (np.abs(numbers - np.rint(numbers)) > 0))
        if len(wrong):
            raise DataError(
                f"Column '{name}' is a count, but is negative or fractional in {name_rows(wrong)}. "
                f"Correct those cells, or change {'.'.join(key)}."
            )


def _levels(
    name: str, seen: pd.Series, kind: Kind, column_type: ColumnType, plan: ColumnPlan
) -> tuple[Any, ...]:
    key = ("data", "columns", str(name))
    limits.LEVELS.check_data(max(len(seen), len(plan.levels or ())), f"Column '{name}'")
    held = sorted(seen.tolist(), key=str) if kind == "mixed" else seen.sort_values().tolist()
    if plan.levels is not None:
        known = seen.cat.categories.tolist() if kind == "category" else held
        levels = tuple(_as_held(level, known, kind) for level in plan.levels)
        if len(set(levels)) < len(levels):
            raise PlanError("Two of these levels are the same value. List each once.", (*key, "levels"))
        if not all(_can_hold(level, known, kind) for level in levels):
            raise PlanError(
                f"Column '{name}' is stored as {seen.dtype}, which cannot hold all these levels. "
                "List the values as the table has them.",
                (*key, "levels"),
            )
        return levels
    if column_type == "binary" and len(held) > 2:
        raise PlanError(
            f"Column '{name}' has {len(held)} distinct values, so it is not binary. "
            "Make it nominal or ordinal, or correct the table.",
            (*key, "type"),
        )
    if column_type == "ordinal" and kind in ("string", "mixed") and len(held) > 2:
        raise PlanError("Words have no order of their own. List them under `levels`, lowest first.", key)
    return tuple(held)


def _as_held(level: Level, held: Any, kind: Kind) -> Any:
    """A declared level as the frame spells it: 1 for "1", "Yes" for yes, True for yes."""
    for same in (lambda value: value == level, lambda value: _spelling(value) == _spelling(level)):
        for value in held:
            if same(value):
                return value
    if kind == "boolean":
        return _TRUTH_OF.get(_spelling(level), level)
    return str(level) if kind == "string" else level


def _spelling(value: object) -> str:
    return " ".join(str(value).casefold().split()).removesuffix(".0")


def _can_hold(level: Any, known: list[Any], kind: Kind) -> bool:
    return (
        level in known
        if kind == "category"
        else kind not in ("number", "boolean") or not isinstance(level, str)
    )
