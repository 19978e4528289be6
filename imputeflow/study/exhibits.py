"""A run's statistics, and its tables and figures as a paper numbers them, or section 14 of a study report (ICH E3)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from imputeflow.blocks import KINDS, ON_REQUEST, ON_REQUEST_IN_A_PAPER, Exhibit, Plot
from imputeflow.context import Context
from imputeflow.endpoint import PLAIN_TABLE
from imputeflow.plan.submission import OutputPlan, SubmissionPlan
from imputeflow.results import Result
from imputeflow.statistics import Place, Statistic, Statistics, statistics_at
from imputeflow.study.steps import ACROSS_ESTIMANDS, WITHIN_AN_ESTIMAND, results_by_step
from imputeflow.tables import ResultTable


@dataclass(frozen=True)
class Numbered:
    """`number` is such as "Table 14.2.1". The user's own `footnotes` stand before the content's."""

    number: str
    titles: Sequence[str]
    content: ResultTable | Plot
    footnotes: Sequence[str] = ()


@dataclass(frozen=True)
class Exhibits:
    """`notes` tell the user what the plan asked for in vain."""

    chosen: list[Numbered]
    notes: list[str]


_Found = tuple[Context, Exhibit]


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


def exhibits_of(whole: Context) -> Exhibits:
    """Those that the plan's `submission.outputs` lists, in its order; or else the usual ones."""
    statistics, settings = statistics_of(whole), whole.plan.submission or SubmissionPlan()
    found = [
        (context, exhibit)
        for context, result in _results_of(whole)
        for exhibit in result.to_exhibits(context, statistics)
    ]
    found.sort(key=lambda each: _position(each[0], each[1], whole))
    notes = list(_unused_decimals(settings, whole))
    if isinstance(settings.outputs, tuple):
        groups = [
            (entry, [each for each in found if _is_asked_for(*each, entry)]) for entry in settings.outputs
        ]
        exported = {None, *(part.name for part in whole.parts)}
        notes += (
            f"submission.outputs asks for '{entry.show}', but the run has no such table or figure to show there."
            for entry, own in groups
            if not own and entry.estimand in exported
        )
    else:
        on_request = ON_REQUEST_IN_A_PAPER if _is_of_a_paper(whole) else ON_REQUEST
        usual = [each for each in found if settings.outputs == "all" or each[1].kind not in on_request]
        groups = [(OutputPlan(show=each[1].kind), [each]) for each in usual]
    return Exhibits(list(_numbered(groups, settings)), notes)


def _is_of_a_paper(context: Context) -> bool:
    return all(part.plan.endpoint == PLAIN_TABLE for part in context.parts)


def _is_asked_for(context: Context, exhibit: Exhibit, entry: OutputPlan) -> bool:
    return (
        exhibit.kind == entry.show
        and (entry.estimand in (None, context.name) or exhibit.is_across_estimands)
        and (entry.analysis in (None, exhibit.analysis) or exhibit.analysis is None)
    )


def _unused_decimals(settings: SubmissionPlan, whole: Context) -> Iterator[str]:
    if isinstance(settings.decimals, dict) and len(whole.parts) == len(whole.plan.parts()):
        known = {name for part in whole.parts for name in part.parameter_names}
        for name in (name for name in settings.decimals if name not in known):
            yield f"submission.decimals names '{name}', which is no parameter, outcome or estimand of the run."


def _numbered(
    groups: Sequence[tuple[OutputPlan, Sequence[_Found]]], settings: SubmissionPlan
) -> Iterator[Numbered]:
    """Where one number of the user's covers several exhibits, they are its .1, .2 and so on. Ours avoid the user's."""
    taken = {_stated_number(entry, own[0][1]) for entry, own in groups if entry.number and own}
    for entry, own in groups:
        for place, (context, exhibit) in enumerate(own, 1):
            if entry.number:
                number = _stated_number(entry, exhibit) + (f".{place}" if len(own) > 1 else "")
            else:
                candidates = (f"{_stem(context, exhibit)}{place}" for place in count(1))
                number = next(each for each in candidates if each not in taken)
                taken.add(number)
            yield Numbered(
                number,
                _titles(context, exhibit, entry, settings, len(own) > 1),
                exhibit.content,
                entry.footnotes,
            )


def _word(exhibit: Exhibit) -> str:
    return "Figure" if isinstance(exhibit.content, Plot) else "Table"


def _stated_number(entry: OutputPlan, exhibit: Exhibit) -> str:
    number = str(entry.number)
    return f"{_word(exhibit)} {number}" if number[0].isdigit() else number


def _stem(context: Context, exhibit: Exhibit) -> str:
    """Its number, but for the count at the end."""
    if _is_of_a_paper(context):
        return f"{_word(exhibit)} {'S' if exhibit.is_supplement else ''}"
    return f"{_word(exhibit)} 14.{1 if exhibit.kind in ('disposition', 'table_one') else 2}."


def _position(context: Context, exhibit: Exhibit, whole: Context) -> tuple[object, ...]:
    """Another package's kind comes after ours."""
    parts = whole.parts
    kind = KINDS.index(exhibit.kind) if exhibit.kind in KINDS else len(KINDS)
    part = len(parts) if exhibit.is_across_estimands else parts.index(context)
    analysis = list(context.plan.analyses).index(exhibit.analysis) if exhibit.analysis else -1
    comes_last = exhibit.is_supplement and _is_of_a_paper(whole)
    return comes_last, isinstance(exhibit.content, Plot), kind, part, analysis, exhibit.is_supplement


def _titles(
    context: Context, exhibit: Exhibit, entry: OutputPlan, settings: SubmissionPlan, is_one_of_several: bool
) -> list[str]:
    """A title of the user's replaces ours, unless ours are needed to tell several exhibits apart."""
    ours, population = [exhibit.subject], entry.population
    if not exhibit.is_across_estimands:
        endpoint, names = context.results.endpoint, {"Estimand": context.name, "Analysis": exhibit.analysis}
        ours += [endpoint.words or "", "; ".join(f"{kind}: {name}" for kind, name in names.items() if name)]
        population = population or settings.population_of(context.name)
        if not population and (stated := endpoint.population(context)):
            population = f"Population: {stated}"
    lines = [*entry.title, *(ours if is_one_of_several or not entry.title else ())]
    return [line for line in (*lines, population, *settings.titles) if line]
