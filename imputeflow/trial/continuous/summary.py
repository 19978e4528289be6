"""results.json's `trial`: who was seen when, and how those who left were doing."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from imputeflow.data.trial.account import Account
from imputeflow.imputation.coding import encode
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.trial.assumed import after_dropout_of, assumptions_used
from imputeflow.imputation.trial.filling import Filling, Retrieval
from imputeflow.results import JsonObject, Number, Result
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.trial.analysed import NOT_IMPUTED
from imputeflow.trial.estimand_table import estimand_table
from imputeflow.trial.sensitivity_result import strategy_name

_SETS_READ = 100
_KINDS = {
    "observed": "Observed",
    "observed_after_event": "Observed after an event",
    "set_aside": "Set aside",
    "missing": "Missing, not imputed",
    "assigned": "Assigned a value",
    "failure": "Counted as a failure",
    "not_analysed": "Off treatment, not analysed",
}
SEVERAL_EVENTS = (
    "A subject may have several events. Data are set aside from the first that asks for it, the first assumption other "
    "than missing at random holds from its visit, and a composite or while-on-treatment event overrides both."
)


class Profile(JsonObject):
    last_visit: str | None
    subjects: int
    observed_means: list[Number]
    completed_means: list[Number]


class Arm(JsonObject):
    """Each list of counts has one for each visit."""

    subjects: int
    observed: list[int]
    dropped_out: list[int]
    intermittent: list[int]
    profiles: list[Profile]
    # Those with no outcome at the last visit, before any was set aside; and those with an intercurrent event.
    missed_last_visit: int | None = None
    with_event: int | None = None


class IntercurrentCount(JsonObject):
    """`strategy` is the event's assumption, as in the events' table. `on_event` adds ICH E9(R1)'s `handling`."""

    arm: str
    event: str | None
    strategy: str | None
    use_data: bool
    subjects: int
    handling: str | None = None
    value: float | str | None = None

    @property
    def later_outcomes(self) -> str:
        if self.strategy:
            return strategy_name(self.strategy)
        return "Not analysed" if self.value is None else f"Assigned: {str(self.value).replace('_', ' ')}"


