"""What is wrong with a trial's plan whatever the table holds. `lock` and every run ask this first."""

from collections.abc import Collection

import numpy as np

from imputeflow.analysis.model import MODELS
from imputeflow.data.trial.questions import ask_by_name
from imputeflow.errors import PlanError, suggest
from imputeflow.imputation.engine import ENGINES
from imputeflow.imputation.imputer import check_keys, refuse_other_kinds
from imputeflow.imputation.trial.checks import (
    NEEDS_ENGINE,
    ask_for_assumptions,
    check_assumptions,
    check_imputation,
)
from imputeflow.imputation.trial.filling import DRAWN_APART
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.follow_up import FollowUpPlan, Trial
from imputeflow.plan.formula import parse_formula_expression
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.schema import Plan
from imputeflow.plan.section import Key
from imputeflow.plan.trial import SensitivityPlan, TrialPlan
from imputeflow.trial.continuous.exhaustive import check_responders
from imputeflow.trial.continuous.mmrm import Mmrm
from imputeflow.trial.continuous.model import TrialModel

_SENSITIVITY = ("sensitivity",)
_MOST_POINTS = 20_000


def check_trial(plan: Plan) -> None:
    """Of one estimand, or of a plan that has none. With no trial, it may still have a model that needs one."""
    refuse_other_kinds(
        plan.imputation, ENGINES.load(plan.imputation.engine, ("imputation", "engine")), plan.trial
    )
    check_keys(plan.imputation)
    for name, analysis in plan.analyses.items():
        _check_analysis(analysis, plan, ("analyses", name))
    if plan.trial is None:
        if plan.sensitivity:
            raise PlanError("A sensitivity analysis needs a `trial` section.", _SENSITIVITY)
        return
    _check_expressions(plan.trial)
    analyses = [each.options for each in plan.analyses.values()]
    # Whether non-responder imputation leaves anything to impute depends on the table.
    assuming = [each for each in analyses if each.get("missing") != "non_responder"]
    if not analyses or plan.sensitivity or any(each.get("imputed") is not False for each in assuming):
        check_imputation(plan.trial, plan.imputation, plan.analyses.values())
    if trial := plan.by_visit:
        _check_visits(trial, plan.imputation)
        ask_for_assumptions(trial, plan.imputation, plan.analyses.values())
    if plan.sensitivity:
        check_settings(plan.sensitivity, plan.analyses[analysis_name(plan)], plan.trial, plan.imputation)


def _check_expressions(trial: Trial) -> None:
    texts: dict[Key, object] = {("trial", "subjects", "where"): trial.subjects and trial.subjects.where}
    for kind, rule in trial.event_rules.items():
        texts |= {("trial", "on_event", kind, key): text for key, text in rule.finding.items()}
    for key, text in texts.items():
        if isinstance(text, str):
            parse_expression(text, key)


def _check_visits(trial: TrialPlan, imputation: ImputationPlan) -> None:
    ask_by_name(trial)
    trial.require_events()
    rules = (trial.on_event or {}).values()
    if not trial.is_change and any(rule.value in ("baseline", "own_worst") for rule in rules):
        trial.require_baseline("A composite value")
    if imputation.engine == "multilevel" and (trial.logged_columns or any(rule.overrides for rule in rules)):
        raise PlanError(
            "This engine has no log scale, composite or while-on-treatment strategy. Use ante_dependence.",
            ("imputation", "engine"),
        )


def _check_analysis(analysis: AnalysisPlan, plan: Plan, key: Key) -> None:
    model, imputation = MODELS.load(analysis.model, (*key, "model")), plan.imputation
    options = analysis.parse_options(model.Options, key)
    model.check_plan(options, plan.trial, analysis.formula, key)
    if analysis.where:
        parse_formula_expression(analysis.where, (*key, "where"))
    if not issubclass(model, TrialModel) or (trial := plan.by_visit) is None:
        return
    is_exact = imputation.engine == "ante_dependence" and imputation.options.get("method") != "sequential"
    if analysis.options.get("conditional_mean") and not is_exact:
        raise PlanError(NEEDS_ENGINE, (*key, "conditional_mean"))
    named = {
        imputation.options.get("after_dropout"),
        *(rule.assume for rule in (trial.on_event or {}).values()),
    }
    if issubclass(model, Mmrm):
        is_imputed = analysis.options.get("imputed") is not False
        model.check_assumptions(
            set(filter(None, named)) - {"mar"}, is_imputed, _apart_by(named, imputation), key
        )
    if analysis.tests and analysis.model in ("cmh", "rank"):
        raise PlanError(
            "Each pair of arms is tested on its own, so there is no joint test. Remove it.", (*key, "tests")
        )


