"""The rows that a long table lacks: one for each missed visit."""

import numpy as np
import pandas as pd

from imputeflow.trial.belonging import belongs_to_subject, has_one_value_within, is_constant_within
from imputeflow.trial.layout import Layout


def able_to_miss(values: pd.Series, as_float: bool = False) -> pd.Series:
    kind = values.dtype.kind if isinstance(values.dtype, np.dtype) else ""
    if kind in ("i", "u"):
        return values.astype(float) if as_float else values.convert_dtypes()
    return values.astype("boolean") if kind == "b" else values


def with_missed_visits(frame: pd.DataFrame, layout: Layout, measures: frozenset[str]) -> pd.DataFrame:
    """A column that belongs to the subject, or to the visit, carries over to the new rows, which come last.

    The rest are empty there, as are the `measures` of the outcome.
    """
    own, (subjects, visits) = np.arange(len(frame)), np.nonzero(layout.rows < 0)
    columns = {}
    for name, values in frame.items():
        sources = (
            np.full(len(subjects), -1) if name in measures else _sources(values, layout, subjects, visits)
        )
        cells = able_to_miss(values) if (sources < 0).any() else values
        columns[name] = pd.Series(
            cells.array.take(np.append(own, sources), allow_fill=True), dtype=cells.dtype
        )
    completed = pd.DataFrame(columns, copy=False)
    completed.attrs, completed.columns = frame.attrs, frame.columns
    is_numbered = pd.api.types.is_integer_dtype(frame.index)
    labels = frame.index.max() + 1 + np.arange(len(subjects)) if is_numbered else [None] * len(subjects)
    completed.index = frame.index.append(pd.Index(labels, name=frame.index.name))
    return completed


def _sources(values: pd.Series, layout: Layout, subjects: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """For each new row, the row whose value it takes, or -1."""
    plan, known = layout.plan, values.notna().to_numpy()
    if values.name in (plan.subject, plan.arm, *plan.covariates, *plan.constant_covariates):
        return layout.known_rows(known)[subjects]
    if is_constant_within(values, layout.visit_of_row):
        return np.unique(layout.visit_of_row, return_index=True)[1][visits]
    if not has_one_value_within(values, layout.subject_of_row):
        return np.full(len(subjects), -1)
    has_blank = np.bincount(layout.subject_of_row, ~known) > 0
    return np.where(has_blank[subjects], -1, layout.first_rows[subjects])


def without_stray_blanks(frame: pd.DataFrame, layout: Layout) -> dict[str, pd.Series]:
    """The subjects' columns that have a blank in some row and a value in another, with that value in both.

    The trial's own columns are left to the imputation, which does the same and flags those cells.
    """
    filled = {}
    for name, values in frame.items():
        if (
            name not in layout.plan.columns
            and values.hasnans
            and belongs_to_subject(values, layout.subject_of_row)
        ):
            whole = values.iloc[layout.known_rows(values.notna().to_numpy())[layout.subject_of_row]]
            if whole.count() > values.count():
                filled[name] = whole.set_axis(frame.index)
    return filled
