"""What the rows that data.where leaves out say of a subject: the baseline's row, or those of other parameters."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from imputeflow.data.kinds import kind_of
from imputeflow.plan.values import as_array
from imputeflow.trial.belonging import belongs_to_subject, has_one_value_within, row_of_each

_MOST_FIXED = 6


class OtherRows:
    """`subject` numbers each row's subject, below `count`, and is -1 outside the population.

    `rows` are those that were kept, and `read` names the columns that chose them. Some of those are fixed at one
    value, as the parameter is. A column is read from the most rows in which it has one value for each subject: all
    rows for AGE, and the parameter's for BASE, whatever their ANL01FL.
    """

    def __init__(
        self, table: pd.DataFrame, subject: np.ndarray, count: int, rows: np.ndarray, read: Sequence[str]
    ) -> None:
        self._table, self._subject, self._count = table, subject, count
        self._fixed = [
            (table[name] == held.iloc[0]).fillna(False).to_numpy(dtype=bool)
            for name in read
            if (held := table[name].iloc[rows]).nunique() == 1 and not held.hasnans
        ][:_MOST_FIXED]

    def _from_most_to_fewest(self) -> Iterator[np.ndarray]:
        for size in range(len(self._fixed) + 1):
            for chosen in combinations(self._fixed, size):
                yield np.all([self._subject >= 0, *chosen], axis=0)

    def rows_for(self, name: str, is_covariate: bool) -> np.ndarray:
        """For each subject, the row to read this column from, or -1. A covariate is known to be the subject's."""
        values, is_own = self._table[name], has_one_value_within if is_covariate else belongs_to_subject
        for among in self._from_most_to_fewest():
            if is_own(values[among], self._subject[among]):
                known = row_of_each(self._subject, among & values.notna().to_numpy(), self._count)
                return np.where(known >= 0, known, row_of_each(self._subject, among, self._count))
        return np.full(self._count, -1)

    def baseline_values(self, known: np.ndarray) -> np.ndarray:
        """Each subject's AVAL in the row with ABLFL = Y, if that is the `known` value wherever there are both."""
        table = self._table
        if {"ABLFL", "AVAL"} <= set(table.columns) and kind_of(table["AVAL"]) == "number":
            values = as_array(table["AVAL"])
            is_baseline = table["ABLFL"].isin(["Y"]).to_numpy() & ~np.isnan(values)
            for among in (each & is_baseline for each in self._from_most_to_fewest()):
                found = np.append(values, np.nan)[row_of_each(self._subject, among, self._count)]
                both = ~np.isnan(found + known)
                if (
                    among.sum() == np.isfinite(found).sum()
                    and both.any()
                    and np.allclose(found[both], known[both])
                ):
                    return found
        return np.full(self._count, np.nan)
