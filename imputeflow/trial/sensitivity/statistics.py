"""A sensitivity analysis's rows of the analysis results data."""

from collections.abc import Iterator, Mapping

import numpy as np

from imputeflow.context import Context
from imputeflow.statistics import Place, Statistic, statistics_at
from imputeflow.study.analysis_statistics import AnalysisStatistics
from imputeflow.trial.sensitivity.result import Sensitivity

FURTHER_RESPONDERS = "Further responders"


def shifts_text(shifts: Mapping[str, float]) -> str:
    return "; ".join(f"{arm}: {shift:g}" for arm, shift in shifts.items())


def sensitivity_statistics(found: Sensitivity, context: Context) -> Iterator[Statistic]:
    rows = AnalysisStatistics(context, found.analysis)

    def place(term: str, scenario: str) -> Place:
        return rows.place(term)._replace(scenario=scenario)

    yield Statistic(rows.whole, "alpha", found.alpha, 3, "sensitivity")
    for assumed in found.assumptions:
        yield from rows.of_term(place(assumed.term, found.assumption_name(assumed.assumption)), assumed)
    for point in found.grid:
        row = point.as_ratio() if rows.analysis.terms[point.term].has_ratio else point
        yield from rows.of_term(place(point.term, shifts_text(point.shifts)), row)
    for tip in found.tipping_points:
        at = place(tip.term, shifts_text(tip.shifts))._replace(level=tip.arm)
        yield Statistic(at, found.shift_name, tip.shift, (context.decimals or 0) + 2, "tipping point")
    for grid in found.responders:
        for (i, j), p_value in np.ndenumerate(np.array(grid.p_values, dtype=object)):
            at = place(grid.term, shifts_text(dict(zip(grid.arms, (i, j), strict=True))))
            figures = {"estimate": (grid.estimates[i][j], 3), "p.value": (p_value, 4)}
            yield from statistics_at(at._replace(level=FURTHER_RESPONDERS), "responder grid", **figures)
