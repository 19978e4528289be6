"""Any engine for a trial. One that knows nothing of visits gets a table with a row per subject."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from imputeflow.errors import DataError, PlanError
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.trial.requirements import Requirements
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.table.account import Account
from imputeflow.trial.visits.table.intercurrent import KEY


class AnyEngine(Engine):
    def __init__(self, problem: Problem, build: Callable[[Problem], Engine], needed: Requirements) -> None:
        self._wide = wide = WideTrial(problem, needed.round_to, needed.subgroups)
        require_mar(wide.table)
        require_every_arm(wide.table)
        if needed.arms_apart:
            problem = replace(problem, by=tuple(dict.fromkeys([*problem.by, wide.table.plan.arm])))
        self._inner = inner = build(Problem(wide.modelled(), by=problem.by))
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
        if not self._wide.holds_every_draw:
            return self._inner.diagnose(self._inner.draw_batch(np.random.default_rng(0).spawn(len(draws))))
        return self._inner.diagnose([replace(draw, fills=self._wide.widen(draw.fills)) for draw in draws])


def require_mar(table: Account) -> None:
    if table.intercurrent.named_assumptions("mar"):
        engine = "latent_normal" if table.has_levels else "ante_dependence"
        raise PlanError(f"A strategy other than mar needs `engine: {engine}`.", KEY)


def require_every_arm(table: Account) -> None:
    """The engine would copy the other arms there, and the estimate of the arm's effect would be made up."""
    layout = table.layout
    for arm in range(len(layout.arms)):
        if not (seen := table.observed[layout.arm == arm].any(axis=0)).all():
            raise DataError(
                f"One arm has no observed outcome at visit {np.argmin(seen) + 1} of {len(seen)}, so its effect "
                "there cannot be estimated. Leave out that visit or that arm with data.where."
            )
