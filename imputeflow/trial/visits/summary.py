"""results.json's `trial`: who was seen when, and how those who left were doing."""

from collections.abc import Iterable, Iterator, Mapping

from imputeflow.analysis.counts import NOT_IMPUTED
from imputeflow.blocks import Exhibit, PageSection, Topic
from imputeflow.context import Context
from imputeflow.endpoint_summary import Missing
from imputeflow.number_formats import percent
from imputeflow.results import JsonObject, Number, TermDetails
from imputeflow.statistics import Statistic, Statistics
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.trial.filling import Retrieval
from imputeflow.trial.sensitivity.result import strategy_name
from imputeflow.trial.summary import ArmsSummary, Catch
from imputeflow.trial.visits.keys import visits_of
from imputeflow.wording import counted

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


class TrialSummary(ArmsSummary):
    key = "trial"
    task = "Describe the trial"

    subjects: int
    visits: list[str]
    arms: dict[str, Arm]
    intercurrent_events: list[IntercurrentCount]
    fills_outside_observed_range: Number
    # By kind and arm, the outcomes at each visit. Those that are `set_aside` count under another kind too.
    cells: dict[str, dict[str, list[int]]] = {}
    retrieved: list[Retrieval] = []
    # After baseline. An outcome that was set aside is not missing.
    planned_outcomes: int | None = None
    missing_outcomes: int | None = None
    # Of the subjects whose last visit was imputed, how many followed each assumption, after any fallback.
    assumed_at_last_visit: dict[str, int] = {}

    @property
    def arm_sizes(self) -> dict[str, int]:
        return {name: arm.subjects for name, arm in self.arms.items()}

    def caught_by_events(self, context: Context) -> Iterator[Catch]:
        from imputeflow.trial.visits.table.account import account_of

        plan = visits_of(context.plan.endpoint)
        rules, account = plan.on_event or {}, account_of(context.dataset, plan)
        occurrences = account.intercurrent.occurrences
        for kind in dict.fromkeys([*rules, *(each.kind for each in occurrences)]):
            if rule := rules[kind].rule if kind in rules else None:
                subjects = len(account.dataset.found_events[rule])
            else:
                subjects = len({each.subject for each in occurrences if each.kind == kind})
            yield Catch(f"Event: {kind or 'any'}", rule, subjects, self.subjects)

    def total(self, kind: str) -> int:
        return sum(map(sum, self.cells.get(kind, {}).values()))

    @property
    def missed_last_visit(self) -> int:
        return sum(arm.missed_last_visit or 0 for arm in self.arms.values())

    @property
    def missing(self) -> Missing:
        if self.missing_outcomes is not None and self.planned_outcomes:
            return Missing(self.missing_outcomes, self.planned_outcomes, "outcomes")
        planned = self.subjects * len(self.visits)
        return Missing(planned - sum(sum(arm.observed) for arm in self.arms.values()), planned, "outcomes")

    @property
    def missing_by_arm(self) -> dict[str, float]:
        visits, shares = self.missing.total // self.subjects, {}
        for name, arm in self.arms.items():
            set_aside = self.cells.get("set_aside", {}).get(name, []) if self.planned_outcomes else []
            measured = sum(arm.observed[-visits:]) + sum(set_aside[-visits:])
            shares[name] = 1 - measured / (arm.subjects * visits)
        return shares

    def facts(self, missing: Missing, rows: int, complete_rows: int) -> dict[str, str]:
        missed = f"{self.missed_last_visit:,} ({percent(self.missed_last_visit / rows)})"
        return {"Missing outcomes": str(missing), "Missed the last visit": missed}

    def leading_terms(self, terms: Mapping[str, TermDetails]) -> list[str]:
        """Each arm against the reference at the last visit that has a result, or else on average."""
        for visit in (*reversed(self.visits), "average"):
            if found := [
                label for label, term in terms.items() if term.reference and self.visit_of(term) == visit
            ]:
                return found
        return []

    def visit_of(self, term: TermDetails) -> str | None:
        return "average" if term.is_average else term.visit

    def assuming(self, stated: str | None, is_imputed: bool, outcomes: Mapping[str, int] | None) -> list[str]:
        totals = {kind: self.total(kind) for kind in self.cells} if outcomes is None else outcomes
        parts = [stated] if stated else _imputed_under(totals)
        if not stated and totals.get("non_responder"):
            parts.append(f"counted as no response ({totals['non_responder']:,})")
        overridden = (kind for kind in ("assigned", "failure", "not_analysed") if kind in totals)
        return [*parts, *(f"{_KINDS[kind].lower()} ({totals[kind]:,})" for kind in overridden)]

    def footnotes(self, context: Context, is_imputed: bool) -> list[str]:
        from imputeflow.trial.visits.text import strategies

        notes = [" ".join(strategies(self, visits_of(context.plan.endpoint), is_imputed))]
        if is_imputed:
            notes.append(
                " ".join(each.message for each in context.results.events if each.code == "retrieved_fallback")
            )
        return notes

    def to_sections(self, context: Context) -> list[PageSection]:
        from imputeflow.trial.visits.plots import trial_section

        return [trial_section(self, context)]

    def to_methods(self, context: Context) -> dict[Topic, Iterable[str]]:
        from imputeflow.trial.visits import text

        plan, is_imputed = visits_of(context.plan.endpoint), context.results.m > 0
        return {
            Topic.POPULATION: text.population(self, context),
            Topic.STRATEGIES: text.strategies(self, plan, is_imputed),
            Topic.ASSUMPTIONS: text.imputation(self, plan, context.results) if is_imputed else (),
        }

    def to_statistics(self, context: Context) -> Iterator[Statistic]:
        from imputeflow.trial.visits.disposition import disposition_statistics

        return disposition_statistics(self, context)

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
        from imputeflow.trial.visits.tables import exhibits_of

        return exhibits_of(self, context, statistics)

    def to_tables(self) -> Iterator[ResultTable]:
        yield from self.estimand_tables()
        arms = self.arms.values()
        missed = [
            arm.dropped_out[-1] if arm.missed_last_visit is None else arm.missed_last_visit for arm in arms
        ]
        left, stopped = (
            [(count, count / arm.subjects) for count, arm in zip(counts, arms, strict=True)]
            for counts in (missed, [arm.with_event or 0 for arm in arms])
        )
        columns = [
            ResultColumn(
                "Arm", [f"{name} (reference)" if name == self.reference else name for name in self.arms]
            ),
            ResultColumn("Subjects", [arm.subjects for arm in arms], "{number}"),
            *(
                ResultColumn(visit, [arm.observed[at] for arm in arms], "{number}")
                for at, visit in enumerate(self.visits)
            ),
            ResultColumn("Missed the last visit", left, "{number} ({whole_percent})", "key"),
            ResultColumn("Intermittent missing values", [sum(arm.intermittent) for arm in arms], "{number}"),
        ]
        if self.intercurrent_events:
            columns.insert(
                -1, ResultColumn("Had an intercurrent event", stopped, "{number} ({whole_percent})")
            )
        notes = self.left_out_notes
        if "set_aside" in self.cells:
            notes.insert(
                0,
                "An outcome that was set aside is not counted at its visit, and does not count as a missed visit.",
            )
        yield ResultTable("Subjects observed at each visit", columns, notes, in_terminal=False)
        if rows := self.intercurrent_events:
            columns = [
                ResultColumn("Arm", [row.arm for row in rows]),
                ResultColumn("Event", [row.event for row in rows]),
                ResultColumn("Missing outcomes", [row.later_outcomes for row in rows]),
                ResultColumn("Later data", ["Used" if row.use_data else "Set aside" for row in rows]),
                ResultColumn("Subjects", [row.subjects for row in rows], "{number}"),
            ]
            notes = []
            if any(row.handling for row in rows):
                columns.insert(
                    2,
                    ResultColumn("Strategy", [row.handling and strategy_name(row.handling) for row in rows]),
                )
                notes.append(SEVERAL_EVENTS)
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
            notes = []
            if "set_aside" in self.cells:
                notes.append("An outcome that was set aside is counted again where it is replaced.")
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


def _imputed_under(totals: Mapping[str, int]) -> list[str]:
    """The assumptions in words, with their counts where there are several."""
    assumptions = sorted(set(totals) - {*_KINDS, *NOT_IMPUTED}, key=lambda kind: (kind == "mar", kind))
    counts = {strategy_name(kind).lower(): totals[kind] for kind in assumptions}
    if len(counts) < 2:
        return list(counts) or ["none was imputed" if totals else "as the methods state"]
    return [f"{name} ({counted(count, 'outcome')})" for name, count in counts.items()]
