"""One completed set as plain arrays."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import DataError, require_columns
from imputeflow.plan.expression import Expression
from imputeflow.plan.values import ValueLabels, as_array


@dataclass(eq=False)
class Table:
    """The columns that an analysis reads: floats for numbers and booleans, objects for the rest.

    One Table serves a whole pass over imputed sets. Only the cells in `filled` differ from one set
    to the next, so a model may keep in `cache` whatever it has worked out from the others.
    `selected` marks the rows that the analysis's `where` keeps. `observed` holds the filled columns as they
    were, for missing().
    """

    dataset: Dataset
    values: dict[str, np.ndarray]
    selected: np.ndarray
    frame: Callable[[], pd.DataFrame]
    filled: dict[str, np.ndarray] = field(default_factory=dict)
    cache: dict[object, Any] = field(default_factory=dict)
    undecided: int = 0
    observed: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def labels(self) -> ValueLabels:
        return value_labels(self.dataset)

    def evaluate(self, expression: Expression, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        now, before = (
            {name: columns[name][rows] for name in expression.columns if name in columns}
            for columns in (self.values, self.observed)
        )
        return expression.evaluate(now, self.labels, before)

    def select(self, where: Expression | None) -> "Table":
        if where is not None:
            truth = np.broadcast_to(self.evaluate(where), self.selected.shape)
            if truth.dtype != float or not np.isin(truth[~np.isnan(truth)], (0, 1)).all():
                raise DataError(f"'{where.text}' is not a condition. Write a comparison, as in age >= 65.")
            self.selected, self.undecided = truth == 1, int(np.isnan(truth).sum())
        return self

    def level_order(self, name: str) -> list[Any]:
        """A column's levels in their declared order; empty where none is known."""
        column, dtype = self.dataset.columns.get(name), self.dataset.frame[name].dtype
        if column is not None and column.levels:
            return list(column.levels)
        return list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else []


def table_of(dataset: Dataset, columns: Iterable[str]) -> Table:
    """The table as it stands, gaps and all."""
    frame, names = dataset.frame, list(columns)
    require_columns(names, frame.columns)
    for name in set(names) & set(frame.columns[frame.columns.duplicated()]):
        raise DataError(f"Two columns are named '{name}'. Rename one of them.")
    values = {name: as_array(frame[name]) for name in names}
    return Table(dataset, values, np.ones(len(frame), dtype=bool), partial(frame.copy, deep=False))