def _apart_by(assumptions: Collection[str | None], imputation: ImputationPlan) -> str | None:
    """The first that imputes each visit separately."""
    is_shift = (imputation.options.get("retrieved") or {}).get("model", "regression") != "regression"
    apart = (name for name in DRAWN_APART if not (is_shift and name == "retrieved_dropout"))
    return next((name for name in apart if name in assumptions), None)


def analysis_name(plan: Plan) -> str:
    """That of the analysis which the sensitivity section repeats."""
    assert plan.sensitivity is not None
    if not plan.analyses:
        raise PlanError("A sensitivity analysis needs an analysis. Add one under `analyses`.", _SENSITIVITY)
    name = plan.sensitivity.analysis or (
        "primary" if "primary" in plan.analyses else next(iter(plan.analyses))
    )
    if name not in plan.analyses:
        raise PlanError(
            f"There is no analysis '{name}'. {suggest(name, plan.analyses)}", (*_SENSITIVITY, "analysis")
        )
    return name


def check_settings(
    settings: SensitivityPlan, analysis: AnalysisPlan, trial: Trial, imputation: ImputationPlan
) -> None:
    grid = settings.deltas or settings.multipliers or {}
    if not grid and not settings.assumptions and not settings.responders:
        raise PlanError("Give `deltas`, `multipliers`, `assumptions` or `responders`.", _SENSITIVITY)
    if np.prod(sorted(map(len, grid.values()))[-2:], dtype=float) > _MOST_POINTS:
        key = "deltas" if settings.deltas else "multipliers"
        raise PlanError(f"The grid has over {_MOST_POINTS} points. List fewer {key}.", (*_SENSITIVITY, key))
    if analysis.options.get("imputed") is False:
        require_no_shift(settings, "The analysis")
    if isinstance(trial, FollowUpPlan):
        _check_multipliers(settings, trial)
    elif settings.multipliers or settings.reasons:
        raise PlanError(
            "An outcome at visits is shifted by `deltas`. Use those.", (*_SENSITIVITY, "multipliers")
        )
    elif settings.responders:
        check_responders(analysis, trial)
    if analysis.model == "mmrm":
        Mmrm.check_assumptions((), True, _apart_by(settings.assumptions, imputation), _SENSITIVITY)
    key_of_assumptions = (*_SENSITIVITY, "assumptions")
    check_assumptions(settings.assumptions, trial, imputation, key_of_assumptions)
    if (
        settings.assumptions
        and isinstance(trial, TrialPlan)
        and imputation.engine not in ("ante_dependence", "mcmc_monotone")
    ):
        raise PlanError(NEEDS_ENGINE, key_of_assumptions)


def require_no_shift(settings: SensitivityPlan, label: str) -> None:
    if settings.deltas or settings.multipliers or settings.assumptions:
        raise PlanError(
            f"{label} uses no imputed value, so no delta or assumption can change it. Name one that does.",
            (*_SENSITIVITY, "analysis"),
        )


def _check_multipliers(settings: SensitivityPlan, trial: FollowUpPlan) -> None:
    if settings.deltas or settings.visits:
        raise PlanError(
            "A time or a count is shifted by `multipliers`, of which 1 changes nothing. Use those.",
            (*_SENSITIVITY, "deltas" if settings.deltas else "visits"),
        )
    if settings.responders:
        raise PlanError("This endpoint has no responders. Remove this key.", (*_SENSITIVITY, "responders"))
    if settings.reasons is not None and not settings.multipliers:
        raise PlanError("This says whom `multipliers` apply to. Add those.", (*_SENSITIVITY, "reasons"))
    if settings.reasons and trial.reason is None:
        raise PlanError(
            "This lists values of a column. Name it with trial.reason.", (*_SENSITIVITY, "reasons")
        )
