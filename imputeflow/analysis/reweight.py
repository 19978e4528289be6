"""Carpenter-Kenward reweighting: sets drawn under MAR, weighted to stand for a departure from it."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from imputeflow.analysis.tables import tables_of
from imputeflow.data.conditions import check_levels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, require_columns
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.analysis import ReweightPlan
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.plan.values import as_array
from imputeflow.section import Key

# Below this many effective sets the weights rest on a few draws, and the variance is too small.
_FEWEST_EFFECTIVE = 20
_FEWEST_SETS = 50


def check_reweighting(
    dataset: Dataset, plan: ReweightPlan, key: Key
) -> tuple[Expression | None, list[Event]]:
    """Returns the parsed `where`, and what is doubtful in it."""
    require_columns([plan.column], dataset.frame.columns, (*key, "column"))
    values = as_array(dataset.frame[plan.column])
    if values.dtype != float and len(dataset.columns[plan.column].levels) != 2:
        raise PlanError("Reweighting needs a column of numbers, or one with two levels.", (*key, "column"))
    if not pd.isna(values).any():
        raise PlanError(f"'{plan.column}' has no missing value. Name an imputed column.", (*key, "column"))
    where = None if plan.where is None else parse_formula_expression(plan.where, (*key, "where"))
    require_columns(where.columns if where else (), dataset.frame.columns, (*key, "where"))
    return where, check_levels(where, dataset) if where else []


def selection_weights(sets: object, plan: ReweightPlan, key: Key) -> list[tuple[np.ndarray, list[Event]]]:
    """For each slope a: w_j proportional to exp(-a sum(fills of set j)) (Carpenter, Kenward and White 2007)."""
    if not isinstance(sets, ImputedSets):
        raise PlanError(
            "Reweighting must know which values were imputed. Analyse the sets from `impute`.", key
        )
    where, events = check_reweighting(sets.dataset, plan, key)
    if not len(sets.cells.get(plan.column, ())):
        raise PlanError(f"'{plan.column}' was not imputed. Name an imputed column.", (*key, "column"))
    rows, totals, chosen = sets.cells[plan.column], [], False
    for table in tables_of(sets, [plan.column, *(where.columns if where else ())], where):
        fills = table.values[plan.column][rows[table.selected[rows]]]
        chosen |= bool(len(fills))
        totals.append(
            np.nansum(fills) if fills.dtype == float else np.sum(fills == table.level_order(plan.column)[1])
        )
    if not chosen:
        raise PlanError(
            f"No row with an imputed '{plan.column}' meets this condition. Correct it.", (*key, "where")
        )
    each_slope = (softmax(-slope * np.array(totals, dtype=float)) for slope in plan.slopes)
    return [(shares, events + _too_few(shares, plan.column)) for shares in each_slope]


def _too_few(shares: np.ndarray, column: str) -> list[Event]:
    if len(shares) >= _FEWEST_SETS and 1 / (shares @ shares) >= _FEWEST_EFFECTIVE:
        return []
    message = (
        f"Reweighting rests on under {_FEWEST_SETS} sets, or under {_FEWEST_EFFECTIVE} effective sets, so its "
        "standard errors are too small. Raise m, use a smaller slope, or shift the imputed values instead."
    )
    return [Event("few_effective_sets", column, message)]
