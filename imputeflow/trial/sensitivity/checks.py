"""What is wrong with a sensitivity analysis whatever the table holds."""

import numpy as np

from imputeflow.errors import PlanError, suggest
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.schema import Plan
from imputeflow.trial.endpoint import TrialEndpoint
from imputeflow.trial.sensitivity.keys import SensitivityPlan

_SENSITIVITY = ("sensitivity",)
_MOST_POINTS = 20_000


def check_section(plan: Plan) -> None:
    if not isinstance(plan.endpoint, TrialEndpoint):
        raise PlanError("A sensitivity analysis needs a `trial` section.", _SENSITIVITY)
    check_settings(plan.sensitivity, plan.analyses[analysis_name(plan)], plan.endpoint, plan.imputation)


def analysis_name(plan: Plan) -> str:
    """That of the analysis which the sensitivity section repeats."""
    if not plan.analyses:
        raise PlanError("A sensitivity analysis needs an analysis. Add one under `analyses`.", _SENSITIVITY)
    name: str = plan.sensitivity.analysis or (
        "primary" if "primary" in plan.analyses else next(iter(plan.analyses))
    )
    if name not in plan.analyses:
        raise PlanError(
            f"There is no analysis '{name}'. {suggest(name, plan.analyses)}", (*_SENSITIVITY, "analysis")
        )
    return name


def check_settings(
    settings: SensitivityPlan, analysis: AnalysisPlan, trial: TrialEndpoint, imputation: ImputationPlan
) -> None:
    grid = settings.deltas or settings.multipliers or {}
    if not grid and not settings.assumptions and not settings.responders:
        raise PlanError("Give `deltas`, `multipliers`, `assumptions` or `responders`.", _SENSITIVITY)
    if np.prod(sorted(map(len, grid.values()))[-2:], dtype=float) > _MOST_POINTS:
        key = "deltas" if settings.deltas else "multipliers"
        raise PlanError(f"The grid has over {_MOST_POINTS} points. List fewer {key}.", (*_SENSITIVITY, key))
    if analysis.options.get("imputed") is False:
        require_no_shift(settings, "The analysis")
    trial.check_shifts(settings, analysis, imputation)
    for name in settings.assumptions:
        trial.check_assumption(name, imputation, (*_SENSITIVITY, "assumptions"))


def require_no_shift(settings: SensitivityPlan, label: str) -> None:
    if settings.deltas or settings.multipliers or settings.assumptions:
        raise PlanError(
            f"{label} uses no imputed value, so no delta or assumption can change it. Name one that does.",
            (*_SENSITIVITY, "analysis"),
        )
