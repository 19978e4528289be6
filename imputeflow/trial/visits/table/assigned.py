"""The values that the composite strategy assigns. They come from observed values alone, so all sets share them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError, SubjectsError
from imputeflow.plan.data import label

if TYPE_CHECKING:
    from imputeflow.trial.visits.table.account import Account

_KEY = ("trial", "on_event")


def assigned_values(table: "Account", without: int | None = None) -> np.ndarray:
    """By subject and visit, and NaN in any other cell. The jackknife leaves one subject out of the trial's worst."""
    plan, events = table.layout.plan, table.intercurrent
    values = np.full(events.shape, np.nan)
    if not events.assigned.any():
        return values
    column = table.dataset.columns.get(table.layout.columns[-1])
    if (column and column.is_categorical) or kind_of(
        table.dataset.frame[table.layout.columns[-1]]
    ) != "number":
        return _assigned_levels(table, column.levels if column else ())
    seen = np.where(events.set_aside, np.nan, table.outcomes)
    for value, cells in events.values.items():
        if value in ("baseline", "own_worst"):
            own = np.zeros(len(seen)) if plan.is_change else table.baseline("A composite value")
            if (lacking := np.isnan(own) & cells.any(axis=1)).any():
                problem = (
                    f"`value: {value}` needs the baseline, which is missing. Supply it, or assign a number."
                )
                raise SubjectsError(problem, _KEY, table.layout.named(lacking))
            if value == "own_worst":
                own = plan.direction.worse_of.reduce(np.column_stack([own, seen]), axis=1)
            values = np.where(cells, own[:, None], values)
        elif value == "trial_worst":
            others = seen if without is None else np.delete(seen, without, axis=0)
            values = np.where(cells, plan.direction.worse_of.reduce(others, axis=0), values)
        elif isinstance(value, float):
            values[cells] = value
    return values


def _assigned_levels(table: "Account", levels: Sequence[Any]) -> np.ndarray:
    """Frames that were completed elsewhere may have no declared `levels`."""
    events, found = table.intercurrent, {}
    for value in events.values.keys() - {"failure", None}:
        alike = [level for level in levels if level == value or label(level) == label(value)]
        if levels and not alike:
            raise PlanError(
                f"'{label(value)}' is not one of the outcome's levels. Assign one of those, or `value: failure`.",
                _KEY,
            )
        found[value] = alike[0] if alike else value
    has_words = any(isinstance(level, str) for level in found.values())
    values = np.full(events.shape, np.nan, dtype=object if has_words else float)
    for value, level in found.items():
        values[events.values[value]] = level
    return values


def check_assigned(table: "Account") -> None:
    layout, assigned = table.layout, table.intercurrent.assigned
    kinds = {
        (column.is_categorical, column.levels)
        for column in map(table.dataset.columns.__getitem__, layout.columns)
    }
    has_categories = any(is_categorical for is_categorical, _ in kinds)
    if not has_categories:
        table.plan.refuse_levels_as_values()
    if not assigned.any():
        return
    if len(kinds) > 1:
        raise PlanError(
            "The visits differ in their levels, so none can be assigned. Declare the same for all.", _KEY
        )
    values = assigned_values(table)
    if has_categories:
        return
    for visit, name in enumerate(layout.columns):
        column = table.dataset.columns[name]
        low, high = (
            bound if isinstance(bound, int | float) else np.nan for bound in (column.min, column.max)
        )
        if (outside := (values[:, visit] < low) | (values[:, visit] > high)).any():
            problem = f"A composite value lies beyond the bounds of '{name}'. Change the value or the bounds."
            raise SubjectsError(problem, _KEY, layout.named(outside))
