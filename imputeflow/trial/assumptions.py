"""The same imputation model, seed and number of sets, under another assumption about dropout."""

from imputeflow.errors import AnalysisError
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.imputer import prepare
from imputeflow.imputation.joint.ante_dependence import AnteDependence, AnteDependenceOptions
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.imputation import ImputationPlan

NEEDS_ENGINE = "This needs a trial imputed by `engine: ante_dependence`, with its default method."


def uses_augmentation(plan: ImputationPlan) -> bool:
    return plan.engine == "ante_dependence" and plan.options.get("method") != "sequential"


def _options(sets: ImputedSets) -> dict[str, object]:
    options = sets.model.get("options", {})
    if (
        sets.trial is None
        or sets.model.get("engine") != "ante_dependence"
        or options["method"] != "augmentation"
    ):
        raise AnalysisError(NEEDS_ENGINE)
    return dict(options)


def rebuild_engine(sets: ImputedSets) -> AnteDependence:
    options = AnteDependenceOptions.model_validate(_options(sets) | {"order": sets.model["order"]})
    return AnteDependence(Problem(sets.dataset, trial=sets.trial), options)


def redraw(sets: ImputedSets, after_dropout: str) -> ImputedSets:
    """The sets share their random numbers with the originals, so they differ by the assumption alone."""
    options = _options(sets)
    if options["after_dropout"] == after_dropout:
        return sets
    keys = {"engine": "ante_dependence", "seed": sets.seed, "after_dropout": after_dropout}
    imputer = prepare(sets.dataset, ImputationPlan.model_validate(options | keys), trial=sets.trial)
    return imputer.sets(imputer.draw(range(len(sets))))
