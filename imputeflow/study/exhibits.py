"""A run's statistics, and its tables and figures as section 14 of a study report numbers them (ICH E3)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from imputeflow.blocks import Exhibit, Plot
from imputeflow.context import Context
from imputeflow.results import Result
from imputeflow.statistics import Place, Statistic, Statistics, statistics_at
from imputeflow.study.steps import ACROSS_ESTIMANDS, WITHIN_AN_ESTIMAND, results_by_step
from imputeflow.tables import ResultTable

# The kinds of exhibit, in the order in which they stand. Another package's kind comes after those of its analysis.
_OF_DISPOSITION = ("disposition",)
_ORDER = ("result", "subgroups", "sensitivity", "tipping_point", "forest_plot", "subgroup_plot")


@dataclass(frozen=True)
class Numbered:
    """The first title has the number."""

    titles: Sequence[str]
    content: ResultTable | Plot


def _results_of(whole: Context) -> Iterator[tuple[Context, Result]]:
    for part in whole.parts:
        yield from ((part, result) for result in results_by_step(part.results, WITHIN_AN_ESTIMAND).values())
    yield from ((whole, result) for result in results_by_step(whole.results, ACROSS_ESTIMANDS).values())


def statistics_of(whole: Context) -> Statistics:
    """Of each estimand, those of its subjects and then those of its analyses."""
    parts = {part.name: part for part in whole.parts}
    found = [statistic for part in whole.parts for statistic in _statistics_within(part)]
    for result in results_by_step(whole.results, ACROSS_ESTIMANDS).values():
        found += result.to_statistics(whole)
    warnings = {
        name: " ".join(event.message for event in part.results.events if event.needs_action) or None
        for name, part in parts.items()
    }
    return Statistics(
        replace(
            each,
            variable=parts[each.place.estimand].results.endpoint.outcome,
            warning=warnings[each.place.estimand] if each.place.analysis else None,
        )
        for each in found
    )


def _statistics_within(part: Context) -> list[Statistic]:
    results, found = part.results, list[Statistic]()
    if results.m:
        found += statistics_at(Place(part.name), "imputation", m=(results.m, 0), seed=(results.seed, 0))
    for result in results_by_step(results, WITHIN_AN_ESTIMAND).values():
        found += result.to_statistics(part)
    return sorted(found, key=lambda statistic: statistic.place.analysis is not None)


def numbered_exhibits(whole: Context) -> Iterator[Numbered]:
    statistics = statistics_of(whole)
    found = [
        (context, exhibit)
        for context, result in _results_of(whole)
        for exhibit in result.to_exhibits(context, statistics)
    ]
    found.sort(key=lambda each: _position(each[0], each[1], whole))
    numbers, last = Counter[str](), None
    for context, exhibit in found:
        section, titles = _section(exhibit), _titles(context, exhibit)
        goes_on = isinstance(exhibit.content, ResultTable) and titles == last
        if not goes_on:
            numbers[section] += 1
        title = f"{section}.{numbers[section]}: {titles[0]}"
        yield Numbered([f"{title} (further columns)" if goes_on else title, *titles[1:]], exhibit.content)
        last = titles


def _section(exhibit: Exhibit) -> str:
    if isinstance(exhibit.content, Plot):
        return "Figure 14.2"
    return "Table 14.1" if exhibit.kind in _OF_DISPOSITION else "Table 14.2"


def _position(context: Context, exhibit: Exhibit, whole: Context) -> tuple[object, ...]:
    parts = whole.parts
    part = len(parts) if exhibit.is_across_estimands else parts.index(context)
    analysis = list(context.plan.analyses).index(exhibit.analysis) if exhibit.analysis else -1
    kind = _ORDER.index(exhibit.kind) if exhibit.kind in _ORDER else len(_ORDER)
    return isinstance(exhibit.content, Plot), _section(exhibit), part, analysis, kind


def _titles(context: Context, exhibit: Exhibit) -> list[str]:
    own = context.plan.submission.titles if context.plan.submission else ()
    if exhibit.is_across_estimands:
        return [exhibit.subject, *own]
    endpoint = context.results.endpoint
    names = {"Estimand": context.name, "Analysis": exhibit.analysis}
    population = endpoint.population(context)
    lines = [
        exhibit.subject,
        endpoint.words,
        "; ".join(f"{kind}: {name}" for kind, name in names.items() if name),
        population and f"Population: {population}",
    ]
    return [*filter(None, lines), *own]
