"""Whether a column of a long table belongs to the subject, to the visit, or to the single row."""

import numpy as np
import pandas as pd


def _codes(values: pd.Series) -> np.ndarray:
    """A blank is -1. Cells that cannot be compared, such as lists, all differ."""
    try:
        return np.asarray(pd.factorize(values)[0])
    except TypeError:
        return np.arange(len(values))


def is_constant_within(values: pd.Series, group: np.ndarray) -> bool:
    """Whether the rows of each group hold the same, blanks included."""
    codes, one_of_each = _codes(values), np.zeros(group.max(initial=0) + 1, dtype=np.intp)
    one_of_each[group] = codes
    return bool((codes == one_of_each[group]).all())


def has_one_value_within(values: pd.Series, group: np.ndarray) -> bool:
    """The same, but for blanks."""
    known = values.notna().to_numpy()
    return is_constant_within(values[known], group[known])


def belongs_to_subject(values: pd.Series, subject: np.ndarray) -> bool:
    """It may have stray blanks. A flag of single rows, such as ANL01FL, has one value and blanks too.

    So a column with blanks beside a subject's value must take several values, and be whole for most subjects.
    """
    if not has_one_value_within(values, subject):
        return False
    filled, rows = np.bincount(subject, values.notna()), np.bincount(subject)
    mixed, whole = ((filled > 0) & (filled < rows)).sum(), ((filled > 0) & (filled == rows)).sum()
    return bool(not mixed or (mixed < whole and values.nunique() > 1))


def row_of_each(group: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` groups, its first row `among` those marked, or -1."""
    found, rows = np.full(count, -1), np.flatnonzero(among)[::-1]
    found[group[rows]] = rows
    return found
