"""What the assumptions about outcomes at visits need of the plan, whatever the table holds."""

from collections.abc import Collection
from contextlib import suppress
from typing import get_args

from imputeflow.errors import ImputeflowError, PlanError
from imputeflow.imputation.joint.dropout import REFERENCE_BASED
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import BY_THE_TABLE, ImputationPlan
from imputeflow.section import Key, one_or_many
from imputeflow.trial.keys import Extreme
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.table.intercurrent import event_rows

_NOT_IN_TWO_STEPS = ("jump_to_reference", "copy_increments", "last_mean_carried_forward")
NEEDS_ENGINE = "This needs a trial imputed by `engine: ante_dependence`, with its default method."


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


def require_latent_assumption(name: str, key: Key) -> None:
    if name not in REFERENCE_BASED:
        raise PlanError(
            f"A binary or ordinal outcome has no {name}. Choose from: mar, {', '.join(REFERENCE_BASED)}.", key
        )


def check_assumption(name: str, trial: TrialPlan, imputation: ImputationPlan, key: Key) -> None:
    """Refuse one that the engine or the baseline cannot serve."""
    if name in get_args(Extreme):
        raise PlanError(f"Only a time or a count has {name}. Remove it.", key)
    if name == "mar":
        return
    engine, options = imputation.engine, imputation.options
    if engine == "latent_normal" or (engine == BY_THE_TABLE and name in REFERENCE_BASED):
        require_latent_assumption(name, key)
        return
    if engine != "ante_dependence" and (engine != "mcmc_monotone" or name in _NOT_IN_TWO_STEPS):
        other = ", or `latent_normal` for a binary or ordinal outcome" if name in REFERENCE_BASED else ""
        raise PlanError(f"{name} needs `engine: ante_dependence`{other}.", key)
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
