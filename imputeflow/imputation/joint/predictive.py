"""The predictive-model method (Rubin 1987, 5.4; Zhang 2001, chapter 4)."""

import numpy as np

from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.imputation.joint.panel import Panel
from imputeflow.imputation.joint.regressions import Regressions
from imputeflow.imputation.joint.stepwise import draw_stepwise, ignored_values, require_numeric_gaps
from imputeflow.section import Section


class PredictiveModel(Engine):
    """In the table's order, each incomplete column is regressed on the complete ones and on those before it."""

    def __init__(self, problem: Problem, options: Section) -> None:
        columns = JointColumns(problem.dataset, problem.usable_columns)
        sequence = [name for name in columns.cells if not columns.is_categorical(name)]
        self._panel = panel = Panel(
            columns, [name for name in columns.values if name not in sequence], sequence
        )
        require_numeric_gaps(panel)
        self._equations, rows = panel.equations(), np.arange(len(panel.matrix))
        self.dataset, self.cells = problem.dataset, columns.cells
        self.events = [
            *columns.events,
            *(
                Regressions(panel, self._equations, rows, np.full(len(rows), len(sequence))).check()
                if sequence
                else ()
            ),
            *ignored_values(np.isnan(panel.matrix[:, panel.first_visit :])),
        ]
        self.model = {
            "engine": "predictive_model",
            "methods": dict.fromkeys(self.cells, "predictive_model"),
            "text": "Each incomplete column was drawn in turn from a Bayesian normal regression on the complete "
            "columns and on those before it (Rubin 1987).",
        }

    def draw(self, rng: np.random.Generator) -> Draw:
        return draw_stepwise(self._panel, self._equations, rng)
