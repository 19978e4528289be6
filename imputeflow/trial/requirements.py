"""What a trial's declared analyses ask of its imputation, beyond main effects (Meng 1994)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from imputeflow.errors import DataError, ImputationError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.engine import Engine, Problem
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.section import Section, one_or_many

_NOT_APART = (
    "The analyses ask for a model for each arm, but that cannot be fitted. One model serves all arms, which draws "
    "their effects together. Set `arms: separate` to see the cause."
)


@dataclass(frozen=True)
class Requirements:
    """With `subgroups` in it and the arms apart, a model lets the treatment's effect differ between their levels.

    `round_to` is the scale's own step, without which `<= 2` and `< 3` would count the imputed values differently.
    """

    arms_apart: bool = False
    subgroups: tuple[str, ...] = ()
    round_to: float | None = None

    def applied_to(self, options: Section) -> Section:
        """An engine's options, with these in whatever the plan leaves open."""
        keys: dict[str, object] = {"round_to": self.round_to}
        if self.arms_apart and "arms" not in options.model_fields_set:
            keys |= {"arms": "separate", "subgroups": self.subgroups}
        elif getattr(options, "arms", None) == "separate":
            keys["subgroups"] = self.subgroups
        left_open = type(options).model_fields.keys() - options.model_fields_set
        return options.model_copy(update={key: keys[key] for key in keys.keys() & left_open})


def engine_meeting(needed: Requirements, build: Callable[[Requirements], Engine]) -> Engine:
    """Where the arms are too small for a model each, they share one, and the analyses are told what it omits."""
    try:
        return build(needed)
    except (DataError, PlanError, ImputationError):
        if not needed.arms_apart:
            raise
    engine = build(Requirements(round_to=needed.round_to))
    engine.events = [*engine.events, Event("arms_not_apart", None, _NOT_APART, needs_action=True)]
    return engine


def pooled_analyses(problem: Problem) -> dict[str, AnalysisPlan]:
    return {name: each for name, each in problem.analyses.items() if each.options.get("imputed") is not False}


def read_by_where(analyses: Mapping[str, AnalysisPlan]) -> set[str]:
    return {
        column
        for name, each in analyses.items()
        if each.where
        for column in parse_formula_expression(each.where, ("analyses", name, "where")).columns
    }


def named_subgroups(analyses: Mapping[str, AnalysisPlan]) -> list[str]:
    named = (name for each in analyses.values() for name in one_or_many(each.options.get("subgroups") or ()))
    return list(dict.fromkeys(map(str, named)))
