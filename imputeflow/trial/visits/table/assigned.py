"""The numbers that the composite strategy assigns. They come from observed values alone, so all sets share them."""

from typing import TYPE_CHECKING

import numpy as np

from imputeflow.errors import PlanError, SubjectsError

if TYPE_CHECKING:
    from imputeflow.trial.visits.table.account import Account

_KEY = ("trial", "on_event")


def assigned_values(table: "Account", without: int | None = None) -> np.ndarray:
    """By subject and visit, and NaN in any other cell. The jackknife leaves one subject out of the trial's worst."""
    plan, events = table.layout.plan, table.intercurrent
    values = np.full(events.shape, np.nan)
    if not events.assigned.any():
        return values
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


def check_assigned(table: "Account") -> None:
    layout, assigned = table.layout, table.intercurrent.assigned
    if not assigned.any():
        return
    if any(table.dataset.columns[name].is_categorical for name in layout.columns):
        raise PlanError("An outcome of categories cannot be assigned a number. Use `value: failure`.", _KEY)
    values = assigned_values(table)
    for visit, name in enumerate(layout.columns):
        column = table.dataset.columns[name]
        low, high = (
            bound if isinstance(bound, int | float) else np.nan for bound in (column.min, column.max)
        )
        if (outside := (values[:, visit] < low) | (values[:, visit] > high)).any():
            problem = f"A composite value lies beyond the bounds of '{name}'. Change the value or the bounds."
            raise SubjectsError(problem, _KEY, layout.named(outside))
