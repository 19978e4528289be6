"""A trial's baseline columns as a matrix."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.plan.values import as_array


class Covariates:
    """Baseline columns as numbers of mean 0 and SD 1, with an indicator for each level but the first."""

    def __init__(self, dataset: Dataset, columns: Sequence[str], by_level: Collection[str] = ()) -> None:
        """Those `by_level` get indicators even if they are numbers."""
        self.columns, self._levels = tuple(columns), dict[str, np.ndarray]()
        self.names: list[str] = []
        for name in columns:
            column, values = dataset.columns.get(name), as_array(dataset.frame[name])
            if (column and column.is_categorical) or values.dtype != float or name in by_level:
                self._levels[name] = np.array(
                    sorted(pd.unique(values[~pd.isna(values)]), key=str)[1:], dtype=values.dtype
                )
            self.names += (
                [f"{name}[{at}]" for at in range(len(self._levels[name]))] if name in self._levels else [name]
            )
        observed = self._raw({name: as_array(dataset.frame[name]) for name in columns}, len(dataset.frame))
        spread = np.nanstd(observed, axis=0)
        self._centre, self._scale = np.nanmean(observed, axis=0), np.where(spread > 0, spread, 1)

    def _raw(self, values: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
        parts = [np.empty((rows, 0))]
        for name in self.columns:
            held = values[name][:, None]
            parts.append(
                np.where(pd.isna(held), np.nan, held == self._levels[name]) if name in self._levels else held
            )
        return np.hstack(parts)

    def matrix(self, values: Mapping[str, np.ndarray], rows: int) -> np.ndarray:
        """NaN where a value is missing."""
        return np.asarray((self._raw(values, rows) - self._centre) / self._scale)
