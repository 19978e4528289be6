"""The methods' sentences on a time to an event, or a count."""

from collections.abc import Iterator

import numpy as np

from imputeflow.context import Context
from imputeflow.trial.follow_up.keys import FollowUpPlan
from imputeflow.trial.follow_up.summary import FollowUpSummary
from imputeflow.wording import counted, listed, plural


def population(summary: FollowUpSummary, plan: FollowUpPlan, context: Context) -> Iterator[str]:
    yield from summary.included(context)
    where = context.plan.data.where
    end = f"{plan.planned_end:g}" if isinstance(plan.planned_end, float) else plan.planned_end
    rows = f", from the records in which {where}" if where else ""
    planned = f", and follow-up was planned up to {end}" if end else ""
    yield f"The endpoint was {summary.endpoint}{rows}{planned}."
    yield f"There were {counted(sum(arm.events for arm in summary.arms.values()), 'observed event')}."
    if not end:
        return
    named = list(map(repr, plan.listed_reasons or ()))
    reasons = f", for the {plural('reason', len(named))} {listed(named)}" if named else ""
    by_arm = listed([f"{arm.dropouts:,} in {name}" for name, arm in summary.arms.items()])
    yield (
        f"A dropout left before the planned end{'' if summary.is_count else ' with no event'}{reasons}; there were "
        f"{summary.dropouts:,} ({summary.dropouts / summary.subjects:.1%}): {by_arm}."
    )
    if others := sum(arm.left_censored for arm in summary.arms.values()):
        yield f"A further {counted(others, 'subject')} left early for other reasons, and stayed as observed."


def assumptions(summary: FollowUpSummary, plan: FollowUpPlan) -> Iterator[str]:
    if counts := summary.assumed:
        parts = [f"{summary.assumption_name(name)} for {count:,}" for name, count in counts.most_common()]
        yield f"Of the {counted(summary.dropouts, 'dropout')}, the assumption was {listed(parts)}."
    if counts.keys() & {"jump_to_reference", "copy_reference"}:
        plain = summary.assumption_name("mar")
        yield f"In the {summary.reference} arm, a reference-based assumption is the same as {plain}."
    for name, worse, better in (("worst", "treated", "reference"), ("best", "reference", "treated")):
        if f"{name}_case" in counts:
            first, second = (worse, better) if plan.direction.is_bad(np.array(True)) else (better, worse)
            yield f"In the {name} case, a {first} dropout has the event at once, and a {second} dropout never."
