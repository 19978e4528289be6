"""The report's section on a trial: who was seen when, and how those who left were doing."""

from textwrap import fill

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from imputeflow.blocks import PageSection, Plot, Rank
from imputeflow.context import Context
from imputeflow.figures import ARM_COLOURS, INK, WIDTH, figure, short, svg
from imputeflow.trial.visits.summary import TrialSummary

_MOST_PANELS = 3


def trial_section(trial: TrialSummary, context: Context) -> PageSection:
    outside = trial.fills_outside_observed_range and (
        f"{trial.fills_outside_observed_range:.1%} of the imputed values lie outside the range of the observed "
        "outcomes. Moving them into that range would shift their mean."
    )
    unused = [
        name for name, each in context.results.analyses.root.items() if not each.imputed and context.results.m
    ]
    aside = f"No imputed outcome enters the estimates of: {', '.join(unused)}." if unused else None
    return PageSection(
        "trial",
        "The trial",
        [
            *trial.to_tables(),
            aside,
            dropout_plot(trial),
            profile_plot(trial, context.results.m > 0),
            outside or None,
        ],
        Rank.SUBJECTS,
    )


def _visit_axis(axes: Axes, trial: TrialSummary) -> None:
    visits = trial.visits
    step = -(-len(visits) // 8)
    axes.set_xticks(range(0, len(visits), step), [short(visit, 12) for visit in visits[::step]])
    axes.set_xlabel(short(f"Visit ({trial.time_unit})", 40) if trial.time_unit else "Visit")
    axes.grid(axis="y")


def dropout_plot(trial: TrialSummary) -> Plot:
    with figure(WIDTH, 2.4) as drawn:
        axes = drawn.add_subplot()
        for at, arm in enumerate(trial.arms.values()):
            shares = 100 * np.array(arm.dropped_out) / arm.subjects
            axes.plot(
                shares,
                marker="os^Dv"[at % 5],
                ms=4,
                color=ARM_COLOURS[at % len(ARM_COLOURS)],
            )
        _visit_axis(axes, trial)
        axes.set_ylabel("Never seen again (%)")
        axes.set_ylim(bottom=0)
        # Matplotlib leaves out a label that starts with an underscore.
        labels = [f" {fill(short(name, 90), 30, subsequent_indent=' ')}" for name in trial.arms]
        drawn.legend(axes.lines, labels, loc="outside right upper")
        image = svg(drawn, "Dropout by arm and visit")
    caption = "The share of each arm with no outcome from a visit on, whether or not they stopped treatment."
    if "set_aside" in trial.cells:
        caption += " Outcomes that were set aside count as not seen."
    return Plot(image, caption)


def profile_plot(trial: TrialSummary, is_imputed: bool = True) -> Plot:
    visits, arms = trial.visits, trial.arms
    columns = min(len(arms), _MOST_PANELS)
    rows = -(-len(arms) // columns)
    with figure(WIDTH, 3.7 * rows) as drawn:
        panels = drawn.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for axes, (name, arm) in zip(panels, arms.items(), strict=False):
            for profile in reversed(arm.profiles):
                last = profile.last_visit
                end = -1 if last is None else visits.index(last)
                stayed = end == len(visits) - 1
                colour = (
                    INK if stayed else colormaps["plasma"](0.15 + 0.65 * (end + 1) / max(len(visits) - 1, 1))
                )
                label = (
                    "Seen at the last visit"
                    if stayed
                    else "Never seen"
                    if last is None
                    else f"Last seen at {short(last, 14)}"
                )
                seen, filled = (
                    np.array(each, dtype=float) for each in (profile.observed_means, profile.completed_means)
                )
                axes.plot(seen, color=colour, marker="o", ms=3.5, label=f"{label} ({profile.subjects})")
                after = np.where(
                    np.arange(len(visits)) >= end, np.where(np.isnan(seen), filled, seen), np.nan
                )
                axes.plot(after, color=colour, linestyle=(0, (2, 2)), lw=1.1)
            axes.set_title(fill(short(name, 70), 36), fontweight="bold")
            _visit_axis(axes, trial)
            if len(arm.profiles) <= 8:
                axes.legend(
                    fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=1 + (columns < 3)
                )
        for axes in panels[len(arms) :]:
            axes.set_visible(False)
        panels[0].set_ylabel(f"Mean {short(trial.outcome)}")
        image = svg(drawn, "Mean profiles by time of dropout")
    caption = "Subjects grouped by their last visit, with their number. Solid: observed means."
    if is_imputed:
        caption += f" Dashed: {'imputed or assigned' if 'assigned' in trial.cells else 'imputed'} means."
    return Plot(image, caption)
