"""The methods' sentences on an outcome at visits. Each count comes from what was done."""

from collections import Counter
from collections.abc import Iterator

from imputeflow.context import Context
from imputeflow.plan.data import label
from imputeflow.study.results import Results
from imputeflow.trial.sensitivity.result import strategy_name
from imputeflow.trial.visits.keys import OnEvent, TrialPlan
from imputeflow.trial.visits.summary import SEVERAL_EVENTS, IntercurrentCount, TrialSummary
from imputeflow.wording import counted, listed, plural

_VALUES = {
    "baseline": "taken to be the subject's baseline",
    "own_worst": "taken to be the subject's own worst value",
    "trial_worst": "taken to be the trial's worst at that visit",
    "failure": "counted as a failure",
}
_SAME_AS_MAR = ("jump_to_reference", "copy_reference", "copy_increments", "washout")


def population(trial: TrialSummary, context: Context) -> Iterator[str]:
    yield from trial.included(context)
    plan = context.plan
    rows = f", from the records in which {plan.data.where}" if plan.data.where else ""
    visits = f"{plural('visit', len(trial.visits))} {listed(trial.visits)}"
    yield f"The outcome was {trial.endpoint or trial.outcome} at {visits}{rows}."
    missing, planned = trial.missing_outcomes, trial.planned_outcomes
    if missing is not None and planned:
        last = trial.missed_last_visit
        yield (
            f"Of the {planned:,} outcomes after baseline, {missing:,} ({missing / planned:.1%}) were missing, and "
            f"{counted(last, 'subject')} ({last / trial.subjects:.1%}) had none at the last visit."
        )
    if set_aside := trial.total("set_aside"):
        yield f"A further {counted(set_aside, 'observed outcome')} came after an intercurrent event and were not used."


def strategies(trial: TrialSummary, plan: TrialPlan, is_imputed: bool) -> Iterator[str]:
    """For the events that some subject had, and the rules that found none."""
    subjects: Counter[tuple[str, str]] = Counter()
    for row in trial.intercurrent_events:
        name = f"The intercurrent event '{row.event}'" if row.event else "An intercurrent event"
        subjects[name, _handling(row, is_imputed)] += row.subjects
    for (name, how), count in subjects.items():
        yield f"{name} affected {counted(count, 'subject')}, {how}."
    for kind, rule in plan.event_rules.items():
        yield f"A subject had the event '{kind}' if {rule.if_}; it took effect after {_last_before(rule)}."
    if (
        len({(row.handling, row.strategy, row.use_data) for row in trial.intercurrent_events if row.handling})
        > 1
    ):
        yield SEVERAL_EVENTS


def _last_before(rule: OnEvent) -> str:
    if rule.day:
        observed = f", or, at an observed visit, where {rule.after} was false" if rule.after else ""
        return f"the last visit that was planned before the day {rule.day}{observed}"
    return (
        f"the last visit at which {rule.after} was known to be false"
        if rule.after
        else "the last observed visit"
    )


def _handling(row: IntercurrentCount, is_imputed: bool) -> str:
    later = "later outcomes were analysed" if row.use_data else "later outcomes were set aside"
    if row.value is not None:
        later = f"from then on, the outcome was {_VALUES.get(str(row.value)) or f'set to {label(row.value)}'}"
    elif row.strategy and is_imputed:
        later += (
            f", and the planned assumption for those to be imputed was {strategy_name(row.strategy).lower()}"
        )
    return (
        f"and was handled by a {row.handling.replace('_', ' ')} strategy: {later}"
        if row.handling
        else f"whose {later}"
    )


def imputation(trial: TrialSummary, plan: TrialPlan, results: Results) -> Iterator[str]:
    model = results.imputation
    used = model.get("assumptions", {}).get("columns") or plan.columns
    others = set(plan.columns) - set(plan.auxiliary)
    free, constant = (
        [n for n in names if n in used] for names in (plan.covariates, plan.constant_covariates)
    )
    # The auxiliary columns, and those of the declared subgroups.
    free += [name for name in used if name not in others]
    if (
        constant
        and model.get("engine") == "ante_dependence"
        and model["options"].get("method") == "augmentation"
    ):
        effects = [f"{listed(free)}, with an effect for each visit"] if free else []
        effects.append(f"{listed(constant)}, with one effect for all visits")
        yield f"The imputation model's covariates were {'; and '.join(effects)}."
    elif free or constant:
        yield f"The imputation model was adjusted for {listed([*free, *constant])}."
    else:
        yield "The imputation model had no covariate."
    incomplete = results.missingness.incomplete if results.missingness else {}
    if gaps := [name for name in (*free, *constant) if name in incomplete]:
        yield f"Missing values of {listed(gaps)} were imputed too."
    if set(followed := trial.assumed_at_last_visit) - {"mar"}:
        parts = [f"{strategy_name(name).lower()} for {count:,}" for name, count in followed.items()]
        yield (
            f"Of the {counted(sum(followed.values()), 'subject')} whose last visit was imputed, the assumption was "
            f"{listed(parts)}."
        )
        if alike := [strategy_name(name).lower() for name in _SAME_AS_MAR if name in followed]:
            yield f"In the {trial.reference} arm, {listed(alike)} is the same as missing at random."
