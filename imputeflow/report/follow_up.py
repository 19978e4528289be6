"""The report's section and sentences on a time to an event, or a count."""

from collections.abc import Iterator

import numpy as np
from matplotlib.ticker import MaxNLocator

from imputeflow.plan.follow_up import FollowUpPlan
from imputeflow.report.figures import ARM_COLOURS, WIDTH, figure, short, svg
from imputeflow.report.methods_trial import counted, included, listed
from imputeflow.report.page import PageSection, Plot
from imputeflow.study.steps import Study
from imputeflow.trial.follow_up.summary import FollowUpSummary


def follow_up_section(summary: FollowUpSummary, study: Study) -> PageSection:
    return PageSection(
        "follow-up", "Follow-up", [curves_plot(summary, study.results.m > 0), *summary.to_tables()]
    )


def curves_plot(summary: FollowUpSummary, is_imputed: bool) -> Plot | None:
    if not (curves := summary.curves):
        return None
    last = max(each.times[-1] for each in curves.values())
    ticks = [
        tick for tick in MaxNLocator(9, steps=[1, 2, 3, 5, 10]).tick_values(0, last) if 0 <= tick <= last
    ]
    with figure(WIDTH, 3.6 + 0.22 * len(curves)) as drawn:
        axes, below = drawn.subplots(2, sharex=True, height_ratios=[3, 0.22 * len(curves)])
        for at, curve in enumerate(curves.values()):
            colour, times = ARM_COLOURS[at % len(ARM_COLOURS)], [0, *curve.times]
            survival, low, high = (
                np.array([1, *each], dtype=float) for each in (curve.estimate, curve.ci_low, curve.ci_high)
            )
            axes.step(times, survival, where="post", color=colour, lw=1.4, ls=("-", "--", "-.", ":")[at % 4])
            axes.fill_between(times, low, high, step="post", color=colour, alpha=0.13, lw=0)
            for tick in ticks:
                below.text(tick, at, f"{curve.at_risk_at(tick):,}", ha="center", va="center", color=colour)
        axes.legend(axes.lines, [f" {short(arm, 40)}" for arm in curves], loc="best")
        axes.set(ylim=(0, 1.02), xlim=(-0.03 * last, 1.02 * last), xticks=ticks, ylabel="Share with no event")
        axes.set_xlabel(short(summary.endpoint, 80))
        axes.tick_params(labelbottom=True)
        axes.grid(axis="y")
        below.set_ylim(len(curves) - 0.5, -0.5)
        below.set_yticks(range(len(curves)), [short(arm, 22) for arm in curves])
        below.set_title("At risk, as observed")
        below.tick_params(length=0, labelbottom=False)
        below.spines[:].set_visible(False)
        image = svg(drawn, "Kaplan-Meier curves with the numbers at risk")
    how = "pooled over the imputed sets" if is_imputed else "as observed"
    return Plot(image, f"Kaplan-Meier curves of all subjects, {how}, with pointwise 95% limits.")


def population(summary: FollowUpSummary, plan: FollowUpPlan, where: str | None) -> Iterator[str]:
    yield from included({name: arm.subjects for name, arm in summary.arms.items()}, summary.left_out, plan)
    end = f"{plan.planned_end:g}" if isinstance(plan.planned_end, float) else plan.planned_end
    rows = f", from the records in which {where}" if where else ""
    planned = f", and follow-up was planned up to {end}" if end else ""
    yield f"The endpoint was {summary.endpoint}{rows}{planned}."
    yield f"There were {counted(sum(arm.events for arm in summary.arms.values()), 'observed event')}."
    if not end:
        return
    named = list(map(repr, plan.listed_reasons or ()))
    reasons = f", for the reason{'s' * (len(named) > 1)} {listed(named)}" if named else ""
    by_arm = listed([f"{arm.dropouts:,} in {name}" for name, arm in summary.arms.items()])
    yield (
        f"A dropout left before the planned end{' with no event' * (not summary.is_count)}{reasons}; there were "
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
