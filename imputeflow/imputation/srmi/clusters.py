"""Which rows belong together, and the columns that are constant within those groups."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from imputeflow.errors import DataError, name_rows
from imputeflow.imputation.demands import Demand
from imputeflow.imputation.srmi.variables import CodedTable, Variable

_FEWEST_REPEATS = 5
# A replicate drops or shrinks a cluster's weights, or raises them, by more than any calibration would.
_SHRUNK = 0.8
_RAISED = 1.25


@dataclass(frozen=True, eq=False)
class Clustering:
    """The clusters of a table: `numbers` has each row's, counted from 0.

    `column` holds their labels, and is None where replicate weights show the clusters. The labels start anew `within`
    those strata. With `is_for_all`, every column is imputed as clustered; otherwise only the analyses' columns are.
    """

    table: CodedTable
    column: str | None
    within: tuple[str, ...]
    numbers: np.ndarray
    is_for_all: bool = False

    @cached_property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.numbers)

    @cached_property
    def first_rows(self) -> np.ndarray:
        return np.unique(self.numbers, return_index=True)[1]

    @cached_property
    def _ordered_rows(self) -> np.ndarray:
        return self.numbers.argsort(kind="stable")

    @property
    def in_words(self) -> str:
        return str(self.column) if self.column else "the clusters of the replicate weights"

    def means(self, values: np.ndarray) -> np.ndarray:
        """The cluster means of each column of a matrix."""
        return np.column_stack([np.bincount(self.numbers, each) / self.sizes for each in values.T])

    def rows_beside(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All rows in the cluster of each of these, and the position among these that each belongs to."""
        sizes = self.sizes[self.numbers[rows]]
        owners = np.arange(len(rows)).repeat(sizes)
        ends = self.sizes.cumsum()[self.numbers[rows]]
        return self._ordered_rows[np.arange(len(owners)) + (ends - sizes.cumsum())[owners]], owners

    def is_constant(self, variable: Variable) -> bool:
        """Whether no cluster has two values, though several could have; or only first rows have any."""
        rows = np.flatnonzero(~np.isnan(variable.values))
        values, numbers = variable.values[rows], self.numbers[rows]
        if not len(rows) or np.ptp(values) == 0 or variable.derived or variable.condition:
            return False
        if (self.shared(variable)[rows] != values).any():
            return False
        if np.isin(rows, self.first_rows).all():
            return bool((self.sizes[numbers] > 1).sum() >= _FEWEST_REPEATS)
        # A rare category can be alike within every cluster by chance.
        repeated = np.bincount(numbers)[numbers] > 1
        return len(np.unique(numbers[repeated])) >= _FEWEST_REPEATS and np.ptp(values[repeated]) > 0

    def are_constant(self, names: Iterable[str]) -> bool:
        variables = (self.table.variables[name] for name in names)
        return all(self.is_constant(each) for each in variables if not each.derived)

    def shared(self, variable: Variable) -> np.ndarray:
        """In each row, a value that its cluster has."""
        found, rows = np.full(self.count, np.nan), np.flatnonzero(~np.isnan(variable.values))
        found[self.numbers[rows]] = variable.values[rows]
        return found[self.numbers]


def find_clustering(
    table: CodedTable, named: str | None, demands: Iterable[Demand], identifier: str | None
) -> Clustering | None:
    """The clusters that the plan's `cluster` names; or else an analysis's; or else an identifier that repeats."""
    found = [each for demand in demands if (each := clustering_of(demand, table))]
    if named:
        within = next((each.within for each in found if each.column == named), ())
        numbers = _numbered(table.frame, named, within)
        if numbers.min() < 0:
            rows = name_rows(np.flatnonzero(numbers < 0))
            raise DataError(
                f"The cluster column '{named}' is missing in {rows}. Drop those rows with data.where."
            )
        return Clustering(table, named, within, numbers, True)
    repeating = (
        _if_useful(table, identifier, (), _numbered(table.frame, identifier, ())) if identifier else None
    )
    if repeating and (not found or found[0].column == identifier):
        return Clustering(table, identifier, (), repeating.numbers, True)
    return found[0] if found else None


def clustering_of(demand: Demand, table: CodedTable) -> Clustering | None:
    frame = table.frame
    if demand.cluster in frame.columns:
        within = demand.sampling_strata.expression.columns if demand.sampling_strata else ()
        return _if_useful(table, demand.cluster, within, _numbered(frame, str(demand.cluster), within))
    if demand.replicates and demand.weights and demand.weights.column:
        with np.errstate(all="ignore"):
            ratios = frame[list(demand.replicates)].to_numpy(float) / frame[[demand.weights.column]].to_numpy(
                float
            )
        numbers = np.unique(np.digitize(ratios, [_SHRUNK, _RAISED]), axis=0, return_inverse=True)[1]
        return _if_useful(table, None, (), numbers) if 2 * numbers.max() < len(frame) else None
    return None


def _if_useful(
    table: CodedTable, column: str | None, within: tuple[str, ...], numbers: np.ndarray
) -> Clustering | None:
    """The clustering, unless it has under three clusters or none of several rows. An unlabelled row stands alone."""
    alone = np.flatnonzero(numbers < 0)
    numbers[alone] = numbers.max() + 1 + np.arange(len(alone))
    return Clustering(table, column, within, numbers) if 2 < numbers.max() + 1 < len(numbers) else None


def _numbered(frame: pd.DataFrame, column: str, within: Iterable[str]) -> np.ndarray:
    """Each row's cluster, counted from 0. A row with no cluster gets -1."""
    numbers = pd.factorize(frame[column])[0]
    if numbers.min() < 0:
        return numbers
    for name in within:
        numbers = pd.factorize(pd.factorize(frame[name])[0] * len(numbers) + numbers)[0]
    return numbers
