"""A finished chain's regressions, rebuilt from its fills for the checks that follow."""

import numpy as np

from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.steps import Step
from imputeflow.imputation.srmi.variables import Values

# Enough to see any misfit that matters; with more, every real column would be rejected.
_MOST_ROWS = 1000


class Refit:
    def __init__(self, schedule: Schedule, draw: Draw) -> None:
        self._design = schedule.design
        self._values = Values(
            self._design.table, {s.variable.name: draw.fills[s.variable.name] for s in schedule.steps}
        )

    def regression(self, step: Step) -> Regression | None:
        """The column on its predictors, in a fixed sample of its observed rows; None if they are too few."""
        variable = step.variable
        rows = variable.observed
        if variable.condition is not None:
            rows = rows[self._values.at(rows).number(variable.condition) == 1]
        columns, predictors = self._design.select(step.terms)
        most = max(_MOST_ROWS, 10 * len(columns))
        if len(rows) > most:
            rows = np.random.default_rng(0).choice(rows, most, replace=False)
        y = step.scale.forward(variable.values[rows])
        if len(rows) < len(columns) + 10 or y.min() == y.max():
            return None
        new = variable.missing[:: -(-len(variable.missing) // _MOST_ROWS)]
        if variable.condition is not None:
            new = new[self._values.at(new).number(variable.condition) == 1]
        return Regression(
            self._features(step, rows), y, self._features(step, new), predictors, ColumnLog(variable.name)
        )

    def _features(self, step: Step, rows: np.ndarray) -> np.ndarray:
        view = self._values.at(rows)
        return np.column_stack([np.ones(len(rows)), *(term.features(view) for term in step.terms)])
