"""Checks of a completed set, made on the frame that the user gets, apart from the code that drew it."""

import numpy as np
import pandas as pd

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Column
from imputeflow.errors import name_rows
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.values import ValueLabels


def check_set(sets: ImputedSets, draw: Draw) -> list[str]:
    """The rules that this set breaks, each naming the column and the rows."""
    source, completed = sets.dataset.frame, sets.completed(draw)
    if not (completed.index.equals(source.index) and completed.dtypes.equals(source.dtypes)):
        return ["The rows, columns or dtypes differ from the input's."]
    problems = []
    for name, rows in sets.cells.items():
        changed = _differs(source[name], completed[name]) & source[name].notna().to_numpy()
        if sets.endpoint.completes_observed_values:
            changed[rows] = False
        broken = {"an observed value was changed": np.flatnonzero(changed)}
        broken |= {
            rule: rows[where]
            for rule, where in _broken_rules(
                completed, sets.dataset.columns[name], rows, value_labels(sets.dataset)
            ).items()
        }
        problems += [f"Column '{name}': {rule} in {name_rows(at)}." for rule, at in broken.items() if len(at)]
    return problems


def _differs(before: pd.Series, after: pd.Series) -> np.ndarray:
    differs = before.array != after.array
    return np.array(differs if isinstance(differs, np.ndarray) else differs.to_numpy(bool, na_value=True))


def _broken_rules(
    completed: pd.DataFrame, column: Column, rows: np.ndarray, labels: ValueLabels
) -> dict[str, np.ndarray]:
    def evaluate(rule: float | str) -> np.ndarray:
        if not isinstance(rule, str):
            return np.full(len(rows), rule)
        expression = parse_expression(rule)
        return np.broadcast_to(
            expression.evaluate(completed[list(expression.columns)].iloc[rows], labels), len(rows)
        )

    fills = completed[column.name].iloc[rows]
    is_empty = fills.isna().to_numpy()
    asked = evaluate(column.only_if) == 1 if column.only_if else np.ones(len(rows), dtype=bool)
    broken = {"a value was left missing": is_empty & asked}
    if column.only_if:
        expected = is_empty if column.otherwise is None else fills.isin([column.otherwise]).to_numpy()
        broken["a skipped cell does not hold 'otherwise'"] = ~asked & ~expected
    if column.is_categorical:
        broken["an imputed value is not one of the levels"] = (
            ~is_empty & ~fills.isin(column.levels).to_numpy()
        )
        if column.derived:
            broken["an imputed value differs from its formula"] = asked & (
                evaluate(column.derived) != fills.to_numpy(object, na_value=None)
            )
    elif column.type != "date":
        numbers = fills.to_numpy(dtype=float, na_value=np.nan)
        # Storing a value as float32 can move it by this much.
        slack = 1e-6 * np.abs(numbers) if getattr(fills.dtype, "itemsize", 8) < 8 else 1e-12 * np.abs(numbers)
        if column.min is not None:
            broken["an imputed value is below its min"] = asked & (numbers < evaluate(column.min) - slack)
        if column.max is not None:
            broken["an imputed value is above its max"] = asked & (numbers > evaluate(column.max) + slack)
        if column.derived:
            rounding = 0.5 if pd.api.types.is_integer_dtype(fills) else 1e-6 * np.abs(numbers) + 1e-12
            broken["an imputed value differs from its formula"] = asked & (
                np.abs(numbers - evaluate(column.derived)) > rounding
            )
    return broken
