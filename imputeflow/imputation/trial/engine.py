"""Builds a trial's engine. One that knows nothing of trials gets a table with a row per subject."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from imputeflow.data.trial.account import Account, account_of
from imputeflow.data.trial.intercurrent import KEY
from imputeflow.errors import DataError, ImputationError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.trial.checks import check_imputation
from imputeflow.imputation.trial.suiting import Requirements, requirements_of
from imputeflow.imputation.trial.wide import WideTrial
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.section import Section

_NOT_APART = (
    "The analyses ask for a model for each arm, but that cannot be fitted. One model serves all arms, which draws "
    "their effects together. Set `arms: separate` to see the cause."
)


class _WideEngine(Engine):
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
        raise PlanError("A strategy other than mar needs `engine: ante_dependence`.", KEY)


def require_every_arm(table: Account) -> None:
    """The engine would copy the other arms there, and the estimate of the arm's effect would be made up."""
    layout = table.layout
    for arm in range(len(layout.arms)):
        if not (seen := table.observed[layout.arm == arm].any(axis=0)).all():
            raise DataError(
                f"One arm has no observed outcome at visit {np.argmin(seen) + 1} of {len(seen)}, so its effect "
                "there cannot be estimated. Leave out that visit or that arm with data.where."
            )


def trial_engine(
    problem: Problem,
    plan: ImputationPlan,
    engine_class: type[Engine],
    options: Section,
    build: Callable[[Problem], Engine],
) -> Engine:
    """Suited to the declared analyses, in whatever the plan leaves open. `build` makes an engine for a plain table.

    Where the arms are too small for a model each, they share one, and the analyses are told what it omits.
    """
    if engine_class.reads_trials and problem.by:
        raise PlanError("This engine fits a trial's arms itself. Remove 'by'.", ("imputation", "by"))

    def suited(needed: Requirements) -> Engine:
        if not engine_class.reads_trials:
            return _WideEngine(problem, build, needed)
        keys: dict[str, object] = {"round_to": needed.round_to}
        if needed.arms_apart and "arms" not in options.model_fields_set:
            keys |= {"arms": "separate", "subgroups": needed.subgroups}
        elif getattr(options, "arms", None) == "separate":
            keys["subgroups"] = needed.subgroups
        left_open = type(options).model_fields.keys() - options.model_fields_set
        return engine_class(
            problem, options.model_copy(update={key: keys[key] for key in keys.keys() & left_open})
        )

    needed, trial = requirements_of(problem), problem.trial or problem.follow_up
    assert trial is not None
    check_imputation(trial, plan, problem.analyses.values())
    try:
        engine = suited(needed)
    except (DataError, PlanError, ImputationError):
        if not needed.arms_apart:
            raise
        engine = suited(Requirements(round_to=needed.round_to))
        engine.events = [*engine.events, Event("arms_not_apart", None, _NOT_APART, needs_action=True)]
    is_left_open = getattr(options, "round_to", None) is None
    if is_left_open and problem.trial and (step := account_of(problem.dataset, problem.trial).step):
        engine.model = engine.model | {"step": step}
    return engine
