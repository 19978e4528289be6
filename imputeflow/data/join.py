"""Adds a table with one row for each key, such as ADSL, to the main table."""

import numpy as np
import pandas as pd

from imputeflow.data.kinds import kind_of
from imputeflow.data.raw import Source
from imputeflow.errors import DataError, name_rows, name_some, require_columns
from imputeflow.events import Event
from imputeflow.plan.data import JoinPlan


def join(
    main: pd.DataFrame, other: pd.DataFrame, plan: JoinPlan, source: Source
) -> tuple[pd.DataFrame, list[Event]]:
    """The main table keeps its rows and their order. A column that both have must agree."""
    for table in (main, other):
        require_columns(plan.on, table.columns, (*source.key, "on"))
    require_columns(plan.columns or (), other.columns, (*source.key, "columns"))
    where, on = ".".join(map(str, source.key)), name_some(plan.on)
    partners = _partners(main, other, plan.on, where)
    matched = partners >= 0
    if not matched.any():
        raise DataError(
            f"No row matches the table of {where} on {on}. Spell the key the same way in both tables."
        )
    wanted = [name for name in plan.columns or other.columns if name not in plan.on]
    nullable = {name: "boolean" for name in wanted if other[name].dtype == bool and not matched.all()}
    added = other[wanted].astype(nullable).reindex(partners).reset_index(drop=True)
    shared = [name for name in wanted if name in main.columns]
    if differing := [name for name in shared if not agree(main[name][matched], added[name][matched])]:
        raise DataError(
            f"Both tables have {name_some(differing)}, with different values. "
            f"List the columns to add under {source.key_name('columns')}."
        )
    events = []
    if not matched.all():
        rows = name_rows(np.flatnonzero(~matched))
        message = f"The table of {where} has no match for {rows}; its columns are missing there."
        events.append(Event("join_unmatched", None, message, int((~matched).sum())))
    return pd.concat([main, added.drop(columns=shared)], axis=1), events


def _partners(main: pd.DataFrame, other: pd.DataFrame, on: tuple[str, ...], where: str) -> np.ndarray:
    """For each main row, the position of its row in `other`, or -1. A missing key matches nothing."""
    keys = [comparable(main[name], other[name]) for name in on]
    left, right = (pd.MultiIndex.from_arrays(side) for side in zip(*keys, strict=True))
    keyed = np.flatnonzero(other[list(on)].notna().all(axis=1))
    if (repeated := right[keyed].duplicated(keep=False)).any():
        raise DataError(
            f"The table of {where} repeats its key in {name_rows(keyed[repeated])}. It must have one row "
            f"for each key: add a column to {where}.on, or make it the main table."
        )
    return np.append(keyed, -1)[right[keyed].get_indexer(left)]


def comparable(left: pd.Series, right: pd.Series) -> tuple[pd.Series, pd.Series]:
    """One format may hold as digits what another holds as a number."""
    if kind_of(left) == kind_of(right) != "category":
        return left, right
    return _as_text(left), _as_text(right)


def _as_text(values: pd.Series) -> pd.Series:
    text = values.astype("str")
    return text.str.removesuffix(".0") if kind_of(values) == "number" else text


def agree(left: pd.Series, right: pd.Series) -> bool:
    left, right = comparable(left, right)
    return bool(((left == right).fillna(False) | (left.isna() & right.isna())).all())
