"""The summary of an outcome at visits, from its account and its sets."""

from collections import Counter

import numpy as np

from imputeflow.imputation.coding import encode
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.data import label
from imputeflow.trial.filling import Filling
from imputeflow.trial.visits.engines.assumed import after_dropout_of, assumptions_used
from imputeflow.trial.visits.summary import Arm, IntercurrentCount, Profile, TrialSummary
from imputeflow.trial.visits.table.account import Account

_SETS_READ = 100


def summarise_trial(sets: ImputedSets, table: Account) -> TrialSummary:
    """A categorical outcome is scored by its level's position, so a binary one's mean is a proportion."""
    layout, dataset, plan = table.layout, table.dataset, table.layout.plan
    values = {
        name: encode(dataset.frame[name], dataset.columns[name]).copy() for name in plan.outcome_columns
    }
    observed = layout.by_visit(values)
    outside, count = 0, min(len(sets), _SETS_READ)
    completed = np.zeros_like(observed) if count else observed
    for at in range(count):
        fills = sets.draws[at].fills
        for name in values.keys() & sets.cells.keys():
            values[name][sets.cells[name]] = fills[name]
        y = layout.by_visit(values)
        completed += y / count
        outside += int((((y < np.nanmin(observed)) | (y > np.nanmax(observed))) & table.imputed).sum())
    outcome = plan.outcome if isinstance(plan.outcome, str) else "outcome"
    is_scored, gaps = dataset.columns[layout.columns[-1]].is_categorical, int(table.imputed.sum())
    default, filling = after_dropout_of(sets), Filling.of(sets)
    assumed = assumptions_used(table, sets, by_name=True)[:, -1]
    return TrialSummary(
        outcome=f"level number of {outcome}" if is_scored else outcome,
        subjects=len(layout.subjects),
        left_out=len(dataset.left_out),
        visits=layout.visits,
        reference=layout.arms[0],
        estimand=plan.estimand and plan.estimand.model_dump(exclude_none=True),
        arms={name: _arm(table, members, observed, completed) for name, members in layout.members.items()},
        intercurrent_events=_intercurrent_events(table, default, filling.if_hypothetical),
        cells=_cells(table, filling, is_imputed=len(sets) > 0),
        retrieved=filling.retrieved,
        fills_outside_observed_range=outside / count / gaps if gaps and count else None,
        endpoint=_endpoint(table),
        time_unit=plan.time_unit or _unit_of_visits(table),
        planned_outcomes=table.measured[:, layout.first_visit :].size,
        missing_outcomes=(~table.measured[:, layout.first_visit :]).sum(),
        assumed_at_last_visit=dict(Counter(assumed[table.imputed[:, -1]]).most_common()) if count else {},
    )


def _endpoint(table: Account) -> str:
    """Such as "ADAS-Cog, change from baseline (CHG)". ADaM's PARAM says more than its columns' labels."""
    dataset, plan = table.dataset, table.layout.plan
    if len(names := plan.outcome_columns) > 1:
        return f"{names[0]} to {names[-1]}"
    parameters = dataset.frame["PARAM"].dropna().unique() if "PARAM" in dataset.frame else []
    if len(parameters) != 1:
        return f"{words} ({names[0]})" if (words := dataset.columns[names[0]].label) else names[0]
    kind = plan.measure
    change = "" if kind == "value" else f", {kind.replace('_', ' ')} from baseline"
    return f"{parameters[0]}{change} ({names[0]})"


def _unit_of_visits(table: Account) -> str | None:
    """Such as "week", where ADaM's AVISIT calls each visit after baseline "Week" and its number."""
    frame, layout = table.dataset.frame, table.layout
    if "AVISIT" not in frame or not layout.plan.visit:
        return None
    pairs = frame[[layout.plan.visit, "AVISIT"]].dropna().drop_duplicates().to_numpy()
    later = layout.visits[layout.first_visit :]
    names = [(label(visit), str(name).lower()) for visit, name in pairs if label(visit) in later]
    units = (unit for unit in ("hour", "day", "week", "month", "year") if names)
    return next((unit for unit in units if all(name == f"{unit} {visit}" for visit, name in names)), None)


def _arm(table: Account, members: np.ndarray, observed: np.ndarray, completed: np.ndarray) -> Arm:
    seen, dropout, visits = table.observed[members], table.dropout[members], table.layout.visits
    left = np.arange(len(visits)) >= dropout[:, None]
    return Arm(
        subjects=members.sum(),
        observed=seen.sum(axis=0).tolist(),
        dropped_out=left.sum(axis=0).tolist(),
        missed_last_visit=(~table.measured[members, -1]).sum(),
        with_event=(table.intercurrent.visit[members] < len(visits)).sum(),
        intermittent=(~seen & ~left).sum(axis=0).tolist(),
        profiles=[
            Profile(
                last_visit=visits[end - 1] if end else None,
                subjects=group.sum(),
                observed_means=[_mean(column) for column in observed[group].T],
                completed_means=[_mean(column) for column in completed[group].T],
            )
            for end in np.unique(dropout)
            for group in [members & (table.dropout == end)]
        ],
    )


def _mean(values: np.ndarray) -> float | None:
    return None if np.isnan(values).all() else np.nanmean(values)


def _cells(table: Account, filling: Filling, is_imputed: bool) -> dict[str, dict[str, list[int]]]:
    layout, events = table.layout, table.intercurrent
    after = np.arange(len(layout.visits)) >= events.visit[:, None]

    def counted(**kinds: np.ndarray) -> dict[str, dict[str, list[int]]]:
        return {
            kind: {arm: cells[layout.arm == at].sum(axis=0).tolist() for at, arm in enumerate(layout.arms)}
            for kind, cells in kinds.items()
            if cells.any()
        }

    return (
        counted(
            observed=table.observed & ~after,
            observed_after_event=table.observed & after,
            set_aside=after & table.blanked,
        )
        | (filling.counts or counted(**{"mar" if is_imputed else "missing": table.imputed}))
        | counted(assigned=events.assigned, failure=events.failed, not_analysed=events.off_treatment)
    )


def _intercurrent_events(table: Account, default: str, if_hypothetical: str) -> list[IntercurrentCount]:
    layout, rules = table.layout, table.layout.plan.on_event or {}
    subjects = {
        (
            each.subject,
            each.kind,
            "" if each.overrides else each.assumption(default, if_hypothetical),
            each.use_data,
        )
        for each in table.intercurrent.occurrences
    }
    counts = Counter((int(layout.arm[each[0]]), *each[1:]) for each in subjects)
    return [
        IntercurrentCount(
            arm=layout.arms[arm],
            event=kind or None,
            strategy=assumption or None,
            use_data=used,
            subjects=n,
            **({"handling": rules[kind].strategy, "value": rules[kind].value} if kind in rules else {}),
        )
        for (arm, kind, assumption, used), n in sorted(counts.items())
    ]
