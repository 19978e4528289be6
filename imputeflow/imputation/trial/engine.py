"""Lets an engine that knows nothing of trials impute one, as a table with a row per subject."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from imputeflow.data.trial.intercurrent import KEY
from imputeflow.data.trial.table import TrialTable
from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.trial.wide import WideTrial


class _WideEngine(Engine):
    def __init__(self, problem: Problem, build: Callable[[Problem], Engine]) -> None:
        self._wide = wide = WideTrial(problem)
        require_mar(wide.table)
        require_every_arm(wide.table)
        self._inner = inner = build(Problem(wide.modelled()))
        self.dataset, self.cells = wide.table.dataset, wide.cells
        self.events = [*wide.events, *inner.events]
        models = inner.assumptions.models.values() if inner.assumptions else ()
        omits = [
            name for name, its in wide.sources.items() if any(set(its) <= set(each.omits) for each in models)
        ]
        self.assumptions = wide.assumptions(problem.by, [name for name in omits if name not in problem.by])
        text = (
            "The trial was laid out with one row per subject and a column per visit. " + inner.model["text"]
        )
        text = " ".join([text, *wide.sentences()])
        self.model = inner.model | {"methods": wide.methods(inner.model["methods"]), "text": text}

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_batch([rng])[0]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        return [replace(draw, fills=self._wide.measured(draw.fills)) for draw in self._inner.draw_batch(rngs)]

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        table = self._wide.table
        if table.layout.plan.logged_columns or table.intercurrent.overridden.any():
            # The sets no longer hold all that the engine drew.
            return self._inner.diagnose(self._inner.draw_batch(np.random.default_rng(0).spawn(len(draws))))
        return self._inner.diagnose([replace(draw, fills=self._wide.widen(draw.fills)) for draw in draws])


def require_mar(table: TrialTable) -> None:
    if table.intercurrent.named_assumptions("mar"):
        raise PlanError("A strategy other than mar needs `engine: ante_dependence`.", KEY)


def require_every_arm(table: TrialTable) -> None:
    """The engine would copy the other arms there, and the estimate of the arm's effect would be made up."""
    layout = table.layout
    for arm in range(len(layout.arms)):
        if not (seen := table.observed[layout.arm == arm].any(axis=0)).all():
            raise DataError(
                f"One arm has no observed outcome at visit {np.argmin(seen) + 1} of {len(seen)}, so its effect "
                "there cannot be estimated. Leave out that visit or that arm with data.where."
            )


def trial_engine(problem: Problem, build: Callable[[Problem], Engine]) -> Engine:
    """`build` makes the engine for the wide table."""
    return _WideEngine(problem, build)
