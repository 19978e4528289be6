"""What only the statistician can know of a trial's outcome. Each refusal gives the line to add."""

import re
from typing import TYPE_CHECKING

import numpy as np

from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError, SubjectsError
from imputeflow.trial.visits.keys import TrialPlan

if TYPE_CHECKING:
    from imputeflow.trial.visits.table.account import Account

_NAME_OF_A_CHANGE = re.compile(r"(?i)(?<![a-z])(p?chg|change|cfb|delta)")
_KEY = ("trial", "outcome_is")
_STATE_IT = "Add `outcome_is: change`, `outcome_is: percent_change` or `outcome_is: value`."


def is_named_as_change(outcome: str) -> bool:
    return bool(_NAME_OF_A_CHANGE.search(outcome))


def ask_by_name(plan: TrialPlan) -> None:
    """With a baseline, the answer decides what is assigned, rounded and exported."""
    if plan.outcome_is is None and plan.baseline and is_named_as_change(outcome := plan.outcome_columns[0]):
        raise PlanError(f"'{outcome}' is named as a change from baseline is. {_STATE_IT}", _KEY)


def ask_what_the_outcome_is(account: "Account") -> None:
    plan, outcome = account.plan, account.layout.columns[0]
    ask_by_name(plan)
    if account.dataset.columns[outcome].is_categorical:
        return
    if plan.baseline is None:
        _ask_for_the_baseline(account)
        return
    baseline = account.baseline("")
    if plan.outcome_is == "percent_change" and (baseline == 0).any():
        problem = "A percent change needs a baseline other than 0. Correct it, or leave those subjects out."
        raise SubjectsError(problem, _KEY, account.layout.named(baseline == 0))
    if plan.outcome_is is not None or plan.scale == "log" or np.isnan(baseline).all():
        return
    first, usual = np.nanmean(account.outcomes[:, 0]), np.nanmean(baseline)
    if abs(first) < abs(first - usual) and abs(usual) > np.nanstd(baseline) / 2:
        raise PlanError(
            f"'{outcome}' lies nearer to 0 than to its baseline, as a change would. {_STATE_IT}", _KEY
        )
    if np.nanmin(baseline) >= 0 and (account.outcomes[account.observed] < 0).mean() > 0.1:
        raise PlanError(f"'{outcome}' is often negative, and its baseline never. {_STATE_IT}", _KEY)


def _ask_for_the_baseline(account: "Account") -> None:
    """A change that is empty for want of a baseline would be taken for a missed visit."""
    plan, frame = account.plan, account.dataset.frame
    if (
        plan.outcome_is == "value"
        or plan.outcome not in ("CHG", "PCHG")
        or not {"AVAL", "BASE"} <= set(frame)
    ):
        return
    is_measured = (frame["AVAL"].notna() & frame["BASE"].isna()).to_numpy()[account.layout.rows]
    if kind_of(frame["BASE"]) == "number" and (subjects := is_measured & ~account.measured).any():
        measure = "change" if plan.outcome == "CHG" else "percent_change"
        raise SubjectsError(
            f"Some subjects have an AVAL, and lack {plan.outcome} only because BASE is missing. They are no "
            f"dropouts: list BASE among the covariates, and add `baseline: BASE` and `outcome_is: {measure}`.",
            ("trial", "baseline"),
            account.layout.named(subjects.any(axis=1)),
        )
