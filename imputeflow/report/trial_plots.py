"""A trial's plots: dropout, mean profiles, the forest of assumptions and the tipping points."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap

from imputeflow.report import numbers
from imputeflow.report.figures import IMPUTED, INK, MUTED, OBSERVED, WIDTH, Plot, figure, short, svg
from imputeflow.report.numbers import number, p_value

_ARM_COLOURS = (MUTED, OBSERVED, IMPUTED, "#0f766e", "#7e22ce", "#a16207")
_MOST_PANELS = 3


def _visit_axis(axes: Axes, visits: list[str]) -> None:
    step = -(-len(visits) // 8)
    axes.set_xticks(range(0, len(visits), step), [short(visit, 12) for visit in visits[::step]])
    axes.set_xlabel("Visit")
    axes.grid(axis="y")


def dropout_plot(trial: dict[str, Any]) -> Plot:
    with figure(WIDTH, 2.4) as drawn:
        axes = drawn.add_subplot()
        for at, (name, arm) in enumerate(trial["arms"].items()):
            shares = 100 * np.array(arm["dropped_out"]) / arm["subjects"]
            axes.plot(
                shares,
                marker="os^Dv"[at % 5],
                ms=4,
                color=_ARM_COLOURS[at % len(_ARM_COLOURS)],
                label=short(name),
            )
        _visit_axis(axes, trial["visits"])
        axes.set_ylabel("Dropped out (%)")
        axes.set_ylim(bottom=0)
        drawn.legend(loc="outside right upper")
        return Plot(
            svg(drawn, "Dropout by arm and visit"),
            "The share of each arm that is never seen again from a visit on.",
        )


def profile_plot(trial: dict[str, Any]) -> Plot:
    visits, arms = trial["visits"], trial["arms"]
    columns = min(len(arms), _MOST_PANELS)
    rows = -(-len(arms) // columns)
    with figure(WIDTH, 3.3 * rows) as drawn:
        panels = drawn.subplots(rows, columns, sharey=True, squeeze=False).ravel()
        for axes, (name, arm) in zip(panels, arms.items(), strict=False):
            for profile in reversed(arm["profiles"]):
                last = profile["last_visit"]
                end = -1 if last is None else visits.index(last)
                stayed = end == len(visits) - 1
                colour = (
                    INK if stayed else colormaps["plasma"](0.15 + 0.65 * (end + 1) / max(len(visits) - 1, 1))
                )
                label = (
                    "Completed"
                    if stayed
                    else "Never seen"
                    if last is None
                    else f"Last seen at {short(last, 14)}"
                )
                seen, filled = (
                    np.array(profile[key], dtype=float) for key in ("observed_means", "completed_means")
                )
                axes.plot(seen, color=colour, marker="o", ms=3.5, label=f"{label} ({profile['subjects']})")
                after = np.where(
                    np.arange(len(visits)) >= end, np.where(np.isnan(seen), filled, seen), np.nan
                )
                axes.plot(after, color=colour, linestyle=(0, (2, 2)), lw=1.1)
            axes.set_title(short(name, 40), fontweight="bold")
            _visit_axis(axes, visits)
            if len(arm["profiles"]) <= 8:
                axes.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
        for axes in panels[len(arms) :]:
            axes.set_visible(False)
        panels[0].set_ylabel(f"Mean {short(trial['outcome'])}")
        image = svg(drawn, "Mean profiles by time of dropout")
    caption = "Subjects grouped by their last visit, with their number. Solid: observed means. Dashed: imputed means."
    return Plot(image, caption)


def assumptions_plot(term: str, rows: list[tuple[str, bool, dict[str, Any]]], ratio: str | None) -> Plot:
    """`rows` holds a label, whether the fit uses imputed sets, and the term's results."""
    shown, text = (np.exp, numbers.ratio) if ratio else (float, number)
    with figure(WIDTH, 0.75 + 0.27 * len(rows)) as drawn:
        axes = drawn.add_subplot()
        texts = []
        for at, (_, imputed, row) in enumerate(rows):
            low, estimate, high = (shown(row[key]) for key in ("ci_low", "estimate", "ci_high"))
            colour, marker = (IMPUTED, "s") if imputed else (OBSERVED, "o")
            axes.plot(
                [low, estimate, high], [at] * 3, color=colour, marker=marker, markevery=[1], ms=4.5, lw=1.4
            )
            texts.append(f"{text(estimate)} ({text(low)} to {text(high)}), p = {p_value(row['p_value'])}")
        axes.axvline(shown(0), color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
        axes.axvline(shown(rows[0][2]["estimate"]), color=IMPUTED, linewidth=0.6, alpha=0.4)
        axes.set_xscale("log" if ratio else "linear")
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


def tipping_plot(term: str, sensitivity: dict[str, Any]) -> Plot | None:
    grid = [row for row in sensitivity["grid"] if row["term"] == term]
    axes_of = {
        arm: sorted({row["deltas"][arm] for row in grid}) for arm in (grid[0]["deltas"] if grid else ())
    }
    varied = [arm for arm, values in axes_of.items() if len(values) > 1]
    if not varied:
        return None
    points = [point for point in sensitivity["tipping_points"] if point["term"] == term]
    varied.sort(key=lambda arm: bool(points) and arm != points[0]["arm"])
    across, down = varied[0], varied[1] if len(varied) > 1 else None
    xs, ys = axes_of[across], axes_of[down] if down else [0.0]
    p = np.full((len(ys), len(xs)), np.nan)
    for row in grid:
        p[ys.index(row["deltas"][down]) if down else 0, xs.index(row["deltas"][across])] = (
            np.nan if row["p_value"] is None else row["p_value"]
        )

    alpha = sensitivity["alpha"]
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
                np.interp(point["delta"], xs, range(len(xs))),
                ys.index(point["deltas"][down]) if down else 0,
            )
            for end in (-1, 1):
                axes.plot([x, x], [y + 0.5 * end, y + 0.2 * end], color=INK, lw=2, solid_capstyle="butt")
        for axis, values in ((axes.xaxis, xs), (axes.yaxis, ys if down else [])):
            step = -(-len(values) // 21) or 1
            axis.set_ticks(
                range(0, len(values), step), [f"{value:g}".replace("-", "−") for value in values[::step]]
            )
        axes.set_xlabel(f"Delta in {short(across)}")
        axes.set_ylabel(f"Delta in {short(down)}" if down else "")
        bar = drawn.colorbar(
            mesh, ax=axes, location="right" if down else "top", aspect=30 if down else 60, format="%g"
        )
        bar.set_label("p-value")
        image = svg(drawn, f"Tipping-point heat map of {term}")
    caption = f"The p-value of {term} at each delta. Blue is below {alpha:g}"
    return Plot(image, caption + ("; black marks are the tipping points." if points else "."))
