"""The report's section on sensitivity: the forest of assumptions, and the tipping points."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from imputeflow import number_formats
from imputeflow.blocks import PageSection, Plot, Rank
from imputeflow.context import Context
from imputeflow.figures import IMPUTED, INK, MUTED, OBSERVED, WIDTH, figure, log_axis, short, svg
from imputeflow.number_formats import number, p_value
from imputeflow.results import TermResult
from imputeflow.study.pooled import COMPARATORS, AnalysisResult
from imputeflow.tables import ResultTable
from imputeflow.trial.endpoint import trial_of
from imputeflow.trial.sensitivity.responder_grid import ResponderGrid, responder_tables
from imputeflow.trial.sensitivity.result import Sensitivity

_MOST_TERMS = 4

# A label, whether the fit uses imputed sets, and the term's result.
_Row = tuple[str, bool, TermResult]


def sensitivity_section(sensitivity: Sensitivity, context: Context) -> PageSection:
    analyses, terms = context.results.analyses.root, sensitivity.terms[:_MOST_TERMS]
    main = analyses[sensitivity.analysis]
    blocks: list[ResultTable | Plot | str | None] = [*_forests(sensitivity, analyses)]
    if sensitivity.grid:
        text = trial_of(context.plan.endpoint).shift_words(context).in_full
        if weights := [f"{weight:g} at {visit}" for visit, weight in context.plan.sensitivity.visits.items()]:
            text += f" It is multiplied by {', '.join(weights)}, and by 0 at any other visit."
        points = sensitivity.tipping_table() or "No tipping point lies within the grid."
        blocks += [text, *(tipping_plot(term, sensitivity) for term in terms), points]
    if sensitivity.responders:
        summary, *boundaries = responder_tables(sensitivity.responders, sensitivity.analysis)
        blocks += [summary, *map(responders_plot, sensitivity.responders[:_MOST_TERMS]), *boundaries]
    if sensitivity.assumptions and not any(main.terms[term].interval for term in terms):
        blocks.append(next(sensitivity.to_tables()))
    return PageSection("sensitivity", "Sensitivity to the assumption about dropout", blocks, Rank.SENSITIVITY)


def sensitivity_plots(sensitivity: Sensitivity, analyses: dict[str, AnalysisResult]) -> Iterator[Plot]:
    yield from _forests(sensitivity, analyses)
    yield from filter(None, (tipping_plot(term, sensitivity) for term in sensitivity.terms[:_MOST_TERMS]))
    yield from map(responders_plot, sensitivity.responders[:_MOST_TERMS])


def _forests(sensitivity: Sensitivity, analyses: dict[str, AnalysisResult]) -> Iterator[Plot]:
    if not (sensitivity.grid or sensitivity.assumptions):
        return
    main = analyses[sensitivity.analysis]
    for term in sensitivity.terms[:_MOST_TERMS]:
        if rows := _assumption_rows(term, analyses, sensitivity):
            yield assumptions_plot(term, rows, main.ratio_of(term))


def _assumption_rows(term: str, analyses: dict[str, AnalysisResult], sensitivity: Sensitivity) -> list[_Row]:
    """The main result, the other assumptions, the grid's corners, and each fit that uses no imputed set."""
    main, assumed = analyses[sensitivity.analysis], sensitivity.main_assumption
    label = f"Main result: {sensitivity.assumption_name(assumed).lower() if assumed else 'as planned'}"
    rows: list[_Row] = [(label, main.imputed, main.terms[term])]
    rows += [
        (sensitivity.assumption_name(r.assumption), True, r)
        for r in sensitivity.assumptions
        if r.term == term and r.assumption != assumed
    ]
    grid = [row for row in sensitivity.grid if row.term == term]
    neutral = sensitivity.shift_name == "multiplier"
    shifted_arms = list(grid[0].shifts) if grid else []
    for arm in shifted_arms:
        nearest = {
            name: min((row.shifts[name] for row in grid), key=lambda shift: abs(shift - neutral))
            for name in shifted_arms
        }
        line = [row for row in grid if row.shifts | {arm: nearest[arm]} == nearest]
        for row in (line[0], line[-1]):
            if row.moved and all(row.label != each for each, *_ in rows):
                rows.append((row.label, True, row))
    for name, analysis in sorted(analyses.items(), key=lambda item: item[1] is not main):
        for key, label in COMPARATORS.items():
            is_alike = {analysis.model, main.model} == {"mmrm", "ancova"} and key != "complete_case"
            if (analysis is main or is_alike) and (fit := getattr(analysis, key)) and term in fit.terms:
                label = label if analysis is main else f"{label.split(' on ')[0]} ({name})"
                rows.append((label, False, fit.terms[term]))
    return [row for row in rows if row[2].interval]


