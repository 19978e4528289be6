"""What a trial's assumptions need of the plan, whatever the table holds."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from imputeflow.data.trial.intercurrent import event_rows
from imputeflow.errors import ImputeflowError, PlanError, name_some
from imputeflow.imputation.joint.dropout import REFERENCE_BASED
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.follow_up import FollowUpPlan, Trial
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.section import Key, one_or_many
from imputeflow.plan.trial import TrialPlan

_OF_COUNTS = ("mar", "jump_to_reference", "copy_reference", "event_free")
_OF_TIMES = (*_OF_COUNTS, "event_at_dropout", "worst_case", "best_case")
_NOT_IN_TWO_STEPS = ("jump_to_reference", "copy_increments", "last_mean_carried_forward")
NEEDS_ENGINE = "This needs a trial imputed by `engine: ante_dependence`, with its default method."


def check_imputation(trial: Trial, imputation: ImputationPlan, analyses: Collection[AnalysisPlan]) -> None:
    """Of a trial that is to be imputed."""
    if excluded := [
        name for name in imputation.exclude if name in set(trial.columns) - {trial.subject, trial.visit}
    ]:
        raise PlanError(
            f"The trial uses {name_some(map(repr, excluded))}. Take it out of one list.",
            ("imputation", "exclude"),
        )
    if isinstance(trial, FollowUpPlan):
        trial.require_dropouts()
    else:
        ask_for_assumptions(trial, imputation, analyses)
    for key, assumption in _named_assumptions(trial, imputation):
        check_assumptions([assumption], trial, imputation, key)


def _named_assumptions(trial: Trial, imputation: ImputationPlan) -> Iterator[tuple[Key, str]]:
    if default := imputation.options.get("after_dropout"):
        yield ("imputation", "after_dropout"), default
    if isinstance(trial, FollowUpPlan):
        yield from ((("trial", "dropout"), each) for each in (trial.listed_reasons or {}).values() if each)
    for kind, rule in (trial.on_event or {}).items():
        if rule.assume:
            yield ("trial", "on_event", kind, "assume"), rule.assume


def ask_for_assumptions(
    trial: TrialPlan, imputation: ImputationPlan, analyses: Collection[AnalysisPlan]
) -> None:
    """Under MAR those who stopped are imputed as if they had gone on, which is the hypothetical estimand."""
    options = [each.options for each in analyses]
    if options and all(
        each.get("missing") == "non_responder" and not each.get("impute_if") for each in options
    ):
        return  # That is their assumption.
    for kind, rule in (trial.on_event or {}).items():
        is_stated = rule.assume or "after_dropout" in imputation.options
        if rule.strategy == "treatment_policy" and not is_stated and not _is_stated_in_rows(trial, kind):
            raise PlanError(
                "A treatment policy needs an assumption about the outcomes that are missing after the event. Add "
                "`assume: retrieved_dropout`, `assume: jump_to_reference` or another. `assume: mar` imputes them "
                "like those of the subjects who were observed, most of whom had no such event.",
                ("trial", "on_event", kind),
            )


def _is_stated_in_rows(trial: TrialPlan, kind: str) -> bool:
    with suppress(ImputeflowError):  # A plan may be locked before its file of events exists.
        rows = [
            row for row in event_rows(trial) if row["event"].strip().casefold() == kind.strip().casefold()
        ]
        return bool(rows) and all(row["strategy"] for row in rows)
    return False


def check_assumptions(names: Iterable[str], trial: Trial, imputation: ImputationPlan, key: Key) -> None:
    """Refuse one that the endpoint, the engine or the baseline cannot serve."""
    for name in names:
        if isinstance(trial, FollowUpPlan):
            what, allowed = ("A count", _OF_COUNTS) if trial.count else ("An event time", _OF_TIMES)
            if name not in allowed:
                raise PlanError(f"{what} has no {name}. Choose from: {', '.join(allowed)}.", key)
        elif name in set(_OF_TIMES) - set(_OF_COUNTS) or name == "event_free":
            raise PlanError(f"Only a time or a count has {name}. Remove it.", key)
        elif name != "mar":
            _check_at_visits(name, trial, imputation, key)


def _check_at_visits(name: str, trial: TrialPlan, imputation: ImputationPlan, key: Key) -> None:
    engine, options = imputation.engine, imputation.options
    if engine != "ante_dependence" and (engine != "mcmc_monotone" or name in _NOT_IN_TWO_STEPS):
        raise PlanError(f"{name} needs `engine: ante_dependence`.", key)
    if options.get("method") == "sequential":
        raise PlanError("The sequential method assumes MAR. Remove this key.", ("imputation", "method"))
    if options.get("arms") == "ignored" and name in REFERENCE_BASED:
        raise PlanError("A reference-based strategy needs the arms. Remove this key.", ("imputation", "arms"))
    retrieved = options.get("retrieved") or {}
    predictors = retrieved.get("predictors")
    regresses_on_baseline = retrieved.get("model", "regression") == "regression" and (
        predictors is None or "baseline" in set(one_or_many(predictors)) - set(trial.columns)
    )
    if (
        name == "return_to_baseline"
        or (name == "baseline_plus_noise" and not trial.is_change)
        or (name == "retrieved_dropout" and regresses_on_baseline)
    ):
        trial.require_baseline(name)
