"""A study's estimates and missing values across its cuts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from imputeflow.number_formats import number, p_value, ratio
from imputeflow.report.dashboard.state import Comparison, RunState
from imputeflow.study.results import Results

_MOST_COLUMNS = 6
_MOST_OTHER_TERMS = 6
# An analysis's full name, and one of its terms.
TermKey = tuple[str, str]


@dataclass(frozen=True)
class Estimate:
    """One run's, on the scale on which the report gives it. `ratio_name` is None for a difference."""

    analysis: str
    term: str
    value: float | None
    low: float | None
    high: float | None
    p: float | None
    fmi: float | None
    confidence: float
    ratio_name: str | None
    endpoint: str | None
    assuming: str | None

    def shown(self, value: float | None) -> str:
        return ratio(value) if self.ratio_name else number(value)

    @property
    def interval(self) -> str | None:
        is_open = self.low is None and self.high is None
        return None if is_open else f"{self.shown(self.low)} to {self.shown(self.high)}"

    @property
    def p_text(self) -> str:
        return p_value(self.p)


def estimate_of(results: Results, key: TermKey) -> Estimate | None:
    name, term = key
    analysis = results.all_analyses.root.get(name)
    if analysis is None or term not in analysis.terms:
        return None
    row, ratio_name = analysis.terms[term], analysis.ratio_of(term)
    primary = next((each for each in results.primary if each.full_name == name), None)
    part = results.estimands.get(name.partition("/")[0], results)
    return Estimate(
        name,
        term,
        *row.on_scale(bool(ratio_name)),
        row.p_value,
        row.fmi,
        analysis.confidence,
        ratio_name,
        (primary.endpoint if primary else part.endpoint.words) or analysis.formula,
        primary.assuming if primary else None,
    )


def primary_keys(results: Results) -> list[TermKey]:
    """A run of an earlier release names no primary result, so its leading terms stand for one."""
    if results.primary:
        return [(row.full_name, row.term) for row in results.primary]
    leading = results.leading_terms()
    return [key for key in leading if key[0] == leading[0][0]]


def primary_estimates(results: Results) -> list[Estimate]:
    return [found for key in primary_keys(results) if (found := estimate_of(results, key))]


@dataclass(frozen=True)
class Trend:
    """One term. `breaks` says, by a cut's place, why its estimate is not of the same thing as the one before."""

    estimates: Sequence[Estimate | None]
    breaks: Mapping[int, Sequence[str]]

    @property
    def last(self) -> Estimate:
        return next(each for each in reversed(self.estimates) if each)


def trends_of(
    cuts: Sequence[RunState], steps: Sequence[Comparison | None]
) -> tuple[list[Trend], list[Trend]]:
    """Of each term that was primary at any cut, and of some others. `steps` lead from each cut to the next."""
    primary = list(dict.fromkeys(key for run in reversed(cuts) for key in primary_keys(run.results)))
    others = [key for key in cuts[-1].results.leading_terms() if key not in primary][:_MOST_OTHER_TERMS]

    def trend(key: TermKey) -> Trend:
        estimates = [estimate_of(run.results, key) for run in cuts]
        reasons = (step.redefined.get(key[0]) if step else [_NOT_COMPARED] for step in steps)
        return Trend(estimates, {at: each for at, each in enumerate(reasons, 1) if each and estimates[at]})

    return list(map(trend, primary)), list(map(trend, others))


_NOT_COMPARED = "This cut could not be compared with the one before."


@dataclass(frozen=True)
class MissingTrend:
    """`shares` has, for each arm or column, one share for each cut."""

    by: str
    shares: Mapping[str, Sequence[float | None]]
    left_out: int = 0


def missing_trend(cuts: Sequence[RunState]) -> MissingTrend | None:
    parts = [run.results.primary_part for run in cuts]
    if arms := parts[-1].endpoint.missing_by_arm:
        of_cuts = [part.endpoint.missing_by_arm for part in parts]
        return MissingTrend("arm", {arm: [shares.get(arm) for shares in of_cuts] for arm in arms})
    of_cuts = [
        {name: column.fraction for name, column in part.missingness.columns.items()}
        if part.missingness
        else {}
        for part in parts
    ]
    largest = {name: max(shares.get(name, 0) for shares in of_cuts) for name in of_cuts[-1]}
    names = sorted((name for name in largest if largest[name]), key=lambda name: -largest[name])
    shown = {name: [shares.get(name) for shares in of_cuts] for name in names[:_MOST_COLUMNS]}
    return MissingTrend("column", shown, len(names) - len(shown)) if names else None
