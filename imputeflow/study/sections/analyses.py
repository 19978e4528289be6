"""The report's pooled results, with their forest plots."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from imputeflow.blocks import Exhibit, PageSection, Plot, Rank
from imputeflow.context import Context
from imputeflow.errors import name_some
from imputeflow.figures import IMPUTED, MUTED, OBSERVED, WIDTH, figure, ratio_ticks, short, svg
from imputeflow.plan.formula import parse_formula
from imputeflow.study.names import Names
from imputeflow.study.pooled import FMI_NOTE, Analyses, AnalysisResult
from imputeflow.study.sections.balance import balance_plot
from imputeflow.study.sections.curves import curves_image
from imputeflow.study.sections.subgroups import subgroup_plots
from imputeflow.tables import ResultTable

_MOST_TERMS = 24
_LONGEST_LABEL = 56
# Past this ratio of the whole axis to the shortest interval, that interval would be a dot.
_MOST_SHARED_SPREAD = 25
# Readers expect ratios on one axis, and a narrow one near 1 still reads well there.
_MOST_SHARED_RATIO_SPREAD = 150
_SERIES = ((IMPUTED, "s", -0.15), (OBSERVED, "o", 0.15))
_TERMS = FMI_NOTE + " MC error is the Monte Carlo error of the {}, which more sets would shrink."

Interval = tuple[float, float, float]


def results_section(analyses: Analyses, context: Context) -> PageSection:
    blocks: list[ResultTable | Plot | str | None] = []
    is_explained, names = False, Names(context.dataset.columns)
    for name, analysis in analyses.root.items():
        first, *others = analysis.estimate_tables(name, _term_labels(analysis, names))
        note = _TERMS.format("coefficient" if analysis.ratio else "estimate")
        if analysis.imputed and not is_explained:
            first, is_explained = replace(first, footnotes=[*first.footnotes, note]), True
        if analysis.second_fit:
            first = replace(first, footnotes=[*first.footnotes, analysis.second_fit.text])
        others = [replace(each, folded=not each.in_terminal) for each in others]
        blocks += [
            first,
            group_curves_plot(analysis, names) or forest_plot(name, analysis),
            *curve_plots(analysis),
            *others,
            *analysis.companion_tables(name),
            balance_plot(analysis.balance, names),
            *subgroup_plots(analysis),
        ]
    nothing = "The plan lists no analysis, so the sets were drawn and nothing was pooled."
    return PageSection("results", "Results", blocks or [nothing], Rank.RESULTS)


def further_section(analyses: Analyses) -> PageSection:
    tables = [table for name, each in analyses.root.items() for table in each.further_tables(name)]
    is_pooled = any(each.imputed for each in analyses.root.values())
    return PageSection(
        "further", "Beside the pooled results" if is_pooled else "Beside the results", tables, Rank.DETAILS
    )


def analysis_figures(name: str, analysis: AnalysisResult, names: Names) -> Iterator[Exhibit]:
    if balance := balance_plot(analysis.balance, names):
        yield Exhibit("balance_plot", "Balance of the Confounders", balance, name)
    if curves := group_curves_plot(analysis, names):
        yield Exhibit("curves", analysis.presentation.curve.title(), curves, name)
    if forest := forest_plot(name, analysis, _paper_labels(analysis, names)):
        yield Exhibit("forest_plot", "Forest Plot of the Estimated Effects", forest, name)
    for plot in subgroup_plots(analysis):
        yield Exhibit("subgroup_plot", plot.title, plot, name)


def curve_plots(analysis: AnalysisResult) -> Iterator[Plot]:
    shown = np.exp if analysis.ratio else np.asarray
    for curve in analysis.fitted_curves:
        what = f"{(analysis.ratio or 'difference').capitalize()} against {curve.reference:.4g}"
        with figure(WIDTH, 2.8) as drawn:
            axes = drawn.add_subplot()
            axes.fill_between(
                curve.x, shown(curve.ci_low), shown(curve.ci_high), color=IMPUTED, alpha=0.15, lw=0
            )
            axes.plot(curve.x, shown(curve.estimate), color=IMPUTED)
            axes.axhline(float(shown(0)), color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
            axes.set(xlabel=short(curve.column, 60), ylabel=what)
            image = svg(drawn, f"The fitted curve of {curve.column}")
        limits = f"pointwise {100 * analysis.confidence:g}% limits"
        caption = f"The fitted curve of {curve.column} against its median, with {limits}."
        if curve.interacts:
            caption += " It holds where the terms that it interacts with are 0."
        yield Plot(image, caption)


def _term_labels(analysis: AnalysisResult, names: Names) -> dict[str, str]:
    """The coefficients whose columns or levels have labels, in those words."""
    return {
        term: names.of_term(details.parts)
        for term, details in analysis.term_details.items()
        if term not in analysis.measures and names.has_labels(details.parts)
    }


def _paper_labels(analysis: AnalysisResult, names: Names) -> dict[str, str]:
    labels = {}
    for term, details in analysis.term_details.items():
        words = [
            names.of_term([details.outcome] if details.outcome else []),
            analysis.measures.get(term, "").capitalize(),
            names.of_term(details.parts),
            details.time and f"at {details.time}",
        ]
        labels[term] = ", ".join(filter(None, words)) if details.parts else term
    return labels


def group_curves_plot(analysis: AnalysisResult, names: Names) -> Plot | None:
    if not analysis.curves:
        return None
    measure, time = analysis.presentation.curve, parse_formula(str(analysis.formula)).response[0].text
    curves = {names.of_level(analysis.group_column, level): each for level, each in analysis.curves.items()}
    is_rising = not any(curve.median for curve in curves.values())
    alt = f"Curves of {measure} with the numbers at risk"
    image = curves_image(curves, names.of_column(time), measure.capitalize(), "At risk", alt, is_rising)
    by = f" by {names.of_column(analysis.group_column)}" if analysis.group_column else ""
    return Plot(
        image,
        f"{measure.capitalize()}{by}, with pointwise {100 * analysis.confidence:g}% limits. The numbers at risk "
        "are unweighted, and averaged over the sets.",
    )


def forest_plot(name: str, analysis: AnalysisResult, labels: Mapping[str, str] = {}) -> Plot | None:
    """The pooled estimates against those of the complete cases."""
    pooled, (beside, unimputed) = analysis.terms, analysis.unimputed
    cases = unimputed.terms
    wanted = [term for term in analysis.headline if pooled[term].interval]
    rows = {t: (pooled[t].interval, cases[t].interval if t in cases else None) for t in wanted[:_MOST_TERMS]}
    if not rows:
        return None
    ratios = [term for term in rows if pooled[term].has_ratio]
    is_mixed = 0 < len(ratios) < len(rows)
    intervals = np.array([each for pair in rows.values() for each in pair if each])
    most = _MOST_SHARED_RATIO_SPREAD if ratios else _MOST_SHARED_SPREAD
    margin = analysis.margin if analysis.margin is None or not analysis.ratio else math.log(analysis.margin)
    shared = not is_mixed and np.ptp(np.r_[intervals.ravel(), 0]) <= most * np.ptp(intervals, axis=1).min()
    panels = [rows] if shared else [{term: pair} for term, pair in rows.items()]
    height = 0.75 + len(rows) * (0.36 if shared else 0.5) - (0 if shared else 0.2)
    left = max(0.16, 0.03 + 0.0072 * min(_LONGEST_LABEL, max(len(labels.get(term, term)) for term in rows)))
    with figure(WIDTH, height, layout=None) as drawn:
        grid = drawn.add_gridspec(
            len(panels), left=left, right=0.92, top=1 - 0.3 / height, bottom=0.45 / height, hspace=0.75
        )
        for position, panel in enumerate(panels):
            axes, is_ratio = drawn.add_subplot(grid[position]), next(iter(panel)) in ratios
            if margin is not None and is_ratio == bool(analysis.ratio):
                axes.axvline(margin, color=MUTED, linewidth=1.2)
            _draw(
                axes,
                panel if analysis.imputed else {t: pair[::-1] for t, pair in panel.items()},
                is_ratio,
                not shared,
                labels,
            )
        scale = f"{str(analysis.ratio).capitalize()} (log scale)" if ratios else "Estimate"
        others = name_some([term for term in rows if term not in ratios], 2)
        axes.set_xlabel(short(f"{scale}, but the estimate for {others}", 110) if is_mixed else scale)
        series = zip(("Multiple imputation", beside), _SERIES, strict=True)
        handles = [Line2D([], [], color=c, marker=m, markersize=4.5, label=n) for n, (c, m, _) in series]
        if analysis.imputed:
            drawn.legend(handles=handles[: 2 if cases else 1], loc="upper center", ncols=2, borderaxespad=0)
        image = svg(drawn, f"Forest plot of the analysis {name}")
    caption = f"Estimates with {100 * analysis.confidence:g}% confidence intervals."
    if margin is not None:
        caption += " The solid line is the margin."
    if not shared:
        caption += " Each term has its own axis, because their units differ; the dashed line marks no effect."
    if len(wanted) > len(rows):
        caption += f" The first {len(rows)} of {len(wanted)} terms are shown."
    return Plot(image, caption)


def _draw(
    axes: Axes,
    rows: dict[str, tuple[Interval | None, Interval | None]],
    is_ratio: bool,
    centred: bool,
    labels: Mapping[str, str],
) -> None:
    """Ratios are drawn as their coefficients, and only the ticks are exponentiated."""
    for position, pair in enumerate(rows.values()):
        for interval, (colour, marker, offset) in zip(pair, _SERIES, strict=True):
            if interval:
                heights = [position + offset * (0 if None in pair else 1 if len(rows) > 1 else 1.5)] * 3
                axes.plot(interval, heights, color=colour, marker=marker, markevery=[1], ms=4.5, lw=1.4)
    axes.axvline(0, color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
    axes.set_yticks(range(len(rows)), [short(labels.get(term, term), _LONGEST_LABEL) for term in rows])
    axes.set_ylim(len(rows) - 0.45, -0.55)
    axes.spines["left"].set_visible(False)
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelsize=7.5, length=2.5, pad=1.5)
    low, high = axes.get_xlim()
    if centred:  # So that the lines of no effect stand in one column.
        low, high = min(low, -high), max(high, -low)
    if is_ratio:
        ticks = ratio_ticks(low, high)
        axes.set_xticks(np.log(ticks), [f"{tick:.8g}" for tick in ticks])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6))
    axes.set_xlim(low, high)
