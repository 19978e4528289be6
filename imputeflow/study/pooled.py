"""results.json's `analyses`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from pydantic import Field, InstanceOf, RootModel

from imputeflow.analysis.balance import Exposure, SetBalance, TermBalance
from imputeflow.analysis.counts import Analysed
from imputeflow.analysis.fits import Fits
from imputeflow.analysis.further import (
    Covariance,
    FittedCurve,
    GroupCurve,
    SecondFit,
    Subgroups,
    medians_table,
)
from imputeflow.analysis.model import Presentation, presentation_of
from imputeflow.blocks import Exhibit, PageSection, Topic
from imputeflow.context import Context
from imputeflow.events import Event
from imputeflow.findings import Finding, finding
from imputeflow.results import JsonObject, Metrics, Number, Result, TermDetails, TermResult, estimate_columns
from imputeflow.statistics import Statistic, Statistics
from imputeflow.study.names import Names
from imputeflow.tables import Cell, ResultColumn, ResultTable

COMPARATORS = {
    "direct_likelihood": "Direct likelihood on the observed data",
    "conditional_mean": "Conditional means, jackknife",
    "bootstrap": "Bootstrap, then imputation",
    "as_observed": "As observed",
    "complete_case": "Complete cases",
}
_NOTES = {
    "direct_likelihood": "This fit uses no imputed value, and assumes that the outcomes are missing at random.",
    "conditional_mean": "The jackknife gives the estimate's variance over repeated trials. Under a reference-based "
    "assumption that is smaller than Rubin's variance, which does not let the assumption add information.",
    "bootstrap": "This is the variance over repeated trials (von Hippel and Bartlett 2021). Under a reference-based "
    "assumption it is smaller than Rubin's.",
}
_REWEIGHTED = (
    "The slope is that of the column in the log odds of being observed. The standard errors are too small where "
    "the effective m is low."
)
_METRICS = (
    "estimate",
    "std_error",
    "df",
    "p_value",
    "ci_low",
    "ci_high",
    "riv",
    "fmi",
    "mc_error",
    "p_margin",
)
_LARGEST_MC_SHARE = 0.1
_LARGEST_FMI = 0.7
FMI_NOTE = "FMI is the fraction of missing information: the share of a term's variance that is due to missing values."
_MOST_TERMS_PRINTED = 10


class Comparator(JsonObject):
    """A fit that uses no imputed set, or the reason why there is none."""

    n: int | None = None
    terms: dict[str, TermResult] = {}
    variance_components: dict[str, Number] = {}
    reason: str | None = None


class JointResult(JsonObject):
    method: str
    terms: list[str]
    statistic: Number
    df1: int
    df2: Number
    p_value: Number


class Reweighted(JsonObject):
    column: str
    slope: float
    effective_m: Number
    terms: dict[str, TermResult]


class AnalysisResult(JsonObject):
    """`headline` lists the terms that are not nuisance terms. Only a result that was just computed has `fits`."""

    model: str
    formula: str | None
    text: str
    n: int
    confidence: float
    ratio: str | None
    terms: dict[str, TermResult]
    term_details: dict[str, TermDetails]
    headline: list[str]
    # False where it was fitted once, to the observed data.
    imputed: bool = True
    margin: float | None = None
    counts: Analysed | None = None
    # What each term is called that is not on the model's own scale, such as a risk difference beside odds ratios.
    measures: dict[str, str] = {}
    covariance: Covariance | None = None
    subgroups: Subgroups | None = None
    complete_case: Comparator = Comparator()
    as_observed: Comparator | None = None
    bootstrap: Comparator | None = None
    direct_likelihood: Comparator | None = None
    conditional_mean: Comparator | None = None
    r_squared: dict[str, Number] = {}
    variance_components: dict[str, Number] = {}
    tests: dict[str, JointResult] = {}
    reweighted: list[Reweighted] = []
    # The knots, or other numbers, that fix each basis of the formula.
    bases: dict[str, list[Number]] = {}
    fitted_curves: list[FittedCurve] = []
    second_fit: SecondFit | None = None
    # Under propensity weights: by the term of their model, and by the level of the exposure.
    balance: dict[str, TermBalance] = {}
    propensity: dict[str, Exposure] = {}
    curves: dict[str, GroupCurve] = {}
    fits: InstanceOf[Fits] | None = Field(default=None, exclude=True)

    @property
    def unimputed(self) -> tuple[str, Comparator]:
        """The fit that stands beside every pooled one, and its name."""
        return (
            (COMPARATORS["as_observed"], self.as_observed)
            if self.as_observed
            else ("Complete cases", self.complete_case)
        )

    @property
    def presentation(self) -> Presentation:
        return presentation_of(self.model)

    @property
    def group_column(self) -> str | None:
        """The one whose levels have the `curves`."""
        return next((part.column for each in self.term_details.values() for part in each.parts), None)

    @property
    def mean_name(self) -> str | None:
        """What the exponential of an arm's own term is, such as a rate."""
        has_log_means = any(details.scale == "log_mean" for details in self.term_details.values())
        return self.ratio.removesuffix(" ratio") if self.ratio and has_log_means else None

    def ratio_of(self, term: str) -> str | None:
        """Not every term of a model with ratios has one: a difference of risks, say."""
        return self.ratio if term in self.terms and self.terms[term].has_ratio else None

    def estimate_tables(self, name: str, labels: Mapping[str, str] = {}) -> list[ResultTable]:
        """One table; and a second for several nuisance terms, or for a contrast that has no ratio."""
        subtitle = f"{self.model}: {self.formula}" if self.formula else self.model
        if not self.imputed:
            subtitle += ", not imputed"
        notes = [f"There is no complete-case fit. {reason}"] if (reason := self.complete_case.reason) else []
        if self.counts and self.counts.sentence:
            notes.append(self.counts.sentence)
        if self.margin is not None:
            notes.append(
                f"The p against the margin of {self.margin:g} is one-sided: compare it with half of alpha."
            )
        if any(row.estimate is None and row.statistic is not None for row in self.terms.values()):
            notes.append(
                "A failure has no number, so there is a test alone. z is above 0 where the treated arm ranks higher."
            )
        main = [
            term for term in self.headline if self.terms[term].has_ratio or not self.ratio
        ] or self.headline
        others, has_all = [term for term in self.terms if term not in main], main == self.headline
        has_one_measure = not self.ratio or self.measures.keys().isdisjoint(others)
        if has_all and has_one_measure and len(others) <= (1 if self.ratio else 2):
            return [ResultTable(name, self._columns(list(self.terms), labels), notes, subtitle)]
        is_printed = not has_all or len(self.terms) <= _MOST_TERMS_PRINTED
        # A column has one heading, so terms with a ratio and terms with none stand in tables of their own.
        groups = [[term for term in others if self.terms[term].has_ratio == each] for each in (False, True)]
        title = self.presentation.curve.capitalize() if self.curves else "Other terms"
        return [
            ResultTable(name, self._columns(main, labels), notes, subtitle),
            *(
                ResultTable(title, self._columns(each, labels), (), name, is_printed)
                for each in groups
                if each
            ),
        ]

    def companion_tables(self, name: str) -> Iterator[ResultTable]:
        """What the estimates cannot be read without."""
        if any(curve.median for curve in self.curves.values()):
            yield replace(medians_table(self.curves, self.confidence, "Group"), subtitle=name)
        if self.balance:
            yield from SetBalance(self.balance, self.propensity).to_tables(name)

    def _shown(self, term: str) -> TermResult:
        has_no_null = self.mean_name or not self.presentation.tests_means
        row = self.terms[term]
        return row.model_copy(update={"p_value": None}) if has_no_null and term not in self.headline else row

    def _columns(self, terms: list[str], labels: Mapping[str, str]) -> list[ResultColumn]:
        rows, (beside, cases) = list(map(self._shown, terms)), self.unimputed
        ratio = (self.mean_name if set(terms).isdisjoint(self.headline) else None) or self.ratio
        pooled = [
            *estimate_columns(rows, ratio, self.confidence),
            ResultColumn(
                "df",
                [None if row.std_error is None else row.df or math.inf for row in rows],
                "{number}",
                in_terminal=False,
            ),
        ]
        if self.imputed:
            pooled.append(ResultColumn("FMI", [row.fmi for row in rows], "{whole_percent}"))
            pooled.append(
                ResultColumn("MC error", [row.mc_error for row in rows], "{rough}", in_terminal=False)
            )
        source = "Pooled over the imputed sets" if self.imputed else "With no imputed value"
        columns = [
            ResultColumn(
                "Term", [Cell(term, labels.get(term) or self.measures.get(term, "")) for term in terms]
            )
        ]
        columns += [replace(each, group=f"{source}, n = {self.n:,}") for each in pooled]
        if any(term.estimate is not None for term in cases.terms.values()):
            group = beside + (" at each visit" if self.presentation.fits_each_visit else f", n = {cases.n:,}")
            estimate, interval, *_ = estimate_columns(
                [cases.terms.get(t) for t in terms], ratio, self.confidence
            )
            columns.append(replace(estimate, group=group, role="aside"))
            if not (self.margin is not None and ratio):  # That table would be wider than the page.
                columns.append(replace(interval, group=group, role="aside", in_terminal=False))
        return columns

    def further_tables(self, name: str) -> Iterator[ResultTable]:
        """What stands beside the pooled estimates."""

        def table(title: str, columns: list[ResultColumn], *notes: str) -> ResultTable:
            return ResultTable(title, columns, notes, name, in_terminal=False)

        if self.counts:
            yield self.counts.to_table(name)
        for key, note in _NOTES.items():
            if (fit := getattr(self, key)) and fit.reason:
                yield table(COMPARATORS[key], [], f"There is no such fit. {fit.reason}")
            elif fit:
                terms = [term for term in self.headline if term in fit.terms]
                pooled, *_ = estimate_columns(
                    [self.terms[term] for term in terms], self.ratio, self.confidence
                )
                columns = [
                    ResultColumn("Term", terms),
                    *estimate_columns([fit.terms[term] for term in terms], self.ratio, self.confidence),
                    replace(pooled, heading=f"Pooled {pooled.heading.lower()}", role="aside"),
                    ResultColumn("Pooled SE", [self.terms[t].std_error for t in terms], "{number}", "aside"),
                ]
                yield table(COMPARATORS[key], columns, note)
        if tests := self.tests.values():
            columns = [
                ResultColumn("Test", list(self.tests)),
                ResultColumn("Terms", [test.terms for test in tests]),
                ResultColumn("Method", [test.method for test in tests]),
                ResultColumn("F", [test.statistic for test in tests], "{number}"),
                ResultColumn(
                    "df", [(test.df1, test.df2 or math.inf) for test in tests], "{number} and {number}"
                ),
                ResultColumn("p", [test.p_value for test in tests], "{p}", "key"),
            ]
            yield ResultTable("Joint tests", columns, subtitle=name)
        if self.r_squared:
            columns = estimate_columns([TermResult(**self.r_squared, std_error=None)], None, self.confidence)
            yield table("Explained variance", [ResultColumn("Measure", ["Pooled R²"]), *columns[:2]])
        if self.subgroups:
            yield from self.subgroups.to_tables(name, self.ratio, self.confidence)
        if self.covariance:
            yield replace(self.covariance.to_table(name), in_terminal=not self.imputed)
        if components := self.variance_components:
            columns = [
                ResultColumn("Component", list(components)),
                ResultColumn(
                    "Mean over the sets" if self.imputed else "Estimate",
                    list(components.values()),
                    "{number}",
                ),
            ]
            if direct := self.direct_likelihood and self.direct_likelihood.variance_components:
                columns.append(
                    ResultColumn("Direct likelihood", list(map(direct.get, components)), "{number}", "aside")
                )
            yield replace(table("Variance components", columns), folded=len(components) > 4)
        if lines := [(term, each) for term in self.headline for each in self.reweighted]:
            columns = [
                ResultColumn("Term", [term for term, _ in lines]),
                ResultColumn("Slope", [each.slope for _, each in lines], "{number}"),
                ResultColumn("Effective m", [each.effective_m for _, each in lines], "{number}"),
                *estimate_columns([each.terms[term] for term, each in lines], self.ratio, self.confidence),
            ]
            yield table(
                f"Reweighted for missingness that depends on {lines[0][1].column}", columns, _REWEIGHTED
            )

    def findings(self, name: str, m: int = 0) -> Iterator[Finding]:
        """`m` is needed for fits that `analyse` did not make."""
        if (second := self.second_fit) and second.disagrees:
            problem = (
                f"In analysis '{name}', statsmodels' estimate of {second.term} differs from ours by "
                f"{second.largest_difference:.2g} standard errors."
            )
            yield finding(
                "second_fit_differs", None, problem, "Check the model for collinearity or separation."
            )
        terms = {term: self.terms[term] for term in self.headline}
        share, noisiest = _largest({term: _mc_share(row) for term, row in terms.items()})
        if (m := m or len(self.fits or ())) and share > _LARGEST_MC_SHARE:
            needed = math.ceil(m * (share / _LARGEST_MC_SHARE) ** 2 / 10) * 10
            problem = (
                f"In analysis '{name}', another seed would move {noisiest} by about {share:.0%} of its "
                "standard error."
            )
            yield finding("too_few_sets", None, problem, f"Set imputation.m to {needed} or more, or to auto.")
        fmi, weakest = _largest({term: row.fmi or 0 for term, row in terms.items()})
        if fmi > _LARGEST_FMI:
            problem = (
                f"In analysis '{name}', {fmi:.0%} of the information on {weakest} is missing, so "
                "the result rests mostly on the imputation model."
            )
            yield finding(
                "high_fmi", None, problem, "Add auxiliary columns, and try imputation.mnar for sensitivity."
            )


