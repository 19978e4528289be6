"""`impute`: the flow's imputation step for a DataFrame, with nothing started or recorded."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from imputeflow.data.infer import describe_frame
from imputeflow.errors import DataError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import Imputer, prepare
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.workers import draw_sets
from imputeflow.plan.limits import SETS
from imputeflow.plan.schema import Plan
from imputeflow.plan.section import parse_section


def impute(
    table: pd.DataFrame,
    *,
    id: str | None = None,
    columns: Mapping[str, Any] | None = None,
    trial: Mapping[str, Any] | None = None,
    analyses: Mapping[str, Any] | None = None,
    workers: int = 1,
    **imputation: Any,
) -> ImputedSets:
    """Impute a table m times. It is left unchanged.

    The keywords are the plan's `imputation` keys, such as `m`, `seed` and `methods`. `id` and `columns` are
    the plan's `data` keys; `trial` and `analyses` its sections. Naming the analyses lets the imputation serve
    them: a Cox model's hazard and any interactions become predictors, and `m="auto"` has a target.
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"impute takes a DataFrame, not a {type(table).__name__}. Read a file with read_table."
        )
    data = {"path": "table", "id": id, "columns": columns or {}}
    plan = parse_section(
        Plan, {"data": data, "trial": trial, "imputation": imputation, "analyses": analyses or {}}
    )
    m = plan.imputation.m
    SETS.check_plan(plan.imputation.max_m if m == "auto" else m, "m", ("imputation", "m"))
    # A shallow copy is copy-on-write, so that the caller's later edits cannot reach the sets.
    dataset = describe_frame(table.copy(deep=False), plan.data.columns, id)
    imputer = prepare(dataset, plan.imputation, plan.analyses, plan.trial)
    if m == "auto":
        return _draw_until_precise(imputer, plan, workers)
    return imputer.sets(list(draw_sets(imputer, range(m), workers)))


def _draw_until_precise(imputer: Imputer, plan: Plan, workers: int) -> ImputedSets:
    from imputeflow.analysis.study import (
        FIRST_AUTO_M,
        fit_analysis,
        next_auto_m,
        sets_needed,
        summarise_analysis,
    )

    if not plan.analyses:
        raise PlanError(
            "'auto' needs the analyses whose Monte Carlo error it should limit.", ("imputation", "m")
        )
    most = plan.imputation.max_m
    m = min(FIRST_AUTO_M, most)
    draws: list[Draw] = []
    while True:
        draws += draw_sets(imputer, range(len(draws), m), workers)
        sets = imputer.sets(draws)
        fitted = {n: summarise_analysis(sets, a, fit_analysis(sets, n, a)) for n, a in plan.analyses.items()}
        needed = sets_needed(fitted, m, plan.imputation.mc_error_target)
        if needed <= m:
            return sets
        if m == most:
            message = f"The Monte Carlo target needs about {needed} sets. Raise max_m."
            sets.events.append(Event("max_m_reached", None, message))
            return sets
        m = next_auto_m(m, needed, most)
