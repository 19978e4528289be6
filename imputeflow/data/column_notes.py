"""What the user is told of a column as it is typed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Column
from imputeflow.data.dates import days_among, days_of
from imputeflow.data.kinds import kind_of
from imputeflow.data.words import BLANKS, are_clock_times
from imputeflow.errors import name_rows
from imputeflow.events import Event
from imputeflow.plan.data import NUMERIC, ColumnPlan
from imputeflow.plan.values import as_written


def blanks_as_missing(name: str, values: pd.Series, plan: ColumnPlan) -> tuple[pd.Series, list[Event]]:
    """SAS, Stata and SPSS have no other missing value for text. In a flag, though, a blank means "no"."""
    kind = kind_of(values)
    if kind not in ("string", "mixed", "category"):
        return values, []
    distinct = values.dropna().unique()
    blanks = [
        each
        for each in distinct
        if isinstance(each, str) and not each.strip(BLANKS) and each not in (plan.levels or ())
    ]
    if not blanks:
        return values, []
    is_blank = values.isin(blanks)
    count, key = int(is_blank.sum()), f"data.columns.{name}.levels"
    if (
        plan.levels is None
        and count < values.count()
        and (len(distinct) - len(blanks) < 2 or count > len(values) / 2)
    ):
        message = f"Blank text was kept as a level. Replace it with None if it means missing, or list it under {key}."
        return values, [Event("blank_as_level", name, message, count, needs_action=True)]
    message = f"Blank text was taken as missing. To keep it, list it under {key}."
    masked = values.cat.remove_categories(blanks) if kind == "category" else values.mask(is_blank)
    return masked, [Event("read_as_missing", name, message, count)]


def without_listed_codes(values: pd.Series, plan: ColumnPlan) -> pd.Series:
    """A frame's column, with the cells that its `na_values` lists as missing."""
    kind, listed = kind_of(values), pd.Series(plan.na_values, dtype=object)
    if kind == "date":
        is_listed = days_of(pd.to_datetime(values)).isin(days_among(map(str, listed)))
    elif kind == "number":
        is_listed = values.isin(pd.to_numeric(listed, errors="coerce").dropna())
    else:
        is_listed = values.isin([*listed, *map(str, listed)])
    if not is_listed.any():
        return values
    if kind == "category":
        return values.cat.remove_categories(list(values[is_listed].unique()))
    return values.mask(is_listed)


def _carried_along(name: str, values: pd.Series) -> Event:
    fate = "carried along, not imputed and not a predictor."
    if not values.count():
        return Event("empty_column", name, f"It has no observed value, so it is {fate}")
    if are_clock_times(values.dropna()[:100]):
        return Event(
            "carried_along", name, f"Taken as clock times: {fate} To use them, convert them to hours."
        )
    remedy = f"To use it, set data.columns.{name}.type."
    return Event("carried_along", name, f"Taken as free text or an identifier: {fate} {remedy}")


def notes_on(column: Column, values: pd.Series, plan: ColumnPlan) -> Iterator[Event]:
    name = str(column.name)
    if column.type == "text" and plan.type is None:
        yield _carried_along(name, values)
    if column.type == "nominal" and plan.type is None and plan.levels is None:
        is_digits = [isinstance(level, str) and level.isdecimal() for level in column.levels]
        if len(is_digits) > 2 and all(is_digits):
            remedy = f"If it is a measurement, make it a number (for a file, set data.columns.{name}.type)."
            yield Event("digits_as_levels", name, f"Digits held as text were taken as levels. {remedy}")
    if (
        column.type == "ordinal"
        and plan.levels is None
        and any(isinstance(each, str) for each in column.levels)
    ):
        is_category = isinstance(values.dtype, pd.CategoricalDtype)
        if not (is_category and values.cat.ordered) and list(column.levels) == sorted(column.levels, key=str):
            message = (
                f"Its levels were put in alphabetical order. List them under data.columns.{name}.levels."
            )
            yield Event("alphabetical_order", name, message, needs_action=True)
    low, high = (bound if isinstance(bound, float) else np.nan for bound in (column.min, column.max))
    if column.type in NUMERIC and not (np.isnan(low) and np.isnan(high)):
        numbers = as_written(values.to_numpy(dtype=float, na_value=np.nan))
        outside = (numbers < low) | (numbers > high)
        if isinstance(column.otherwise, int | float):
            outside &= numbers != column.otherwise
        if outside.any():
            message = (
                f"Observed values lie outside the declared bounds in {name_rows(np.flatnonzero(outside))}."
            )
            yield Event("observed_outside_bounds", name, message, int(outside.sum()))