def _mc_share(row: TermResult) -> float:
    return row.mc_error / row.std_error if row.mc_error and row.std_error else 0


def _largest(values: dict[str, float]) -> tuple[float, str]:
    term = max(values, key=values.__getitem__)
    return values[term], term


class Analyses(RootModel[dict[str, AnalysisResult]], Result):
    @property
    def terms(self) -> dict[tuple[str, str], TermResult]:
        """By the analysis's name and the term's."""
        return {(name, term): row for name, each in self.root.items() for term, row in each.terms.items()}

    @property
    def fits(self) -> dict[str, Fits]:
        return {name: each.fits for name, each in self.root.items() if each.fits}

    def records(self) -> dict[str, list[dict[str, Any]]]:
        """Of each pooled analysis, the fit to each set."""
        return {name: fits.to_records() for name, fits in self.fits.items() if fits.analysis.is_pooled}

    def sets_needed(self, m: int, target: float) -> int:
        """The m at which every term's Monte Carlo error, which falls as 1 / sqrt(m), is `target` standard errors."""
        return max(m, math.ceil(m * (max(map(_mc_share, self.terms.values()), default=0) / target) ** 2))

    def to_events(self) -> list[Event]:
        return [event for fits in self.fits.values() for event in fits.events]

    def to_findings(self) -> list[Finding]:
        return [found for name, each in self.root.items() for found in each.findings(name)]

    def to_metrics(self) -> Metrics:
        metrics: dict[tuple[str, ...], float | None] = {
            (*key, name): getattr(row, name) for key, row in self.terms.items() for name in _METRICS
        }
        for name, analysis in self.root.items():
            if analysis.balance:
                metrics[name, "largest_smd"] = max(abs(each.after or 0) for each in analysis.balance.values())
            if analysis.subgroups:
                for each in analysis.subgroups.interactions:
                    metrics |= {
                        (name, term, f"p_interaction_{each.column}"): each.p_value for term in each.terms
                    }
        return metrics

    def to_tables(self) -> Iterator[ResultTable]:
        for name, each in self.root.items():
            yield from (*each.estimate_tables(name), *each.companion_tables(name), *each.further_tables(name))

    def to_sections(self, context: Context) -> list[PageSection]:
        from imputeflow.study.sections.analyses import further_section, results_section

        return [results_section(self, context), further_section(self)]

    def to_methods(self, context: Context) -> dict[Topic, list[str]]:
        from imputeflow.study.analysis_text import analysis_sentences

        return {Topic.ANALYSES: analysis_sentences(self, context.plan)}

    def to_statistics(self, context: Context) -> Iterator[Statistic]:
        from imputeflow.study.analysis_statistics import AnalysisStatistics

        for name in self.root:
            yield from AnalysisStatistics(context, name)

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterator[Exhibit]:
        from imputeflow.study.analysis_tables import AnalysisTables
        from imputeflow.study.formula_tables import FormulaTables
        from imputeflow.study.sections.analyses import analysis_figures

        for name, analysis in self.root.items():
            is_of_arms = any(details.arm for details in analysis.term_details.values())
            tables = FormulaTables if analysis.formula and not is_of_arms else AnalysisTables
            yield from tables(context, name, statistics).exhibits()
            yield from analysis_figures(name, analysis, Names(context.dataset.columns))


def shows_fmi(tables: Iterable[ResultTable]) -> bool:
    """A page with such a table spells the abbreviation out, once."""
    return any(column.heading == "FMI" for table in tables for column in table.columns)
