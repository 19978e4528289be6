"""A trial for `fill` and `compare`, which know nothing of visits or auxiliary columns."""

from collections.abc import Mapping

import numpy as np

from imputeflow.classical.subjects import SubjectTable
from imputeflow.data.dataset import Dataset
from imputeflow.imputation.engine import Problem
from imputeflow.trial.visits.carried import carry_forward
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.table.account import account_of


class TrialSubjects(SubjectTable):
    def __init__(self, dataset: Dataset, trial: TrialPlan) -> None:
        self._trial = trial
        without_auxiliary = trial.model_copy(update={"auxiliary": ()})
        self._wide = wide = WideTrial(Problem(account_of(dataset, trial).dataset, endpoint=without_auxiliary))
        self.source = wide.table.dataset
        self.dataset = wide.dataset
        self.outcomes = wide.outcomes
        self.key = trial.subject
        self.rows = wide.table.layout.rows if trial.visit else wide.table.layout.rows[:, :1]
        # A resampled subject is nobody in the table of intercurrent events.
        self.of_resamples = trial.model_copy(update={"intercurrent_events": None, "on_event": None})

    def source_fills(self, fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """With NaN where a strategy leaves a cell empty."""
        empty = {name: np.full(values.isna().sum(), np.nan) for name, values in self.dataset.frame.items()}
        found = {}
        for name, values in self._wide.narrow({**empty, **fills}).items():
            column = np.full(len(self.source.frame), np.nan)
            column[self._wide.cells[name]] = values
            if not np.isnan(values).all():
                found[name] = column[self.source.frame[name].isna().to_numpy()]
        return found

    def source_masks(self, deleted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """In a long table, a missed visit loses its auxiliary values too."""
        if self._trial.visit is None:
            return deleted
        kept = np.zeros_like(next(iter(deleted.values())))
        missed = np.column_stack([deleted.get(name, kept) for name in self.outcomes]).ravel()
        others = {
            name: np.repeat(rows, len(self.outcomes))
            for name, rows in deleted.items()
            if name not in self.outcomes
        }
        return others | dict.fromkeys((*self._trial.outcome_columns, *self._trial.auxiliary), missed)

    def carried_forward(
        self, method: str, baseline: str | float | None = None, leave_gaps: bool = False
    ) -> dict[str, np.ndarray]:
        return carry_forward(self._wide, method, baseline, leave_gaps)
