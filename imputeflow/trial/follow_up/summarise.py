"""The summary of a time or a count, from its account and its sets."""

import numpy as np

from imputeflow.analysis.further import ArmCurve
from imputeflow.imputation.sets import ImputedSets
from imputeflow.trial.follow_up.summary import ArmFollowUp, FollowUpSummary, Leavers
from imputeflow.trial.follow_up.table import FollowUp, outcome_of


def summarise_follow_up(
    sets: ImputedSets, table: FollowUp, curves: dict[str, ArmCurve] | None
) -> FollowUpSummary:
    plan, early = table.plan, np.flatnonzero(table.left_early)
    assumed = np.full(len(table.time), "", dtype=object)
    assumed[table.dropout] = table.assumptions(sets.model["options"]["after_dropout"]) if len(sets) else ""
    planned = np.bincount(table.arm, np.fmax(table.end, table.time))
    gaps, gained = np.where(assumed == "", 0, table.end - table.time), np.zeros(len(table.time))
    if len(table.dropout):
        for draw in sets.draws:
            gained[table.dropout] += (
                outcome_of(draw.fills[plan.outcome], plan) - table.y[table.dropout]
            ) / len(sets)
    groups: dict[tuple[int, str, str], list[int]] = {}
    for row, reason in zip(early.tolist(), table.said(early), strict=True):
        groups.setdefault((int(table.arm[row]), reason, assumed[row]), []).append(row)
    frame = table.dataset.frame
    named = next((name for name in ("PARAM", "PARAMCD") if name in frame), None)
    parameters = list(frame[named].dropna().unique()) if named else []
    own = f"{plan.outcome} over {plan.time}" if table.is_count else f"time to event ({plan.time})"
    units = frame["AVALU"].dropna().unique() if plan.time == "AVAL" and "AVALU" in frame else []
    is_dropout = np.isin(np.arange(len(table.time)), table.dropout)
    return FollowUpSummary(
        endpoint=f"{parameters[0]} ({plan.outcome if table.is_count else plan.time})"
        if len(parameters) == 1
        else own,
        outcome=plan.outcome if table.is_count else plan.time,
        is_count=table.is_count,
        time_unit=plan.time_unit or (str(units[0]).lower() if len(units) == 1 else None),
        reference=table.arms[0],
        estimand=plan.estimand and plan.estimand.model_dump(exclude_none=True),
        arms={
            name: ArmFollowUp(
                subjects=members.sum(),
                events=table.y[members].sum(),
                dropouts=is_dropout[members].sum(),
                left_censored=(table.left_early & ~is_dropout)[members].sum(),
                imputed_time_share=gaps[members].sum() / planned[table.arms.index(name)],
                imputed_events=gained[members].sum(),
            )
            for name, members in table.layout.members.items()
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
