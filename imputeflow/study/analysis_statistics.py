"""An analysis's rows of the analysis results data."""

from collections.abc import Iterator, Sequence

import numpy as np

from imputeflow.analysis.counts import NOT_IMPUTED, Analysed
from imputeflow.analysis.further import Subgroups
from imputeflow.context import Context
from imputeflow.results import TermResult
from imputeflow.statistics import Figure, Place, Statistic, statistics_at
from imputeflow.study.pooled import COMPARATORS

# Where an analysis's outcomes came from, in the order of its table.
SOURCES = {
    "observed": "Observed",
    "imputed": "Imputed",
    "assigned": "Assigned",
    "non_responder": "Counted as no response",
    "bracketed": "Counted as a response",
    "missing": "Without a value",
    "not_analysed": "Off treatment",
}


class AnalysisStatistics:
    """Means get one decimal more than the data, and SDs and SEs two."""

    def __init__(self, context: Context, name: str) -> None:
        self.context = context
        self.name = name
        self.analysis = context.results.analyses.root[name]
        self.whole = Place(context.name, name)

    def place(self, term: str) -> Place:
        details = self.analysis.term_details[term]
        if visit := self.context.results.endpoint.visit_of(details):
            return self.whole._replace(visit=visit, term=details.arms)
        return self.whole._replace(term=term)

    def __iter__(self) -> Iterator[Statistic]:
        analysis = self.analysis
        figures: dict[str, Figure] = {
            "method": (analysis.text, None),
            "n": (analysis.n, 0),
            "conf.level": (analysis.confidence, 3),
        }
        yield from statistics_at(self.whole, analysis.model, **figures)
        if analysis.counts:
            yield from self._of_counts(analysis.counts)
        for term, row in analysis.terms.items():
            yield from self.of_term(self.place(term), row)
        for key, scenario in COMPARATORS.items():
            if fit := getattr(analysis, key):
                for term, row in fit.terms.items():
                    yield from self.of_term(self._place_beside(term)._replace(scenario=scenario), row)
        for test, joint in analysis.tests.items():
            figures = {"statistic": (joint.statistic, 2), "df": (joint.df1, 0), "p.value": (joint.p_value, 4)}
            yield from statistics_at(self.whole._replace(term=test), f"joint test {joint.method}", **figures)
        if analysis.subgroups:
            yield from self._of_subgroups(analysis.subgroups)
        yield from self._of_balance()
        yield from self._of_medians()

    def _of_balance(self) -> Iterator[Statistic]:
        for term, each in self.analysis.balance.items():
            figures = {f"smd.{name}": (getattr(each, name), 3) for name in ("before", "after", "worst")}
            yield from statistics_at(self.whole._replace(term=term, scenario="balance"), "balance", **figures)
        for level, exposure in self.analysis.propensity.items():
            sizes = {"n": (exposure.n, 0), "n.effective": (exposure.effective_n, 0)}
            yield from statistics_at(
                self.whole._replace(term=level, scenario="propensity"), "balance", **sizes
            )

    def _of_medians(self) -> Iterator[Statistic]:
        for level, curve in self.analysis.curves.items():
            if median := curve.median:
                ends = {"median": median.estimate, "conf.low": median.ci_low, "conf.high": median.ci_high}
                figures = {name: (value, _decimals_for(curve.end / 10)) for name, value in ends.items()}
                place = self.whole._replace(term=level, scenario="median")
                yield from statistics_at(place, self.analysis.model, **figures)

    def _place_beside(self, term: str) -> Place:
        """The complete cases may have another reference level, and so a term of their own."""
        return self.place(term) if term in self.analysis.terms else self.whole._replace(term=term)

    def of_term(self, place: Place, row: TermResult) -> Iterator[Statistic]:
        is_of_responders = self.analysis.presentation.is_of_responders
        if self.context.decimals is None or self.analysis.ratio or is_of_responders:
            decimals = _decimals_for(row.std_error)
        else:
            decimals = self.context.decimals + 1
        ends = {"estimate": row.estimate, "conf.low": row.ci_low, "conf.high": row.ci_high}
        figures = {name: (value, decimals) for name, value in ends.items()}
        figures |= {"std.error": (row.std_error, decimals + 1), "p.value": (row.p_value, 4)}
        further = {"df": (row.df, 1), "fmi": (row.fmi, 3), "riv": (row.riv, 3), "p.margin": (row.p_margin, 4)}
        further["statistic"] = (row.statistic, 2)
        if row.has_ratio:
            further |= {
                f"ratio.{name}": (value, 3) for name, value in zip(ends, row.on_scale(True), strict=True)
            }
        elif is_of_responders:
            further |= {f"pct.{name}": (value and 100 * value, 1) for name, value in ends.items()}
            further["pct.std.error"] = (row.std_error and 100 * row.std_error, 2)
        figures |= {name: figure for name, figure in further.items() if figure[0] is not None}
        return statistics_at(place, self.analysis.model, **figures)

    def _of_counts(self, counts: Analysed) -> Iterator[Statistic]:
        for arm, own in counts.arms.items():
            place = self.whole._replace(term=arm)
            yield Statistic(place, "N", own.analysed, 0, "analysed")
            sizes = {"Population": own.population, "Events observed": own.events}
            sizes |= {f"Left out: {reason}": own.excluded.get(reason, 0) for reason in counts.excluded}
            for level, size in sizes.items():
                if size is not None:
                    yield Statistic(place._replace(level=level), "n", size, 0, "analysed")
            visits: Sequence[str | None] = counts.visits or (None,)
            by_source = {source: np.zeros(len(visits), dtype=int) for source in SOURCES}
            for kind, by_visit in own.outcomes.items():
                by_source[_source_of(kind)] += by_visit
            for source, totals in by_source.items():
                for visit, size in zip(visits, totals.tolist(), strict=True):
                    yield Statistic(
                        place._replace(visit=visit, level=SOURCES[source]), "n", size, 0, "analysed"
                    )
            if (baseline := own.baseline) and (decimals := self.context.decimals) is not None:
                figures = {
                    "n": (baseline.n, 0),
                    "mean": (baseline.mean, decimals + 1),
                    "sd": (baseline.sd, decimals + 2),
                }
                yield from statistics_at(place._replace(level="Baseline"), "analysed", **figures)

    def _of_subgroups(self, subgroups: Subgroups) -> Iterator[Statistic]:
        model = self.analysis.model
        for level in subgroups.levels:
            subgroup = f"{level.column} = {level.level}"
            yield Statistic(self.whole._replace(subgroup=subgroup), "n", level.n, 0, model, level.reason)
            for term, row in level.terms.items():
                yield from self.of_term(self.place(term)._replace(subgroup=subgroup), row)
        for test in subgroups.interactions:
            for term in test.terms:
                place = self.place(term)._replace(subgroup=test.column)
                yield Statistic(place, "p.interaction", test.p_value, 4, model, test.reason)


def _source_of(kind: str) -> str:
    if kind == "failure":
        return "assigned"
    return kind if kind in NOT_IMPUTED else "imputed"


def _decimals_for(error: float | None) -> int:
    """Where the data set none: down to the standard error's second digit."""
    return max(0, 1 - int(np.floor(np.log10(error)))) if error else 3
