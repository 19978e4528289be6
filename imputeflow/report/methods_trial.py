"""The methods paragraphs' sentences that only a trial has. Each count comes from what was done."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from imputeflow.plan.follow_up import Trial
from imputeflow.plan.schema import Plan
from imputeflow.plan.trial import OnEvent, TrialPlan
from imputeflow.study.results import Results
from imputeflow.study.steps import results_by_step
from imputeflow.trial.continuous.summary import SEVERAL_EVENTS, IntercurrentCount, TrialSummary
from imputeflow.trial.sensitivity_result import Sensitivity, strategy_name

_VALUES = {
    "baseline": "taken to be the subject's baseline",
    "own_worst": "taken to be the subject's own worst value",
    "trial_worst": "taken to be the trial's worst at that visit",
    "failure": "counted as a failure",
}
_SAME_AS_MAR = ("jump_to_reference", "copy_reference", "copy_increments", "washout")


def listed(names: Sequence[object]) -> str:
    *first, last = map(str, names)
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def included(sizes: Mapping[str, int], left_out: int, plan: Trial | None) -> Iterator[str]:
    who = f", those for whom {plan.subjects.where}" if plan and plan.subjects and plan.subjects.where else ""
    arms = listed([f"{size:,} to {name}" for name, size in sizes.items()])
    yield f"The analysis included {sum(sizes.values()):,} subjects{who}: {arms.replace(' to ', ' assigned to ', 1)}."
    if left_out:
        yield f"The files held {counted(left_out, 'further subject')}, outside that population."


def population(trial: TrialSummary, plan: Plan) -> Iterator[str]:
    yield from included({name: arm.subjects for name, arm in trial.arms.items()}, trial.left_out, plan.trial)
    rows = f", from the records in which {plan.data.where}" if plan.data.where else ""
    visits = f"visit{'s' * (len(trial.visits) > 1)} {listed(trial.visits)}"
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
        later = f"from then on, the outcome was {_VALUES.get(str(row.value)) or f'set to {row.value:g}'}"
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
        yield f"The imputation model's covariates were {listed([*free, *constant])}."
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


def sensitivity(results: Results, plan: Plan) -> Iterator[str]:
    found = results_by_step(results).get("sensitivity")
    if not isinstance(found, Sensitivity) or plan.sensitivity is None:
        return
    yield f"Sensitivity analyses repeated the analysis '{found.analysis}' for {listed(found.terms)}."
    if names := list(
        dict.fromkeys(found.assumption_name(row.assumption).lower() for row in found.assumptions)
    ):
        each = "each of " * (len(names) > 1)
        after = "dropout" if plan.follow_up else "dropout or an event"
        yield f"The outcomes after {after} were imputed under {each}{listed(names)}."
    if found.grid:
        ranges = [
            f"{_range(sorted({row.shifts[arm] for row in found.grid}))} in {arm}"
            for arm in found.grid[0].shifts
        ]
        scale = "the logarithm of " * bool(plan.by_visit and plan.by_visit.scale == "log")
        if plan.follow_up:
            powers = [
                f"'{reason}'" + f" (to the power {w:g})" * (w != 1)
                for reason, w in (plan.sensitivity.reasons or {}).items()
            ]
            whose = f", for the dropouts with the reason {listed(powers)} alone" if powers else ""
            scaled = "rate" if plan.follow_up.count else "hazard"
            yield f"The {scaled} after dropout was multiplied{whose}: {'; '.join(ranges)}."
        else:
            yield f"A delta was added to {scale}each outcome imputed after dropout or an event: {'; '.join(ranges)}."
        if weights := [f"{weight:g} at visit {visit}" for visit, weight in plan.sensitivity.visits.items()]:
            yield f"It was multiplied by {listed(weights)}, and by 0 at any other visit."
        level = (
            f"the one-sided p against the margin equals {found.alpha / 2:g}"
            if found.follows_margin
            else f"p equals {found.alpha:g}"
        )
        none = "" if found.tipping_points else "; the grid held none"
        yield f"A tipping point is the {found.shift_name} at which {level}{none}."
    if found.responders:
        yield "The test was repeated for every possible number of responders among each arm's missing outcomes."


def _range(values: Sequence[float]) -> str:
    text = (
        f"{values[0]:g}" if len(values) == 1 else f"{len(values)} values from {values[0]:g} to {values[-1]:g}"
    )
    return text.replace("-", "−")
