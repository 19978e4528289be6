"""The step that a plan's `multiplicity` section asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from imputeflow.analysis.model import model_class_of
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, suggest
from imputeflow.plan.schema import Plan
from imputeflow.pooling.multiplicity import adjust, graph_of
from imputeflow.results import TermResult
from imputeflow.section import Key
from imputeflow.study.analyses import planned_analyses
from imputeflow.study.pooled import Analyses
from imputeflow.study.steps import Step, Study
from imputeflow.trial.follow_up.model import FollowUpModel
from imputeflow.trial.multiplicity.keys import HypothesisPlan, MultiplicityPlan
from imputeflow.trial.multiplicity.result import Hypothesis, Multiplicity
from imputeflow.trial.visits.keys import visits_of
from imputeflow.trial.visits.models.model import TrialModel

_ROUNDING = 1e-12


def check_names(plan: Plan) -> None:
    """What can be refused without the table."""
    parts, hypotheses = plan.parts(), plan.multiplicity.hypotheses
    _graph(plan.multiplicity)
    for at, each in enumerate(hypotheses):
        key = ("multiplicity", "hypotheses", at)
        if each.estimand not in parts:
            hint = (
                suggest(each.estimand, parts) if plan.estimands else "The plan has none, so remove this key."
            )
            raise PlanError(f"Name the hypothesis's estimand. {hint}", (*key, "estimand"))
        if each.analysis not in (known := parts[each.estimand].analyses):
            raise PlanError(
                f"There is no analysis '{each.analysis}'. {suggest(each.analysis, known)}", (*key, "analysis")
            )
        _require_direction(parts[each.estimand], each.analysis, key)
        if each in hypotheses[:at]:
            raise PlanError("This hypothesis is listed twice. List it once.", key)


def _graph(settings: MultiplicityPlan) -> tuple[np.ndarray, np.ndarray] | None:
    count = len(settings.hypotheses)
    return graph_of(settings.method, count, settings.weights, settings.transitions, ("multiplicity",))


def _require_direction(plan: Plan, name: str, key: Key) -> None:
    analysis = plan.analyses[name]
    model = model_class_of(analysis.model, plan.endpoint, ("analyses", name))
    if not issubclass(model, TrialModel | FollowUpModel):
        raise PlanError(
            "A hypothesis needs one of a trial's own models, which know the better direction.",
            (*key, "analysis"),
        )
    if issubclass(model, TrialModel):
        options = analysis.parse_options(model.Options, ("analyses", name))
        model.direction_of(options, visits_of(plan.endpoint)).require("A hypothesis")


def check_hypotheses(plan: Plan, parts: Mapping[str | None, tuple[Plan, Dataset]]) -> None:
    named = {each.estimand for each in plan.multiplicity.hypotheses}
    analyses = {name: planned_analyses(parts[name][1], parts[name][0]) for name in named}
    for at, each in enumerate(plan.multiplicity.hypotheses):
        key, analysis = ("multiplicity", "hypotheses", at), analyses[each.estimand][each.analysis]
        effects = list(analysis.model.comparisons)
        effects += list(analysis.plan.contrasts) if analysis.plan.options.get("margin") is None else []
        if each.term not in effects:
            raise PlanError(
                f"The analysis has no comparison '{each.term}'. {suggest(each.term, effects)}", (*key, "term")
            )


def in_favour(row: TermResult, favours: int) -> float:
    """A significant harm must not pass a gate."""
    if row.p_margin is not None:
        return min(2 * row.p_margin, 1)
    direction = row.estimate if row.statistic is None else row.statistic
    return row.p_value if row.p_value is not None and (direction or 0) * favours > 0 else 1


def judge_hypotheses(settings: MultiplicityPlan, analyses: Mapping[str | None, Analyses]) -> Multiplicity:
    def unadjusted(each: HypothesisPlan) -> dict[str, Any]:
        result = analyses[each.estimand].root[each.analysis]
        assert result.fits is not None
        row, analysis = result.terms[each.term], result.fits.analysis
        margin = analysis.plan.options.get("margin")
        is_undefined = margin is not None and row.p_margin is None
        p = 1 if is_undefined else in_favour(row, analysis.model.favours or 0)
        return each.model_dump() | {
            "margin": margin,
            "estimate": row.estimate,
            "ratio": row.ratio,
            "p_value": p,
        }

    rows = list(map(unadjusted, settings.hypotheses))
    p_values = [row["p_value"] for row in rows]
    adjusted = adjust(p_values, settings.method, settings.weights, settings.transitions)
    rejected = (adjusted <= settings.alpha + _ROUNDING).tolist()
    tested = [settings.method != "fixed_sequence" or all(rejected[:at]) for at in range(len(rows))]
    hypotheses = [
        Hypothesis.model_validate(
            row | {"adjusted_p": adjusted[at], "tested": tested[at], "rejected": rejected[at]}
        )
        for at, row in enumerate(rows)
    ]
    found = Multiplicity(method=settings.method, alpha=settings.alpha, hypotheses=hypotheses)
    if graph := _graph(settings):
        found = found.model_copy(update={"weights": graph[0].tolist()})
    if settings.transitions:
        found = found.model_copy(update={"transitions": list(map(list, settings.transitions))})
    return found


def _run(study: Study) -> Multiplicity:
    analyses = {part.name: part.results.analyses for part in study.context().parts}
    return judge_hypotheses(study.plan.multiplicity, analyses)


STEP = Step(
    "multiplicity",
    "Test the hypotheses",
    Multiplicity,
    _run,
    "across estimands",
    check_plan=check_names,
    check_parts=check_hypotheses,
)
