"""A trial with a row for each subject, for methods that know nothing of visits or auxiliary columns."""

from collections.abc import Mapping

import numpy as np

from imputeflow.data.dataset import Dataset
from imputeflow.data.trial.account import account_of
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.trial.wide import WideTrial
from imputeflow.plan.trial import TrialPlan


def by_subject(dataset: Dataset, plan: TrialPlan) -> WideTrial:
    completed = account_of(dataset, plan).dataset
    return WideTrial(Problem(completed, trial=plan.model_copy(update={"auxiliary": ()})))


def long_fills(wide: WideTrial, fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The fills of the trial's own table, with NaN where a strategy leaves a cell empty.

    A column that gets none is left out.
    """
    empty = {name: np.full(values.isna().sum(), np.nan) for name, values in wide.dataset.frame.items()}
    found = {}
    for name, values in wide.narrow({**empty, **fills}).items():
        column = np.full(len(wide.table.dataset.frame), np.nan)
        column[wide.cells[name]] = values
        if not np.isnan(values).all():
            found[name] = column[wide.table.dataset.frame[name].isna().to_numpy()]
    return found