class TrialSummary(JsonObject, Result):
    outcome: str
    subjects: int
    visits: list[str]
    reference: str
    estimand: dict[str, str | dict[str, str]] | None
    arms: dict[str, Arm]
    intercurrent_events: list[IntercurrentCount]
    fills_outside_observed_range: Number
    # By kind and arm, the outcomes at each visit. Those that are `set_aside` count under another kind too.
    cells: dict[str, dict[str, list[int]]] = {}
    retrieved: list[Retrieval] = []
    # The outcome in the words of the table's labels.
    endpoint: str | None = None
    # After baseline. An outcome that was set aside is not missing.
    planned_outcomes: int | None = None
    missing_outcomes: int | None = None
    # Of the subjects whose last visit was imputed, how many followed each assumption, after any fallback.
    assumed_at_last_visit: dict[str, int] = {}
    # The subjects who are in the files, but not in the population.
    left_out: int = 0

    def total(self, kind: str) -> int:
        return sum(map(sum, self.cells.get(kind, {}).values()))

    @property
    def missed_last_visit(self) -> int:
        return sum(arm.missed_last_visit or 0 for arm in self.arms.values())

    def _totals(self, own: Mapping[str, int] | None) -> Mapping[str, int]:
        """An analysis's `own` outcomes of each kind, or else the whole trial's."""
        return {kind: self.total(kind) for kind in self.cells} if own is None else own

    def imputed_under(self, own: Mapping[str, int] | None = None) -> list[str]:
        """The assumptions in words, with their counts where there are several."""
        totals = self._totals(own)
        assumptions = sorted(set(totals) - {*_KINDS, *NOT_IMPUTED}, key=lambda kind: (kind == "mar", kind))
        counts = {strategy_name(kind).lower(): totals[kind] for kind in assumptions}
        if len(counts) < 2:
            return list(counts) or ["none was imputed" if totals else "as the methods state"]
        return [f"{name} ({count:,} outcome{'s' * (count > 1)})" for name, count in counts.items()]

    def overridden(self, own: Mapping[str, int] | None = None) -> list[str]:
        totals, kinds = self._totals(own), ("assigned", "failure", "not_analysed")
        return [f"{_KINDS[kind].lower()} ({totals[kind]:,})" for kind in kinds if kind in totals]

    def to_tables(self) -> Iterator[ResultTable]:
        if self.estimand:
            yield estimand_table(self.estimand)
        arms = self.arms.values()
        missed = [
            arm.dropped_out[-1] if arm.missed_last_visit is None else arm.missed_last_visit for arm in arms
        ]
        left, stopped = (
            [(count, count / arm.subjects) for count, arm in zip(counts, arms, strict=True)]
            for counts in (missed, [arm.with_event or 0 for arm in arms])
        )
        columns = [
            ResultColumn("Arm", [name + " (reference)" * (name == self.reference) for name in self.arms]),
            ResultColumn("Subjects", [arm.subjects for arm in arms], "{number}"),
            *(
                ResultColumn(visit, [arm.observed[at] for arm in arms], "{number}")
                for at, visit in enumerate(self.visits)
            ),
            ResultColumn("Missed the last visit", left, "{number} ({whole_percent})", "key"),
            *[ResultColumn("Had an intercurrent event", stopped, "{number} ({whole_percent})")]
            * bool(self.intercurrent_events),
            ResultColumn("Intermittent missing values", [sum(arm.intermittent) for arm in arms], "{number}"),
        ]
        notes = [
            "An outcome that was set aside is not counted at its visit, and does not count as a missed visit."
        ] * ("set_aside" in self.cells)
        if self.left_out:
            notes.append(f"A further {self.left_out:,} of the files' subjects are not in the population.")
        yield ResultTable("Subjects observed at each visit", columns, notes, in_terminal=False)
        if rows := self.intercurrent_events:
            columns = [
                ResultColumn("Arm", [row.arm for row in rows]),
                ResultColumn("Event", [row.event for row in rows]),
                *[ResultColumn("Strategy", [row.handling and strategy_name(row.handling) for row in rows])]
                * any(row.handling for row in rows),
                ResultColumn("Missing outcomes", [row.later_outcomes for row in rows]),
                ResultColumn("Later data", ["Used" if row.use_data else "Set aside" for row in rows]),
                ResultColumn("Subjects", [row.subjects for row in rows], "{number}"),
            ]
            notes = [SEVERAL_EVENTS] * any(row.handling for row in rows)
            yield ResultTable("Intercurrent events", columns, notes, in_terminal=False)
        yield from self._cell_tables()

    def _cell_tables(self) -> Iterator[ResultTable]:
        if set(self.cells) - {"observed", "mar"}:
            lines = [(arm, kind) for arm in self.arms for kind in self.cells if any(self.cells[kind][arm])]
            columns = [
                ResultColumn("Arm", [arm for arm, _ in lines]),
                ResultColumn(
                    "Outcome",
                    [_KINDS.get(kind) or f"Imputed: {strategy_name(kind).lower()}" for _, kind in lines],
                ),
                *(
                    ResultColumn(visit, [self.cells[kind][arm][at] for arm, kind in lines], "{number}")
                    for at, visit in enumerate(self.visits)
                ),
            ]
            notes = ["An outcome that was set aside is counted again where it is replaced."] * (
                "set_aside" in self.cells
            )
            yield ResultTable("Where each outcome came from", columns, notes, in_terminal=False)
        if rows := self.retrieved:
            columns = [
                ResultColumn("Visit", [row.visit for row in rows]),
                ResultColumn("Imputed by", [row.method for row in rows]),
                ResultColumn("Too few donors for", [row.failed or None for row in rows]),
                *(
                    ResultColumn(
                        arm, [(row.donors[arm], row.recipients[arm]) for row in rows], "{number} for {number}"
                    )
                    for arm in self.arms
                ),
            ]
            yield ResultTable("Retrieved dropouts", columns, ["Each arm's donors, for its recipients."])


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
        arms={
            name: _arm(table, layout.arm == at, observed, completed) for at, name in enumerate(layout.arms)
        },
        intercurrent_events=_intercurrent_events(table, default, filling.if_hypothetical),
        cells=_cells(table, filling, is_imputed=len(sets) > 0),
        retrieved=filling.retrieved,
        fills_outside_observed_range=outside / count / gaps if gaps and count else None,
        endpoint=_endpoint(table),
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
    change = f", {kind.replace('_', ' ')} from baseline" * (kind != "value")
    return f"{parameters[0]}{change} ({names[0]})"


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
