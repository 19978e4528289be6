"""A study report's tables of an outcome at visits, with a column for each arm."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

from imputeflow.blocks import Exhibit
from imputeflow.context import Context
from imputeflow.statistics import Place, Statistics
from imputeflow.study.analysis_statistics import SOURCES
from imputeflow.study.analysis_tables import P_VALUES, AnalysisTables
from imputeflow.tables import ResultTable
from imputeflow.trial.sensitivity.tables import assumption_exhibits
from imputeflow.trial.summary import arm_headings, outside_notes
from imputeflow.trial.visits.disposition import EVENT, OF_ALL_VISITS
from imputeflow.trial.visits.keys import visits_of
from imputeflow.trial.visits.plots import dropout_plot
from imputeflow.trial.visits.summary import TrialSummary
from imputeflow.trial.visits.table.account import account_of

_Rows = Iterator[Sequence[str] | str]
_SUMMARIES = {"average": "Average over the visits", "last": "Last visit on treatment"}


def exhibits_of(summary: TrialSummary, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
    yield Exhibit(
        "disposition", "Disposition and Missing Outcomes", _disposition(summary, context, statistics)
    )
    yield Exhibit("dropout_plot", "Subjects with No Further Outcome", dropout_plot(summary))
    for name in context.results.analyses.root:
        tables = AnalysisTables(context, name, statistics)
        if table := _efficacy(summary, tables):
            yield Exhibit("result", "Efficacy Results by Visit", table, name)
        yield from assumption_exhibits(tables)


def _disposition(summary: TrialSummary, context: Context, statistics: Statistics) -> ResultTable:
    arms, whole = [*summary.arms, None], Place(context.name)
    places = [place for place, _ in statistics.rows if place.estimand == context.name and not place.analysis]

    def row(level: str, visit: str | None = None) -> list[str]:
        form = ("{}/{} ({})", "n", "N", "pct") if level == "Missing outcomes" else ("{} ({})", "n", "pct")
        cells = (statistics.text(whole._replace(visit=visit, term=arm, level=level), *form) for arm in arms)
        return [f"  {level}", *cells]

    levels = ["Observed", "Missing"]
    notes = ["A subject who missed the last visit may not have stopped treatment, and the reverse."]
    notes += outside_notes(statistics, context.name)
    if summary.total("set_aside"):
        levels.append("Set aside")
        notes.append("Set aside: observed after an intercurrent event, and not analysed.")
    events = dict.fromkeys(place.level for place in places if place.level and place.level.startswith(EVENT))
    rows: list[Sequence[str] | str] = ["All visits", *map(row, [*OF_ALL_VISITS, *events])]
    for visit in dict.fromkeys(place.visit for place in places if place.visit):
        rows += [_visit_heading(visit, context), *(row(level, visit) for level in levels)]
    return ResultTable.of_rows(["n (%)", *arm_headings(statistics, whole, arms)], rows, notes)


def _visit_heading(visit: str, context: Context) -> str:
    """In AVISIT's words, where the table has them."""
    frame, trial = context.dataset.frame, visits_of(context.plan.endpoint)
    if visit in _SUMMARIES:
        return _SUMMARIES[visit]
    if trial.visit and "AVISIT" in frame:
        layout = account_of(context.dataset, trial).layout
        words = (
            frame["AVISIT"][layout.visit_of_row[: len(frame)] == layout.visits.index(visit)].dropna().unique()
        )
        visit = str(words[0]) if len(words) == 1 else visit
    return f"Visit {visit}" if visit[0].isdigit() else visit


def _efficacy(summary: TrialSummary, tables: AnalysisTables) -> ResultTable | None:
    by_visit: dict[str, list[str]] = {}
    for term in tables.analysis.terms:
        if visit := tables.place(term).visit:
            by_visit.setdefault(visit, []).append(term)
    if not by_visit:
        return None
    arms = list(summary.arms)
    rows = [*_subject_rows(tables, arms)]
    for visit, terms in by_visit.items():
        rows.append(_visit_heading(visit, tables.context))
        lines = [*_count_lines(tables, visit, arms), *_estimate_lines(tables, terms, arms)]
        rows += ([f"  {name}", *cells] for name, cells in lines if any(cells))
    notes = [*tables.footnotes, f"Each comparison is with {summary.reference}."]
    return ResultTable.of_rows(
        ["Statistic", *arm_headings(tables.statistics, tables.whole, arms)], rows, notes
    )


def _subject_rows(tables: AnalysisTables, arms: Sequence[str]) -> _Rows:
    def cells(level: str, form: str, *names: str) -> list[str]:
        return [
            tables.statistics.text(tables.whole._replace(term=arm, level=level), form, *names) for arm in arms
        ]

    if (counts := tables.analysis.counts) and counts.excluded:
        yield "Subjects"
        for level in ("Population", *(f"Left out: {reason}" for reason in counts.excluded)):
            yield [f"  {level}", *cells(level, "{}", "n")]
    if any(baselines := cells("Baseline", "{} ({})", "mean", "sd")):
        yield "Baseline"
        yield ["  Mean (SD)", *baselines]


def _count_lines(tables: AnalysisTables, visit: str, arms: Sequence[str]) -> Iterator[tuple[str, list[str]]]:
    for level in SOURCES.values():
        place = tables.whole._replace(visit=visit, level=level)
        counts = [tables.statistics.text(place._replace(term=arm), "{}", "n") for arm in arms]
        if set(counts) != {"0"} or level == "Observed" or (level == "Imputed" and tables.analysis.imputed):
            yield f"n {level.lower()}", counts


def _estimate_lines(
    tables: AnalysisTables, terms: Sequence[str], arms: Sequence[str]
) -> Iterator[tuple[str, list[str]]]:
    """Of one visit's terms: the arms' own means, their comparisons with the reference, and the tests of those."""
    details = tables.analysis.term_details
    means = {details[term].arm: term for term in terms if not details[term].reference}
    effects = {details[term].arm: term for term in terms if details[term].reference}

    def cells(by_arm: Mapping[str | None, str], text_at: Callable[[Place], str]) -> list[str]:
        return [text_at(tables.place(by_arm[arm])) if arm in by_arm else "" for arm in arms]

    for by_arm in filter(None, (means, effects)):
        yield (
            tables.measure(next(iter(by_arm.values()))),
            cells(by_arm, lambda place: tables.estimate(place)[0]),
        )
        yield f"  {tables.limits}", cells(by_arm, lambda place: tables.estimate(place)[1])
    for heading, name in P_VALUES.items():
        yield f"  {heading}", cells(effects, partial(tables.p_value, name=name))
