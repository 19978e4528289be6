"""Survival and cumulative incidence curves, over their numbers at risk."""

from collections.abc import Mapping

import numpy as np

from imputeflow.analysis.further import ArmCurve, ticks_to
from imputeflow.figures import ARM_COLOURS, WIDTH, Image, figure, short, svg

_DASHES = ("-", "--", "-.", ":")


def curves_image(
    curves: Mapping[str, ArmCurve], time: str, measure: str, at_risk: str, alt: str, is_rising: bool = False
) -> Image:
    """`time`, `measure` and `at_risk` are the headings of the two axes, and of the numbers below them."""
    last = max(each.last_time for each in curves.values()) or 1.0
    ticks, start = ticks_to(max(each.last_time for each in curves.values())), 0.0 if is_rising else 1.0
    with figure(WIDTH, 3.6 + 0.22 * len(curves)) as drawn:
        axes, below = drawn.subplots(2, sharex=True, height_ratios=[3, 0.22 * len(curves)])
        for at, curve in enumerate(curves.values()):
            colour, times = ARM_COLOURS[at % len(ARM_COLOURS)], [0, *curve.times, curve.last_time]
            estimate, low, high = (
                np.pad(np.array([start, *each], dtype=float), (0, 1), "edge")
                for each in (curve.estimate, curve.ci_low, curve.ci_high)
            )
            axes.step(times, estimate, where="post", color=colour, lw=1.4, ls=_DASHES[at % len(_DASHES)])
            axes.fill_between(times, low, high, step="post", color=colour, alpha=0.13, lw=0)
            for tick, count in zip(ticks, curve.at_risk_at(ticks), strict=True):
                below.text(tick, at, f"{count:,}", ha="center", va="center", color=colour)
        axes.legend(axes.lines, [f" {short(name, 40)}" for name in curves], loc="best")
        axes.set(
            ylim=(0, None if is_rising else 1.02),
            xlim=(-0.03 * last, 1.02 * last),
            xticks=ticks,
            ylabel=measure,
        )
        axes.set_xlabel(short(time, 130))
        axes.tick_params(labelbottom=True)
        axes.grid(axis="y")
        below.set_ylim(len(curves) - 0.5, -0.5)
        below.set_yticks(range(len(curves)), [short(name, 22) for name in curves])
        below.set_title(at_risk)
        below.tick_params(length=0, labelbottom=False)
        below.spines[:].set_visible(False)
        return svg(drawn, alt)
