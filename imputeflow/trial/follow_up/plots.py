"""The Kaplan-Meier curves of a trial's arms."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from imputeflow.blocks import Plot
from imputeflow.figures import ARM_COLOURS, WIDTH, figure, short, svg
from imputeflow.trial.follow_up.summary import FollowUpSummary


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
        unit = summary.time_unit or f"the unit of {summary.outcome}"
        axes.set_xlabel(f"{short(summary.endpoint, 80)}, in {short(unit, 40)}")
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
