"""Column types, from the plan where it declares them and from the values where it does not."""

from collections.abc import Mapping

import pandas as pd
from pandas.api import types

from imputeflow.data.dataset import Column, Dataset
from imputeflow.errors import require_columns
from imputeflow.plan.data import ColumnPlan, ColumnType


def describe_frame(
    frame: pd.DataFrame, columns: Mapping[str, ColumnPlan] | None = None, id: str | None = None
) -> Dataset:
    """Type the columns of a frame that is already in memory."""
    declared = columns or {}
    require_columns(declared, frame.columns, ("data", "columns"))
    require_columns([id] if id else [], frame.columns, ("data", "id"))
    typed = {name: _column(name, frame[name], declared.get(name, ColumnPlan()), name == id) for name in frame}
    return Dataset(frame, typed, id)


def _column(name: str, values: pd.Series, plan: ColumnPlan, is_id: bool) -> Column:
    kind = "text" if is_id else plan.type or _infer_type(values)
    levels = plan.levels or ()
    if kind in ("binary", "nominal", "ordinal") and not levels:
        levels = tuple(values.dropna().drop_duplicates().sort_values().tolist())
    return Column(name, kind, levels, plan.min, plan.max, plan.only_if, plan.otherwise, plan.derived)


def _infer_type(values: pd.Series) -> ColumnType:
    if types.is_datetime64_any_dtype(values):
        return "date"
    if values.nunique() == 2:
        return "binary"
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "ordinal" if values.cat.ordered else "nominal"
    return "continuous" if types.is_numeric_dtype(values) else "nominal"
