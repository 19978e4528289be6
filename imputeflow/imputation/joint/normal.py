"""Data augmentation under a joint normal model (Schafer 1997, chapter 5), for a table of numbers."""

from collections.abc import Sequence

import numpy as np

from imputeflow.errors import PlanError
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.joint.chained import ChainedModel
from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.imputation.joint.dropout import Dropout
from imputeflow.imputation.joint.panel import Panel
from imputeflow.plan.limits import Iterations
from imputeflow.section import Section


class JointNormalOptions(Section):
    iterations: Iterations | None = None


class JointNormal(Engine):
    """The prior is Jeffreys', |S|^-(p+1)/2. Categorical columns shift the means.

    Columns are taken from the most observed to the least, so that the chain has the fewest gaps to fill.
    """

    Options = JointNormalOptions

    def __init__(self, problem: Problem, options: JointNormalOptions) -> None:
        columns = JointColumns(problem.dataset, problem.usable_columns)
        categorical = [name for name in columns.values if columns.is_categorical(name)]
        numeric = [name for name in columns.values if name not in categorical]
        if not numeric:
            raise PlanError(
                "The table has no column of numbers. Use `engine: srmi`.", ("imputation", "engine")
            )
        panel = Panel(
            columns, categorical, sorted(numeric, key=lambda name: len(columns.cells.get(name, ())))
        )
        self._chained = ChainedModel(panel, Dropout(panel), None, jeffreys=True)
        self.dataset, self.cells = problem.dataset, columns.cells
        self.events = [
            *columns.events,
            *self._chained.prepare(options.iterations),
        ]
        steps = self._chained.iterations
        self.model = {
            "engine": "joint_normal",
            "methods": {
                name: "general_location" if name in categorical else "joint_normal" for name in self.cells
            },
            "iterations": steps,
            "prior": "Jeffreys",
            "text": "Missing values were drawn from a joint normal model under Jeffreys' prior (Schafer 1997), "
            + (
                "exactly, since the pattern is monotone."
                if self._chained.is_exact
                else f"each set from its own chain of {steps} data-augmentation steps that starts at the EM estimates."
            ),
        }

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_batch([rng])[0]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        return list(self._chained.draws(rngs))
