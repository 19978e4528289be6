"""What is wrong with a plan for an outcome at visits, whatever the table holds."""

from collections.abc import Collection

from imputeflow.analysis.model import MODELS
from imputeflow.errors import PlanError
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import BY_THE_TABLE, ImputationPlan
from imputeflow.section import Key
from imputeflow.trial.filling import DRAWN_APART
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.visits.assumptions import NEEDS_ENGINE, check_assumption
from imputeflow.trial.visits.engines.multilevel import no_such_strategy
from imputeflow.trial.visits.exhaustive import check_responders
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.models.mmrm import Mmrm
from imputeflow.trial.visits.models.model import NO_SHIFT_OF_LEVELS, TrialModel
from imputeflow.trial.visits.table.questions import ask_by_name

_SENSITIVITY = ("sensitivity",)
_WITH_ASSUMPTIONS = ("ante_dependence", "mcmc_monotone", "latent_normal", BY_THE_TABLE)


def check_strategies(trial: TrialPlan, imputation: ImputationPlan) -> None:
    ask_by_name(trial)
    trial.require_events()
    rules = (trial.on_event or {}).values()
    if not trial.is_change and any(rule.value in ("baseline", "own_worst") for rule in rules):
        trial.require_baseline("A composite value")
    if imputation.engine == "multilevel" and (trial.logged_columns or any(rule.overrides for rule in rules)):
        raise no_such_strategy()


def check_analysis(analysis: AnalysisPlan, trial: TrialPlan, imputation: ImputationPlan, key: Key) -> None:
    """What a model needs of the imputation."""
    model = MODELS.load(analysis.model, (*key, "model"))
    if not issubclass(model, TrialModel):
        return
    is_exact = imputation.engine == "ante_dependence" and imputation.options.get("method") != "sequential"
    if analysis.options.get("conditional_mean") and not is_exact:
        raise PlanError(NEEDS_ENGINE, (*key, "conditional_mean"))
    if analysis.options.get("under_null") and imputation.engine == "latent_normal":
        raise PlanError(NO_SHIFT_OF_LEVELS, (*key, "under_null"))
    if issubclass(model, Mmrm):
        named = {
            imputation.options.get("after_dropout"),
            *(rule.assume for rule in (trial.on_event or {}).values()),
        }
        is_imputed = analysis.options.get("imputed") is not False
        model.check_assumptions(
            set(filter(None, named)) - {"mar"}, is_imputed, _apart_by(named, imputation), key
        )
    if analysis.tests and model.pools_itself:
        raise PlanError(
            "Each pair of arms is tested on its own, so there is no joint test. Remove it.", (*key, "tests")
        )


def check_deltas(
    settings: SensitivityPlan, analysis: AnalysisPlan, trial: TrialPlan, imputation: ImputationPlan
) -> None:
    if settings.multipliers or settings.reasons:
        raise PlanError(
            "An outcome at visits is shifted by `deltas`. Use those.", (*_SENSITIVITY, "multipliers")
        )
    if settings.responders:
        check_responders(analysis, trial)
    if analysis.model == "mmrm":
        Mmrm.check_assumptions((), True, _apart_by(settings.assumptions, imputation), _SENSITIVITY)
    key = (*_SENSITIVITY, "assumptions")
    for name in settings.assumptions:
        check_assumption(name, trial, imputation, key)
    if settings.assumptions and imputation.engine not in _WITH_ASSUMPTIONS:
        raise PlanError(NEEDS_ENGINE, key)


def _apart_by(assumptions: Collection[str | None], imputation: ImputationPlan) -> str | None:
    """The first that imputes each visit separately."""
    is_shift = (imputation.options.get("retrieved") or {}).get("model", "regression") != "regression"
    apart = (name for name in DRAWN_APART if not (is_shift and name == "retrieved_dropout"))
    return next((name for name in apart if name in assumptions), None)
