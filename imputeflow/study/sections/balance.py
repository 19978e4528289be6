"""The plot of balance before and after propensity weighting."""

from collections.abc import Mapping

from imputeflow.analysis.balance import LARGEST_DIFFERENCE, TermBalance
from imputeflow.blocks import Plot
from imputeflow.figures import FAINT, IMPUTED, MUTED, OBSERVED, WIDTH, figure, short, svg
from imputeflow.study.names import Names

_MOST_TERMS = 40


def balance_plot(balance: Mapping[str, TermBalance], names: Names) -> Plot | None:
    """Love's plot, with the largest differences first."""
    known = [each for each in balance.values() if each.before is not None and each.after is not None]
    if not known:
        return None
    shown = sorted(known, key=lambda each: -max(abs(each.before or 0), abs(each.after or 0)))[:_MOST_TERMS]
    heights = range(len(shown))
    with figure(WIDTH, 1 + 0.24 * len(shown)) as drawn:
        axes = drawn.add_subplot()
        axes.axvspan(-LARGEST_DIFFERENCE, LARGEST_DIFFERENCE, color=FAINT, lw=0)
        axes.axvline(0, color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
        before, after = ([getattr(each, when) for each in shown] for when in ("before", "after"))
        axes.plot(before, heights, "o", color=OBSERVED, mfc="none", ms=5, label="Before weighting")
        axes.plot(after, heights, "s", color=IMPUTED, ms=4.5, label="After weighting")
        axes.set_yticks(heights, [short(names.of_term(each.level_parts), 56) for each in shown])
        axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel="Standardised mean difference, exposed less unexposed")
        axes.grid(axis="y")
        axes.tick_params(axis="y", length=0)
        drawn.legend(loc="outside upper center", ncols=2)
        image = svg(drawn, "Balance before and after weighting")
    caption = (
        f"Each confounder's balance. Within the band, the groups differ by under {LARGEST_DIFFERENCE} SD."
    )
    if len(known) > len(shown):
        caption += f" The {len(shown)} of {len(known)} terms that differ most are shown."
    return Plot(image, caption)
