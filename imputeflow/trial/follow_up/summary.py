"""results.json's `follow_up`: who dropped out, and how much was imputed."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from imputeflow.analysis.further import ArmCurve, medians_table
from imputeflow.blocks import Exhibit, PageSection, Rank, Topic
from imputeflow.context import Context
from imputeflow.endpoint_summary import Missing
from imputeflow.results import JsonObject, Number
from imputeflow.statistics import Statistic, Statistics
from imputeflow.study.analysis_tables import AnalysisTables
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.trial.follow_up.keys import FollowUpPlan
from imputeflow.trial.sensitivity.result import strategy_name
from imputeflow.trial.summary import ArmsSummary, Catch
from imputeflow.wording import counted


class Leavers(JsonObject):
    """One arm's subjects who left before the planned end for one reason. With no `assumption` they stay as they are."""

    arm: str
    reason: str | None
    assumption: str | None
    subjects: int
    # Of the arm's planned time.
    imputed_time_share: Number


class ArmFollowUp(JsonObject):
    subjects: int
    events: int
    dropouts: int
    left_censored: int
    imputed_time_share: Number
    # The mean over the sets.
    imputed_events: Number


class FollowUpSummary(ArmsSummary):
    """`curves` are pooled over the sets, for all subjects."""

    key = "follow_up"
    task = "Describe the follow-up"
    described_columns = "the baseline columns"

    endpoint: str
    is_count: bool
    arms: dict[str, ArmFollowUp]
    leavers: list[Leavers]
    curves: dict[str, ArmCurve] | None

    @property
    def subjects(self) -> int:
        return sum(arm.subjects for arm in self.arms.values())

    @property
    def arm_sizes(self) -> dict[str, int]:
        return {name: arm.subjects for name, arm in self.arms.items()}

    def caught_by_events(self, context: Context) -> Iterator[Catch]:
        plan = context.plan.endpoint
        assert isinstance(plan, FollowUpPlan)
        counts = Counter(dict.fromkeys(plan.listed_reasons or (), 0))
        for each in self.leavers:
            counts[each.reason or ""] += each.subjects
        for reason, subjects in counts.items():
            what = f"Left early: {reason}" if reason else "Left early"
            yield Catch(what, f"{plan.reason} == {reason!r}" if reason else None, subjects, self.subjects)

    @property
    def dropouts(self) -> int:
        return sum(arm.dropouts for arm in self.arms.values())

    @property
    def assumed(self) -> Counter[str]:
        """The dropouts under each assumption."""
        counts = Counter[str]()
        for each in (each for each in self.leavers if each.assumption):
            counts[str(each.assumption)] += each.subjects
        return counts

    @property
    def missing(self) -> Missing:
        return Missing(self.dropouts, self.subjects, "outcomes")

    @property
    def missing_by_arm(self) -> dict[str, float]:
        return {name: arm.dropouts / arm.subjects for name, arm in self.arms.items() if arm.subjects}

    def facts(self, missing: Missing, rows: int, complete_rows: int) -> dict[str, str]:
        return {"Dropouts": str(missing)}

    def assuming(self, stated: str | None, is_imputed: bool, outcomes: Mapping[str, int] | None) -> list[str]:
        if not is_imputed:
            return [f"{self.assumption_name('mar')}, with no imputation"]
        assumed = self.assumed if outcomes is None else outcomes
        counts = Counter({self.assumption_name(name): n for name, n in assumed.items() if name != "observed"})
        if len(counts) < 2:
            return [f"after dropout, {name}" for name in counts] or ["none was imputed"]
        return [f"{name} ({counted(count, 'dropout')})" for name, count in counts.most_common()]

    def to_sections(self, context: Context) -> list[PageSection]:
        from imputeflow.trial.follow_up.plots import curves_plot

        blocks = [curves_plot(self, context.results.m > 0), *self.to_tables()]
        return [PageSection("follow-up", "Follow-up", blocks, Rank.OUTCOME)]

    def to_methods(self, context: Context) -> dict[Topic, Iterable[str]]:
        from imputeflow.trial.follow_up import text

        plan = context.plan.endpoint
        assert isinstance(plan, FollowUpPlan)
        return {
            Topic.POPULATION: text.population(self, plan, context),
            Topic.ASSUMPTIONS: text.assumptions(self, plan) if context.results.m else (),
        }

    def to_statistics(self, context: Context) -> Iterator[Statistic]:
        from imputeflow.trial.follow_up.disposition import disposition_statistics

        return disposition_statistics(self, context)

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
        from imputeflow.trial.follow_up.disposition import disposition_table
        from imputeflow.trial.follow_up.plots import curves_plot
        from imputeflow.trial.sensitivity.tables import assumption_exhibits

        yield Exhibit(
            "disposition", "Disposition and Follow-up", disposition_table(self, context, statistics)
        )
        if curves := curves_plot(self, context.results.m > 0):
            yield Exhibit("curves", "Kaplan-Meier Curves", curves)
        for name in context.results.analyses.root:
            yield from assumption_exhibits(AnalysisTables(context, name, statistics))

    def assumption_name(self, assumption: str) -> str:
        return strategy_name(assumption, not self.is_count).lower()

    def to_tables(self) -> Iterator[ResultTable]:
        yield from self.estimand_tables()
        arms, rows = self.arms.values(), self.leavers
        columns = [
            ResultColumn("Arm", list(self.arms)),
            ResultColumn("Subjects", [arm.subjects for arm in arms], "{number}"),
            ResultColumn("Events observed", [arm.events for arm in arms], "{number}"),
            ResultColumn("Dropouts", [arm.dropouts for arm in arms], "{number}", "key"),
            ResultColumn("Left early, not imputed", [arm.left_censored for arm in arms], "{number}"),
            ResultColumn("Planned time imputed", [arm.imputed_time_share for arm in arms], "{percent}"),
            ResultColumn("Events imputed, mean", [arm.imputed_events for arm in arms], "{number}"),
        ]
        yield ResultTable("Follow-up", columns, self.left_out_notes)
        if rows:
            columns = [
                ResultColumn("Arm", [row.arm for row in rows]),
                ResultColumn("Reason", [row.reason for row in rows]),
                ResultColumn(
                    "Afterwards",
                    [
                        self.assumption_name(r.assumption).capitalize() if r.assumption else "Not imputed"
                        for r in rows
                    ],
                ),
                ResultColumn("Subjects", [row.subjects for row in rows], "{number}"),
                ResultColumn("Planned time imputed", [row.imputed_time_share for row in rows], "{percent}"),
            ]
            yield ResultTable("Who left before the planned end", columns, in_terminal=False)
        if self.curves:
            yield medians_table(self.curves, 0.95)
