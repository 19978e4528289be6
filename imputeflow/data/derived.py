"""Derived columns that a table lacks."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd

from imputeflow.errors import PlanError
from imputeflow.plan.data import ColumnPlan
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.values import ValueLabels


def with_derived(frame: pd.DataFrame, columns: Mapping[str, ColumnPlan], labels: ValueLabels) -> pd.DataFrame:
    """The frame with each of them computed. A name that differs only in case is taken for a mistake."""
    formulas = {
        name: parse_expression(column.derived, ("data", "columns", name, "derived"))
        for name, column in columns.items()
        if column.derived is not None and name.lower() not in (str(each).lower() for each in frame.columns)
    }
    if not formulas:
        return frame
    try:
        order = list(
            TopologicalSorter({name: each.columns for name, each in formulas.items()}).static_order()
        )
    except CycleError as error:
        key = ("data", "columns", error.args[1][0], "derived")
        raise PlanError("This column is derived from itself. Remove that dependence.", key) from None
    frame = frame.copy(deep=False)
    for name in order:
        if name in formulas:
            frame[name] = np.broadcast_to(formulas[name].evaluate(frame, labels), len(frame)).copy()
    return frame
