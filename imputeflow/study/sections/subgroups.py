"""The forest plot of an analysis's subgroups."""

from collections.abc import Iterator

import numpy as np

from imputeflow import number_formats
from imputeflow.analysis.further import Subgroups
from imputeflow.blocks import Plot
from imputeflow.figures import IMPUTED, INK, MUTED, OBSERVED, WIDTH, figure, log_axis, short, svg
from imputeflow.results import TermResult
from imputeflow.study.pooled import AnalysisResult

_MOST_TERMS = 6


def subgroup_plots(analysis: AnalysisResult) -> Iterator[Plot]:
    if not analysis.subgroups:
        return
    for term in analysis.subgroups.leading[:_MOST_TERMS]:
        if analysis.terms[term].interval:
            yield _forest(term, analysis, analysis.subgroups)


def _forest(term: str, analysis: AnalysisResult, subgroups: Subgroups) -> Plot:
    ratio = analysis.ratio_of(term)
    shown, text = (np.exp, number_formats.ratio) if ratio else (float, number_formats.number)
    # A label, the term's result, and what stands there if it has none.
    rows: list[tuple[str, TermResult | None, str]] = [
        (f"All subjects (n = {analysis.n:,})", analysis.terms[term], "")
    ]
    headings = []
    for column in dict.fromkeys(each.column for each in subgroups.levels):
        p = subgroups.interaction(column, term).p_value
        headings.append(len(rows))
        rows.append(
            (
                column,
                None,
                "no test of interaction" if p is None else f"interaction p = {number_formats.p_value(p)}",
            )
        )
        for each in (each for each in subgroups.levels if each.column == column):
            size = "" if each.n is None else f" (n = {each.n:,})"
            rows.append((short(each.level, 30) + size, each.terms.get(term), "no estimate"))
    with figure(WIDTH, 0.75 + 0.25 * len(rows)) as drawn:
        axes, texts = drawn.add_subplot(), []
        for at, (_, row, instead) in enumerate(rows):
            if row is None or row.interval is None:
                texts.append(instead)
                continue
            low, estimate, high = map(shown, row.interval)
            colour = INK if at == 0 else IMPUTED if analysis.imputed else OBSERVED
            axes.plot(
                [low, estimate, high],
                [at] * 3,
                color=colour,
                marker="sD"[at == 0],
                markevery=[1],
                ms=4.5,
                lw=1.4,
            )
            texts.append(f"{text(estimate)} ({text(low)} to {text(high)})")
        axes.axvline(shown(0), color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
        axes.axvline(shown(analysis.terms[term].estimate or 0), color=INK, linewidth=0.6, alpha=0.4)
        if ratio:
            log_axis(axes)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.set_yticks(range(len(rows)), [short(label, 46) for label, *_ in rows])
        for at in headings:
            axes.get_yticklabels()[at].set_fontweight("bold")
        beside = axes.secondary_yaxis("right")
        beside.set_yticks(range(len(rows)), texts)
        for each_axes, side in ((axes, "left"), (beside, "right")):
            each_axes.tick_params(axis="y", length=0)
            each_axes.spines[side].set_visible(False)
        axes.set_xlabel(short(term, 60) + (f" ({ratio})" if ratio else ""))
        image = svg(drawn, f"Forest plot of {term} in subgroups")
    level = f"{100 * analysis.confidence:g}%"
    is_joint = any(len(each.terms) > 1 for each in subgroups.interactions)
    return Plot(
        image,
        f"{term} in each subgroup, with {level} intervals. n counts all arms. The thin line is the overall estimate."
        + (" Each interaction is tested for all arms together." if is_joint else ""),
        f"Subgroups: {term}",
    )
