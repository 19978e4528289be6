"""A formula's analysis as a paper prints it: by the user's labels, with each reference level shown."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from imputeflow.analysis.balance import BALANCE_HEADINGS, BALANCE_NOTE
from imputeflow.blocks import Exhibit
from imputeflow.results import TermDetails
from imputeflow.study.analysis_tables import AnalysisTables
from imputeflow.study.names import Names
from imputeflow.tables import ResultTable
from imputeflow.term_parts import Part

Row = Sequence[str] | str


class FormulaTables(AnalysisTables):
    @property
    def names(self) -> Names:
        return Names(self.context.dataset.columns)

    def details(self, term: str) -> TermDetails:
        return self.analysis.term_details[term]

    def exhibits(self) -> Iterator[Exhibit]:
        """A table of the coefficients, and one for each margin; of curves, one of their values."""
        terms = self.analysis.term_details
        by_measure: dict[str, list[str]] = {}
        for term in self.analysis.headline:
            if not terms[term].margin and not terms[term].time:
                by_measure.setdefault(self.measure(term), []).append(term)
        for measure, own in by_measure.items():
            table = self._table("Term", measure, list(self._coefficient_rows(own)))
            yield Exhibit("result", self._subject(measure), table, self.name)
        standardised: dict[str | None, list[str]] = {}
        for term, details in terms.items():
            if details.margin or details.time:
                standardised.setdefault(details.margin, []).append(term)
        for margin, own in standardised.items():
            subject = self.analysis.measures[own[0]].title()
            table = self._table(self._grouping(own[0]), "Estimate (SE)", list(self._measure_rows(own)))
            yield Exhibit(
                "result", f"Standardised {subject}: {margin}" if margin else subject, table, self.name
            )
        yield from self._balance_and_medians()

    def _subject(self, measure: str) -> str:
        """In the plural: "Odds Ratios", "Ratios of Means"."""
        head, of, rest = measure.removesuffix(" (SE)").partition(" of ")
        return f"{head.title()}s{of}{rest.title()}"

    def _table(self, first_heading: str, measure: str, rows: Sequence[Row]) -> ResultTable:
        table = ResultTable.of_rows([first_heading, measure, self.limits, "p-value"], rows, self.footnotes)
        has_tests = any(table.columns[-1].cells)
        return table if has_tests else replace(table, columns=table.columns[:-1])

    def _row(self, name: str, term: str) -> list[str]:
        place = self.place(term)
        p_value = self.p_value(place, "p.value") if self._has_a_null(term) else ""
        return [name, *(cell or "-" for cell in self.estimate(place)), p_value]

    def _has_a_null(self, term: str) -> bool:
        """Nobody asks whether a group's own mean, risk or survival is 0."""
        details = self.details(term)
        if term in self.context.plan.analyses[self.name].contrasts:
            return True
        if any(part.reference is not None for part in details.parts):
            return True
        if details.margin:
            return self.analysis.measures[term] == "slope"
        return self.analysis.presentation.tests_means

    def _coefficient_rows(self, terms: Sequence[str]) -> Iterator[Row]:
        """A category heads its levels. Where each level of the response has an equation, that heads them all."""
        for outcome, own in groupby(terms, lambda term: self.details(term).outcome):
            indent = ""
            if outcome:
                yield self.names.of_term([outcome])
                indent = "  "
            for category, together in groupby(own, self._category_of):
                if category is None:
                    yield from (self._row(indent + self._name_of(term), term) for term in together)
                    continue
                yield indent + self.names.of_factor(category)
                if category.reference is not None:
                    reference = self.names.of_level(category.column, category.reference)
                    yield [f"{indent}  {reference}", "Reference", "", ""]
                for term in together:
                    level = self.names.by_level(self.details(term).parts[0]).level
                    yield self._row(f"{indent}  {self.names.of_level(category.column, str(level))}", term)

    def _category_of(self, term: str) -> Part | None:
        """What the terms for the levels of one category share."""
        parts = [self.names.by_level(part) for part in self.details(term).parts]
        return replace(parts[0], level=None) if len(parts) == 1 and parts[0].level is not None else None

    def _name_of(self, term: str) -> str:
        return self.names.of_term(self.details(term).parts) or ("All" if term == "Intercept" else term)

    def _grouping(self, term: str) -> str:
        parts = self.details(term).parts
        return self.names.of_factor(parts[0]) if parts else "Group"

    def _measure_rows(self, terms: Sequence[str]) -> Iterator[Row]:
        """Each measure, at each time, under its own heading."""
        blocks: dict[str, list[str]] = {}
        for term in terms:
            measure, time = self.analysis.measures[term].capitalize(), self.details(term).time
            blocks.setdefault(f"{measure} at {time}" if time else measure, []).append(term)
        for heading, own in blocks.items():
            yield heading
            for term in own:
                parts = self.details(term).parts
                yield self._row(f"  {self.names.of_group(parts[0]) if parts else 'All'}", term)

    def _balance_and_medians(self) -> Iterator[Exhibit]:
        analysis, text = self.analysis, self.statistics.text
        if analysis.balance:
            rows = []
            for term, each in analysis.balance.items():
                place = self.whole._replace(term=term, scenario="balance")
                figures = (text(place, "{}", f"smd.{name}") or "-" for name in ("before", "after", "worst"))
                rows.append([self.names.of_term(each.level_parts), *figures])
            table = ResultTable.of_rows(BALANCE_HEADINGS, rows, [BALANCE_NOTE, self._effective_sizes()])
            yield Exhibit("balance", "Balance of the Confounders", table, self.name)
        if medians := [level for level, curve in analysis.curves.items() if curve.median]:
            rows = []
            for level in medians:
                place = self.whole._replace(term=level, scenario="median")
                median, low, high = (
                    text(place, "{}", name) or "not reached" for name in ("median", "conf.low", "conf.high")
                )
                rows.append([self.names.of_level(analysis.group_column, level), median, f"({low}, {high})"])
            headings = [self._grouping(next(iter(analysis.terms))), "Median", self.limits]
            table = ResultTable.of_rows(headings, rows, self.footnotes)
            yield Exhibit("medians", "Median Time to the Event", table, self.name)

    def _effective_sizes(self) -> str:
        sizes = (
            self.names.of_level(exposure.column, level)
            + self.statistics.text(
                self.whole._replace(term=level, scenario="propensity"), ", {} of {}", "n.effective", "n"
            )
            for level, exposure in self.analysis.propensity.items()
        )
        return f"Effective sample sizes after weighting: {'; '.join(sizes)}."
