"""The m completed sets, held as one table and each set's filled cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.events import Event, merge_events
from imputeflow.imputation.coding import with_fills
from imputeflow.imputation.engine import Draw, Engine
from imputeflow.plan.trial import TrialPlan


@dataclass(frozen=True, eq=False, repr=False)
class ImputedSets(Sequence[pd.DataFrame]):
    """`sets[i]` builds completed set i as a new DataFrame. `draws` may be read lazily from disk."""

    dataset: Dataset
    cells: dict[str, np.ndarray]
    draws: Sequence[Draw]
    seed: int
    model: dict[str, Any] = field(default_factory=dict)
    setup_events: Sequence[Event] = ()
    trial: TrialPlan | None = None
    engine: Engine | None = None

    def __len__(self) -> int:
        return len(self.draws)

    @overload
    def __getitem__(self, index: int) -> pd.DataFrame: ...
    @overload
    def __getitem__(self, index: slice) -> list[pd.DataFrame]: ...
    def __getitem__(self, index: int | slice) -> pd.DataFrame | list[pd.DataFrame]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        return self.completed(self.draws[index])

    def __repr__(self) -> str:
        filled = sum(len(rows) for rows in self.cells.values())
        return f"<{len(self)} imputed sets of {len(self.dataset.frame)} rows, {filled} filled cells in each>"

    def completed(self, draw: Draw, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The table, or some of its columns, with one draw's fills in place."""
        source = self.dataset.frame
        frame = source.copy(deep=False) if columns is None else source[list(columns)]
        for name, rows in self.cells.items():
            if name in frame.columns:
                frame[name] = with_fills(source[name], self.dataset.columns[name], rows, draw.fills[name])
        return frame

    def fills(self, column: str) -> np.ndarray:
        """One column's coded fills: a row per set, a column per cell in `cells[column]`."""
        return np.array([draw.fills[column] for draw in self.draws])

    @cached_property
    def events(self) -> list[Event]:
        drawn = (event for draw in self.draws for event in draw.events)
        return merge_events([*self.dataset.events, *self.setup_events, *drawn])
