"""The report of a comparison of methods."""

import numpy as np
from matplotlib.ticker import PercentFormatter

from imputeflow.blocks import PageSection, Plot
from imputeflow.comparison.result import Comparison
from imputeflow.comparison.scores import COVERAGE_MARGIN, MOST_FAILURES, MOST_SHIFT
from imputeflow.figures import FAINT, IMPUTED, MUTED, OBSERVED, WIDTH, figure, short, svg
from imputeflow.report.events import events_section
from imputeflow.report.page import render_page

_MECHANISMS = {
    "patterns": "Each took the missing-data pattern of one of the table's own, drawn from those "
    "about as likely to have "
    "missing values, as judged by the columns that are always observed.",
    "mcar": "Values were deleted completely at random.",
    "mar": "Values were deleted at random, more often where the columns that kept their values were high.",
    "mnar": "Values were deleted not at random: the higher a value, the likelier its deletion.",
}


def render_comparison(results: Comparison) -> str:
    return render_page(
        "comparison.html",
        title=results.name,
        results=results,
        valid=[name for name, method in results.methods.items() if method.valid],
        scores=PageSection("scores", "Scores", [_score_plot(results), *results.to_tables()]),
        events=events_section(results.events),
        mechanism=_MECHANISMS[results.mechanism],
        limits={"coverage": COVERAGE_MARGIN, "shift": MOST_SHIFT, "failures": MOST_FAILURES},
    )


def _score_plot(results: Comparison) -> Plot:
    methods, nominal = results.methods, results.confidence
    panels = {
        "coverage": ("Coverage", nominal, COVERAGE_MARGIN),
        "shift": ("Shift, in standard errors", 0, MOST_SHIFT),
        "relative_width": ("Interval width, against no missing values", 1, 0),
    }
    with figure(WIDTH, 0.7 + 0.32 * len(methods)) as drawn:
        row = drawn.subplots(1, len(panels), sharey=True)
        for axes, (key, (title, ideal, margin)) in zip(row, panels.items(), strict=True):
            axes.axvspan(ideal - margin, ideal + margin, color=FAINT, linewidth=0)
            axes.axvline(ideal, color=MUTED, linewidth=0.8)
            for height, method in enumerate(methods.values()):
                colour = OBSERVED if method.valid else IMPUTED
                others = np.array([getattr(scores, key) for scores in method.terms.values()], dtype=float)
                axes.plot(others, [height] * len(others), "|", color=colour, alpha=0.55, markersize=8)
                value, error = np.array([getattr(method, key), method.mc_error[key]], dtype=float)
                limits = value + np.array([-1.96 * error, 0, 1.96 * error])
                axes.plot(limits, [height] * 3, "o-", color=colour, markevery=[1], ms=5)
            axes.set_title(title, fontweight="bold")
            axes.tick_params(axis="y", length=0)
            axes.spines["left"].set_visible(False)
        row[0].xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        row[0].set_xlim(max(-0.02, row[0].get_xlim()[0]), 1.01)
        row[0].set_yticks(np.arange(len(methods)), [short(name) for name in methods])
        row[0].set_ylim(len(methods) - 0.5, -0.5)
        image = svg(drawn, "Coverage, shift and interval width of each method")
    return Plot(
        image,
        f"Dots are for {results.term}, with 95% Monte Carlo intervals; ticks are the other terms. Blue methods "
        "showed no fault. The shift is the mean move from the same sample's estimate before deletion.",
    )