def _p_text(row: TermResult) -> str:
    return f"p = {p_value(row.p_value)}" if row.p_margin is None else f"margin's p = {p_value(row.p_margin)}"


def assumptions_plot(term: str, rows: list[_Row], ratio: str | None) -> Plot:
    shown, text = (np.exp, number_formats.ratio) if ratio else (float, number)
    with figure(WIDTH, 0.75 + 0.27 * len(rows)) as drawn:
        axes = drawn.add_subplot()
        texts = []
        for at, (_, imputed, row) in enumerate(rows):
            low, estimate, high = map(shown, row.interval or ())
            colour, marker = (IMPUTED, "s") if imputed else (OBSERVED, "o")
            axes.plot(
                [low, estimate, high], [at] * 3, color=colour, marker=marker, markevery=[1], ms=4.5, lw=1.4
            )
            texts.append(f"{text(estimate)} ({text(low)} to {text(high)}), {_p_text(row)}")
        axes.axvline(shown(0), color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
        axes.axvline(shown(rows[0][2].estimate or 0), color=IMPUTED, linewidth=0.6, alpha=0.4)
        if ratio:
            log_axis(axes)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.set_yticks(range(len(rows)), [short(label, 46) for label, *_ in rows])
        beside = axes.secondary_yaxis("right")
        beside.set_yticks(range(len(rows)), texts)
        for each, side in ((axes, "left"), (beside, "right")):
            each.tick_params(axis="y", length=0)
            each.spines[side].set_visible(False)
        axes.set_xlabel(short(term, 60) + (f" ({ratio})" if ratio else ""))
        image = svg(drawn, f"Forest plot of {term} under each assumption")
    return Plot(
        image,
        f"{term} under each assumption. Squares use imputed sets; circles do not. The thin line is the main result.",
    )


def tipping_plot(term: str, sensitivity: Sensitivity) -> Plot | None:
    grid = [row for row in sensitivity.grid if row.term == term]
    axes_of = {arm: sorted({row.shifts[arm] for row in grid}) for arm in (grid[0].shifts if grid else ())}
    varied = [arm for arm, values in axes_of.items() if len(values) > 1]
    if not varied:
        return None
    points = [point for point in sensitivity.tipping_points if point.term == term]
    varied.sort(key=lambda arm: bool(points) and arm != points[0].arm)
    across, down = varied[0], varied[1] if len(varied) > 1 else None
    xs, ys = axes_of[across], axes_of[down] if down else [0.0]
    p = np.full((len(ys), len(xs)), np.nan)
    for row in grid:
        value = row.p_margin if sensitivity.follows_margin else row.p_value
        p[ys.index(row.shifts[down]) if down else 0, xs.index(row.shifts[across])] = (
            np.nan if value is None else value
        )

    alpha = sensitivity.alpha / 2 if sensitivity.follows_margin else sensitivity.alpha
    edges = sorted({0, alpha / 50, alpha / 5, alpha, min(2 * alpha, 0.9), min(10 * alpha, 0.95), 1})
    blues, oranges = ["#5b93c7", "#94bade", "#cfe1f1"], ["#fdeedd", "#fbd3ad", "#f5ab74"]
    colours = ListedColormap([*blues, *oranges][: len(edges) - 1])
    with figure(WIDTH, min(1.2 + 0.36 * len(ys), 5.6)) as drawn:
        axes = drawn.add_subplot()
        cells = (np.arange(len(xs) + 1) - 0.5, np.arange(len(ys) + 1) - 0.5)
        mesh = axes.pcolormesh(
            *cells, p, cmap=colours, norm=BoundaryNorm(edges, colours.N), ec="white", lw=0.4
        )
        if len(xs) <= 13 and len(ys) <= 15:
            for (j, i), value in np.ndenumerate(p):
                axes.text(
                    i,
                    j,
                    "<0.001" if value < 0.001 else p_value(float(value)),
                    ha="center",
                    va="center",
                    size=7,
                )
        for point in points:
            x, y = (
                np.interp(point.shift, xs, range(len(xs))),
                ys.index(point.shifts[down]) if down else 0,
            )
            for end in (-1, 1):
                axes.plot([x, x], [y + 0.5 * end, y + 0.2 * end], color=INK, lw=2, solid_capstyle="butt")
        for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys if down else [])):
            step = -(-len(values) // 21) or 1
            axis.set_ticks(
                range(0, len(values), step), [f"{value:g}".replace("-", "−") for value in values[::step]]
            )
        axes.set_xlabel(f"{sensitivity.shift_name.capitalize()} in {short(across)}")
        axes.set_ylabel(f"{sensitivity.shift_name.capitalize()} in {short(down)}" if down else "")
        bar = drawn.colorbar(
            mesh, ax=axes, location="right" if down else "top", aspect=30 if down else 60, format="%g"
        )
        bar.set_label("p-value")
        image = svg(drawn, f"Tipping-point heat map of {term}")
    caption = (
        f"The {'one-sided p-value against the margin' if sensitivity.follows_margin else 'p-value'} "
        f"of {term} at each {sensitivity.shift_name}. Blue is below {alpha:g}"
    )
    return Plot(image, caption + ("; black marks are the tipping points." if points else "."))


def responders_plot(grid: ResponderGrid) -> Plot:
    holds, (treated, reference) = np.array(grid.holds).T, map(short, grid.arms)
    with figure(WIDTH, min(1.6 + 0.22 * len(holds), 5.6)) as drawn:
        axes, colours = drawn.add_subplot(), ["#fbd3ad", "#94bade"]
        edges = [np.arange(size + 1) - 0.5 for size in holds.shape[::-1]]
        is_fine = max(holds.shape) > 60
        axes.pcolormesh(
            *edges,
            holds,
            cmap=ListedColormap(colours),
            vmin=0,
            vmax=1,
            ec="none" if is_fine else "white",
            lw=0.4,
            rasterized=is_fine,
        )
        across, down, sets = np.array(grid.reached).T
        axes.scatter(
            across, down, s=(4 + 50 * sets / sets.max()) / (6 if is_fine else 1), color=INK, linewidths=0
        )
        for axis, name, missing in (
            (axes.xaxis, treated, grid.missing[0]),
            (axes.yaxis, reference, grid.missing[1]),
        ):
            axis.set_major_locator(MaxNLocator(20, integer=True, min_n_ticks=1))
            axis.set_label_text(
                f"{name}: responders among\nits {missing} unknown"
                if axis is axes.yaxis
                else f"{name}: responders among its {missing} unknown"
            )
        handles = [Patch(color=colours[1], label="Holds"), Patch(color=colours[0], label="Does not hold")]
        handles.append(Line2D([], [], color=INK, marker="o", ms=4, lw=0, label="Reached by the imputed sets"))  # type: ignore[arg-type]
        drawn.legend(handles=handles, loc="outside upper center", ncols=3)
        image = svg(drawn, f"Map of the missing responses of {grid.term}")
    return Plot(
        image,
        f"{grid.term}, however the unknown responses fall. The lower left corner is non-responder imputation, and the "
        "upper left the worst case. A larger dot means more sets.",
    )
