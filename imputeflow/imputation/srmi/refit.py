"""A finished chain's regressions, rebuilt from its fills for the checks that follow."""

from collections.abc import Sequence

import numpy as np

from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.engine import ColumnDesign, Draw
from imputeflow.imputation.srmi.design import Term
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.steps import Step
from imputeflow.imputation.srmi.variables import Values

# Enough to see any misfit that matters; with more, every real column would be rejected.
_MOST_ROWS = 1000


class Refit:
    def __init__(self, schedule: Schedule, draw: Draw) -> None:
        self._schedule, self._design = schedule, schedule.design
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
            self._features(step.terms, rows),
            y,
            self._features(step.terms, new),
            predictors,
            ColumnLog(variable.name),
        )

    def design(self, step: Step, rows: np.ndarray) -> ColumnDesign:
        """The response of an analysis has that analysis's model."""
        condition, clustering = step.variable.condition, self._schedule.clustering
        is_asked = (
            np.ones(len(rows), bool) if condition is None else self._values.at(rows).number(condition) == 1
        )
        terms, has_log_link = step.terms, step.method.model_class.has_log_link
        scale = Scale(0.0) if getattr(step.method.options, "log", False) else step.scale
        is_clustered = step.method.plan.name == "random_intercept"
        if step.response_of is not None:
            model = self._schedule.outcomes[step.response_of]
            terms, is_clustered = model.terms, model.clustering is not None
            has_log_link = model.outcome.family in ("count", "gamma", "zero_inflated")
            scale = Scale() if has_log_link else step.scale
        clusters = clustering.numbers[rows] if clustering and is_clustered else None
        return ColumnDesign(self._features(terms, rows)[:, 1:], is_asked, scale, has_log_link, clusters)

    def _features(self, terms: Sequence[Term], rows: np.ndarray) -> np.ndarray:
        view = self._values.at(rows)
        return np.column_stack([np.ones(len(rows)), *(term.features(view) for term in terms)])
