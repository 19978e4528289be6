"""results.json's `follow_up`: who dropped out, and how much was imputed."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from imputeflow.analysis.further import ArmCurve, medians_table
from imputeflow.results import JsonObject, Number, Result
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.trial.estimand_table import estimand_table
from imputeflow.trial.sensitivity_result import strategy_name

if TYPE_CHECKING:
    from imputeflow.imputation.sets import ImputedSets
    from imputeflow.trial.follow_up.table import FollowUp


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


class FollowUpSummary(JsonObject, Result):
    """`curves` are pooled over the sets, for all subjects."""

    heading = "Follow-up"

    endpoint: str
    outcome: str
    is_count: bool
    reference: str
    estimand: dict[str, str | dict[str, str]] | None
    arms: dict[str, ArmFollowUp]
    leavers: list[Leavers]
    curves: dict[str, ArmCurve] | None
    # The subjects who are in the files, but not in the population.
    left_out: int = 0

    @property
    def subjects(self) -> int:
        return sum(arm.subjects for arm in self.arms.values())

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

    def imputed_under(self, own: Mapping[str, int] | None = None) -> list[str]:
        """Of an analysis's `own` subjects, or else of all."""
        assumed = self.assumed if own is None else own
        counts = Counter({self.assumption_name(name): n for name, n in assumed.items() if name != "observed"})
        if len(counts) < 2:
            return [f"after dropout, {name}" for name in counts] or ["none was imputed"]
        return [f"{name} ({count:,} dropout{'s' * (count > 1)})" for name, count in counts.most_common()]

    def assumption_name(self, assumption: str) -> str:
        return strategy_name(assumption, not self.is_count).lower()

    def to_tables(self) -> Iterator[ResultTable]:
        if self.estimand:
            yield estimand_table(self.estimand)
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
        notes = [f"A further {self.left_out:,} of the files' subjects are not in the population."]
        yield ResultTable("Follow-up", columns, notes if self.left_out else [])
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


def summarise_follow_up(
    sets: "ImputedSets", table: "FollowUp", curves: dict[str, ArmCurve] | None
) -> FollowUpSummary:
    from imputeflow.trial.follow_up.table import outcome_of

    plan, early = table.plan, np.flatnonzero(table.left_early)
    assumed = np.full(len(table.time), "", dtype=object)
    assumed[table.dropout] = table.assumptions(sets.model["options"]["after_dropout"]) if len(sets) else ""
    planned = np.bincount(table.arm, np.fmax(table.end, table.time))
    gaps, gained = np.where(assumed == "", 0, table.end - table.time), np.zeros(len(table.time))
    for draw in sets.draws if len(table.dropout) else ():
        gained[table.dropout] += (outcome_of(draw.fills[plan.outcome], plan) - table.y[table.dropout]) / len(
            sets
        )
    groups: dict[tuple[int, str, str], list[int]] = {}
    for row, reason in zip(early.tolist(), table.said(early), strict=True):
        groups.setdefault((int(table.arm[row]), reason, assumed[row]), []).append(row)
    frame = table.dataset.frame
    named = next((name for name in ("PARAM", "PARAMCD") if name in frame), None)
    parameters = list(frame[named].dropna().unique()) if named else []
    own = f"{plan.outcome} over {plan.time}" if table.is_count else f"time to event ({plan.time})"
    is_dropout = np.isin(np.arange(len(table.time)), table.dropout)
    return FollowUpSummary(
        endpoint=f"{parameters[0]} ({plan.outcome if table.is_count else plan.time})"
        if len(parameters) == 1
        else own,
        outcome=plan.outcome if table.is_count else plan.time,
        is_count=table.is_count,
        reference=table.arms[0],
        estimand=plan.estimand and plan.estimand.model_dump(exclude_none=True),
        arms={
            name: ArmFollowUp(
                subjects=members.sum(),
                events=table.y[members].sum(),
                dropouts=is_dropout[members].sum(),
                left_censored=(table.left_early & ~is_dropout)[members].sum(),
                imputed_time_share=gaps[members].sum() / planned[at],
                imputed_events=gained[members].sum(),
            )
            for at, name in enumerate(table.arms)
            for members in [table.arm == at]
        },
        leavers=[
            Leavers(
                arm=table.arms[arm],
                reason=reason or None,
                assumption=assumption or None,
                subjects=len(rows),
                imputed_time_share=gaps[rows].sum() / planned[arm],
            )
            for (arm, reason, assumption), rows in sorted(groups.items())
        ],
        curves=curves,
        left_out=len(table.dataset.left_out),
    )
