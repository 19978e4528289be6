"""An analysis's tables in a study report. Each number in them is read from the analysis results data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

from imputeflow.analysis.further import Subgroups
from imputeflow.blocks import Exhibit
from imputeflow.context import Context
from imputeflow.statistics import Place, Statistics
from imputeflow.study.analysis_statistics import AnalysisStatistics
from imputeflow.study.primary import assuming
from imputeflow.tables import ResultTable

P_VALUES = {
    "p-value": "p.value",
    "One-sided p-value against the margin": "p.margin",
    "Adjusted p-value": "p.adjusted",
}


class Line(NamedTuple):
    """A row of a table: its name, and the term whose estimate lies at the place."""

    name: str
    term: str
    place: Place


# Lines under a heading, or under none.
Block = tuple[str | None, Sequence[Line]]


class AnalysisTables:
    def __init__(self, context: Context, name: str, statistics: Statistics) -> None:
        self.context = context
        self.name = name
        self.statistics = statistics
        self.analysis = context.results.analyses.root[name]
        self.whole = Place(context.name, name)
        self.place = AnalysisStatistics(context, name).place

    @property
    def limits(self) -> str:
        return f"{100 * self.analysis.confidence:g}% CI"

    @cached_property
    def footnotes(self) -> list[str]:
        context, analysis = self.context, self.analysis
        missing = f"Missing values: {assuming(context.plan, context.results, self.name)}."
        if analysis.imputed:
            form = " There were {} imputed sets, from the seed {}."
            missing += self.statistics.text(Place(context.name), form, "m", "seed")
        own = context.results.endpoint.footnotes(context, analysis.imputed)
        return [note for note in (analysis.text, missing, self._sizes(), *own) if note]

    def _sizes(self) -> str:
        if not (counts := self.analysis.counts):
            return ""
        sizes = (
            f"{self.statistics.text(self.whole._replace(term=arm), '{}', 'N')} in {arm}"
            for arm in counts.arms
        )
        return f"Subjects analysed: {', '.join(sizes)}. {counts.sentence or ''}".strip()

    def estimate(self, place: Place) -> tuple[str, str]:
        """With its standard error, and then its limits; as a ratio or a percentage where it is read as one."""
        statistics = self.statistics
        scale = next((each for each in ("ratio.", "pct.") if statistics.has(place, f"{each}estimate")), "")
        form = "{} ({})" if statistics.has(place, f"{scale}std.error") else "{}"
        return (
            statistics.text(place, form, f"{scale}estimate", f"{scale}std.error"),
            statistics.text(place, "({}, {})", f"{scale}conf.low", f"{scale}conf.high"),
        )

    def p_value(self, place: Place, name: str) -> str:
        """A hypothesis that a fixed sequence did not reach says so, in place of its adjusted p."""
        verdict = self.statistics.text(place, "{}", "hypothesis") if name == "p.adjusted" else ""
        return self.statistics.text(place, "{}", name) or verdict.capitalize()

    def measure(self, term: str) -> str:
        """What its estimate is."""
        analysis, presentation = self.analysis, self.analysis.presentation
        if term in analysis.measures:
            return f"{analysis.measures[term].capitalize()} (SE)"
        details = analysis.term_details[term]
        if analysis.terms[term].has_ratio:
            return presentation.log_mean if details.scale == "log_mean" else str(analysis.ratio).capitalize()
        return presentation.effect if term in analysis.headline else presentation.mean

    def table(self, first_heading: str, blocks: Sequence[Block], *notes: str) -> ResultTable:
        """A row for each estimate. Where they are not all of one measure, each row names its own."""
        lines = [line for _, block in blocks for line in block]
        measures = list(dict.fromkeys(self.measure(line.term) for line in lines))
        tests = {
            heading: name
            for heading, name in P_VALUES.items()
            if name == "p.value" or any(self.p_value(line.place, name) for line in lines)
        }
        rows: list[Sequence[str] | str] = []
        for heading, block in blocks:
            if heading:
                rows.append(heading)
            for line in block:
                text = f"  {line.name}" if heading else line.name
                if len(measures) > 1:
                    text += f": {self.measure(line.term)}"
                cells = [
                    *self.estimate(line.place),
                    *(self.p_value(line.place, name) for name in tests.values()),
                ]
                rows.append([text, *(cell or "-" for cell in cells)])
        headings = [first_heading, measures[0] if len(measures) == 1 else "Estimate", self.limits, *tests]
        return ResultTable.of_rows(headings, rows, [*notes, *self.footnotes])

    def exhibits(self) -> Iterator[Exhibit]:
        """Of the terms that belong to no visit. The endpoint lays out the others."""
        analysis = self.analysis
        effects: dict[str, list[Line]] = {}
        means: dict[str, list[Line]] = {}
        for term, details in analysis.term_details.items():
            line = Line(term, term, self.place(term))
            if line.place.visit:
                continue
            if term in analysis.headline or term in analysis.measures:
                effects.setdefault(self.measure(term), []).append(line)
            elif details.arm:
                means.setdefault(self.measure(term), []).append(line)
        is_by_visit = any(self.place(term).visit for term in analysis.terms)
        for measure, lines in effects.items():
            subject = "Contrasts" if is_by_visit else "Estimates"
            if analysis.counts and not is_by_visit:
                subject = f"Comparison of the Arms: {measure.removesuffix(' (SE)')}"
            elif len(effects) > 1:
                subject += f": {measure.removesuffix(' (SE)')}"
            table = self.table("Term", [(None, lines)])
            yield Exhibit("result", subject, table, self.name, is_supplement=is_by_visit)
        for lines in means.values():
            table = self.table("Arm", [(None, lines)])
            yield Exhibit(
                "result", "Each Arm's Estimate", replace(table, columns=table.columns[:3]), self.name
            )
        if subgroups := analysis.subgroups:
            table = self.table("Subgroup", list(self._subgroup_blocks(subgroups)), subgroups.text)
            yield Exhibit("subgroups", "Comparison of the Arms in Subgroups", table, self.name)

    def _subgroup_blocks(self, subgroups: Subgroups) -> Iterator[Block]:
        for term, column in product(
            subgroups.leading, dict.fromkeys(level.column for level in subgroups.levels)
        ):
            place, lines = self.place(term), []
            for level in (level for level in subgroups.levels if level.column == column):
                subgroup = f"{column} = {level.level}"
                size = self.statistics.text(self.whole._replace(subgroup=subgroup), " (n={})", "n")
                lines.append(Line(level.level + size, term, place._replace(subgroup=subgroup)))
            test = self.statistics.text(
                place._replace(subgroup=column), " (interaction p:\N{NO-BREAK SPACE}{})", "p.interaction"
            )
            yield f"{term}, by {column}{test}", lines
