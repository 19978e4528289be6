"""Sums within groups of rows."""

import numpy as np

# From this many columns on, one sparse product is quicker than a pass over each column.
_WIDE = 8


def group_sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """A row for each of `count` groups, from a matrix with a row for each member."""
    if values.shape[1] < _WIDE:
        return np.column_stack([np.bincount(groups, column, count) for column in values.T])
    from scipy.sparse import csc_array

    members = csc_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), (count, len(groups)))
    return np.asarray(members @ values)
