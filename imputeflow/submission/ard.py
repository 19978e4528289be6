"""Analysis results data: one row for each statistic, unrounded, in the layout of R's cards."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_HALF_UP, Context, Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from imputeflow.data.export import write_csv
from imputeflow.plan.data import NUMERIC
from imputeflow.record.store.outputs import write_together
from imputeflow.results import TermResult
from imputeflow.study.multiplicity import Multiplicity
from imputeflow.study.pooled import COMPARATORS, AnalysisResult
from imputeflow.study.steps import results_by_step
from imputeflow.submission.source import RecordedPart
from imputeflow.trial.analysed import NOT_IMPUTED, Analysed
from imputeflow.trial.continuous.summary import TrialSummary
from imputeflow.trial.follow_up.summary import FollowUpSummary
from imputeflow.trial.sensitivity_result import Sensitivity

_LABELS = {
    "estimate": "Estimate",
    "std.error": "Standard error",
    "conf.low": "Lower confidence limit",
    "conf.high": "Upper confidence limit",
    "conf.level": "Confidence level",
    "p.value": "p-value",
    "p.margin": "One-sided p-value against the margin",
    "p.adjusted": "Adjusted p-value",
    "p.favourable": "Twice the one-sided p-value in the treated arm's favour",
    "hypothesis": "Null hypothesis",
    "p.interaction": "p-value of the interaction",
    "statistic": "Test statistic",
    "df": "Degrees of freedom",
    "fmi": "Fraction of missing information",
    "riv": "Relative increase in variance",
    "m": "Imputed sets",
    "seed": "Seed",
    "n": "n",
    "N": "N",
    "pct": "%",
    "mean": "Mean",
    "sd": "SD",
    "method": "Method",
    "delta": "Delta at the tipping point",
    "multiplier": "Multiplier at the tipping point",
    "median": "Median",
    "alpha": "Significance level",
}
OUTSIDE = "Outside the population"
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
# A value, and its decimals.
_Figure = tuple[float | str | None, int | None]


class Place(NamedTuple):
    """What a statistic is of. A `scenario` is an assumption, a set of deltas or a fit beside the main one."""

    estimand: str | None = None
    analysis: str | None = None
    visit: str | None = None
    term: str | None = None
    subgroup: str | None = None
    scenario: str | None = None
    level: str | None = None


@dataclass(frozen=True)
class Statistic:
    place: Place
    name: str
    value: float | str | None
    decimals: int | None
    variable: str | None
    context: str
    warning: str | None = None
    error: str | None = None

    @property
    def label(self) -> str:
        scale, _, rest = self.name.partition(".")
        if self.name in _LABELS:
            return _LABELS[self.name]
        return f"{_LABELS[rest]}, {'as a ratio' if scale == 'ratio' else 'in percent'}"

    def __str__(self) -> str:
        """Halves go away from zero, as in SAS."""
        if self.value is None or isinstance(self.value, str):
            return self.value or "-"
        if self.name.startswith("p.") and self.value < 0.0001:
            return "<0.0001"
        # Fifteen digits, so that the 0.285 which a computer holds as 0.28499999999999998 is a half.
        exact, unit = Decimal(f"{self.value:.15g}"), Decimal(1).scaleb(-(self.decimals or 0))
        return f"{exact.quantize(unit, ROUND_HALF_UP, Context(prec=400)):zf}"


def place_of(estimand: str | None, analysis: str, term: str, trial: TrialSummary | None) -> Place:
    compared, _, visit = term.rpartition(" @ ")
    is_split = trial is not None and visit in (*trial.visits, "average", "last")
    return Place(estimand, analysis, *((visit, compared) if is_split else (None, term)))


def deltas_text(deltas: Mapping[str, float]) -> str:
    return "; ".join(f"{arm}: {delta:g}" for arm, delta in deltas.items())


class Ard:
    """The tables take each number that they print from here."""

    def __init__(self, parts: Sequence[RecordedPart]) -> None:
        self.rows: dict[tuple[Place, str], Statistic] = {}
        for part in parts:
            self.rows |= {(each.place, each.name): each for each in _PartRows(part).all()}
        hypotheses = results_by_step(parts[0].run.parsed_results).get("multiplicity")
        trials = {part.name: part.results.trial for part in parts}
        for each in hypotheses.hypotheses if isinstance(hypotheses, Multiplicity) else ():
            place = place_of(each.estimand, each.analysis, each.term, trials.get(each.estimand))
            figures: dict[str, float | str | None] = {
                "p.favourable": each.p_value,
                "p.adjusted": each.adjusted_p if each.tested else None,
                "hypothesis": each.verdict,
            }
            if like := self.rows.get((place, "p.value")):
                self.rows |= {
                    (place, key): replace(like, name=key, value=value) for key, value in figures.items()
                }

    def has(self, place: Place, name: str) -> bool:
        return (place, name) in self.rows and self.rows[place, name].value is not None

    def text(self, place: Place, form: str, *names: str) -> str:
        """Such as text(place, "{} ({})", "estimate", "std.error"). It is empty where the first is not known."""
        if not self.has(place, names[0]):
            return ""
        return form.format(*(self.rows.get((place, name), "-") for name in names))

    def records(self) -> Iterator[dict[str, object]]:
        for each in self.rows.values():
            record: dict[str, object] = {}
            for number, (group, level) in enumerate(zip(Place._fields[:-1], each.place, strict=False), 1):
                record |= {f"group{number}": None if level is None else group, f"group{number}_level": level}
            yield record | {
                "variable": each.variable,
                "variable_level": each.place.level,
                "context": each.context,
                "stat_name": each.name,
                "stat_label": each.label,
                "stat": each.value,
                "fmt_fun": each.decimals,
                "warning": each.warning,
                "error": each.error,
            }


def write_ard(parts: Sequence[RecordedPart], path: Path) -> list[str]:
    records = [each | {"run_id": parts[0].run.run_id} for each in Ard(parts).records()]

    def write(target: Path) -> None:
        if path.suffix.lower() == ".csv":
            write_csv(pd.DataFrame(records, dtype=object), target)
        else:
            lines = (json.dumps(each, ensure_ascii=False, allow_nan=False) for each in records)
            target.write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8", newline="")

    write_together({path: write})
    return []


class _PartRows:
    """Means get one decimal more than the data, and SDs and SEs two."""

    def __init__(self, part: RecordedPart) -> None:
        self._part, self._results, self._trial = part, part.results, part.results.trial
        self._variable = summary.outcome if (summary := self._trial or part.results.follow_up) else None
        self._warning = " ".join(each.message for each in part.results.events if each.needs_action) or None
        self._decimals = part.settings.decimals
        if self._trial and part.input.columns[part.table.layout.columns[0]].type in NUMERIC:
            self._decimals = _decimals_of(part.table.outcomes) if self._decimals is None else self._decimals

    def all(self) -> Iterator[Statistic]:
        whole = Place(self._part.name)
        if self._results.m:
            yield from self._some(whole, "imputation", m=(self._results.m, 0), seed=(self._results.seed, 0))
        little = self._results.missingness and self._results.missingness.little
        if little and little.reason is None:
            figures = {
                "statistic": (little.statistic, 1),
                "df": (little.df, 0),
                "p.value": (little.p_value, 4),
            }
            yield from self._some(whole._replace(level="Little's test"), "missingness", **figures)
        if self._trial:
            yield from self._disposition(self._trial)
        if followed := self._results.follow_up:
            yield from self._follow_up(followed)
        for name, analysis in self._results.analyses.root.items():
            yield from self._analysis(name, analysis)
        if isinstance(found := results_by_step(self._results).get("sensitivity"), Sensitivity):
            yield from self._sensitivity(found, self._results.analyses.root[found.analysis])

    def _some(self, place: Place, context: str, **figures: _Figure) -> Iterator[Statistic]:
        warning = self._warning if place.analysis else None
        for name, (value, decimals) in figures.items():
            yield Statistic(place, name, value, decimals, self._variable, context, warning)

    def _disposition(self, trial: TrialSummary) -> Iterator[Statistic]:
        table, layout = self._part.table, self._part.table.layout
        events, first = table.intercurrent, layout.first_visit
        for at, arm in enumerate([*layout.arms, None]):
            members = (layout.arm == at) | (arm is None)
            place = Place(self._part.name, term=arm)

            def count(
                level: str,
                cells: np.ndarray,
                visit: str | None = None,
                own: Place = place,
                rows: np.ndarray = members,
            ) -> Iterator[Statistic]:
                figures = {
                    "n": (int(cells[rows].sum()), 0),
                    "N": (cells[rows].size, 0),
                    "pct": (100 * float(cells[rows].mean()), 1),
                }
                return self._some(own._replace(visit=visit, level=level), "disposition", **figures)

            yield from self._some(place, "disposition", N=(int(members.sum()), 0))
            if arm is None and trial.left_out:
                yield from self._some(place._replace(level=OUTSIDE), "disposition", n=(trial.left_out, 0))
            yield from count("Missing outcomes", ~table.measured[:, first:])
            yield from count("Missed the last visit", ~table.measured[:, -1])
            yield from count("No outcome after baseline", table.measured[:, first:].sum(axis=1) == 0)
            for kind in dict.fromkeys(each.kind for each in events.occurrences):
                had = [each.subject for each in events.occurrences if each.kind == kind]
                yield from count(
                    f"Intercurrent event: {kind or 'any'}", np.isin(np.arange(len(members)), had)
                )
            kinds = {
                "Missing": ~table.measured,
                "Observed": table.observed,
                "Set aside": table.measured & ~table.observed,
                "Imputed": table.imputed & bool(self._results.m),
                "Without a value": table.imputed,
                "Assigned": events.assigned | events.failed,
            }
            for column, visit in list(enumerate(layout.visits))[first:]:
                for level, cells in kinds.items():
                    yield from count(level, cells[:, column], visit)
            if (layout.plan.baseline or first) and self._decimals is not None:
                known = pd.Series(table.baseline("")[members]).dropna()
                mean, sd = (None if pd.isna(each) else float(each) for each in (known.mean(), known.std()))
                figures = {
                    "n": (len(known), 0),
                    "mean": (mean, self._decimals + 1),
                    "sd": (sd, self._decimals + 2),
                }
                yield from self._some(place._replace(level="Baseline"), "summary", **figures)

    def _follow_up(self, summary: FollowUpSummary) -> Iterator[Statistic]:
        if summary.left_out:
            yield from self._some(
                Place(self._part.name, level=OUTSIDE), "disposition", n=(summary.left_out, 0)
            )
        for name, arm in summary.arms.items():
            place, size = Place(self._part.name, term=name), arm.subjects
            counts = {"Dropouts": arm.dropouts, "Left early, not imputed": arm.left_censored}
            for each in summary.leavers:
                level = f"Left early: {each.reason or 'no reason given'}"
                counts[level] = counts.get(level, 0) + each.subjects * (each.arm == name)
            yield from self._some(place, "disposition", N=(size, 0))
            yield from self._some(place._replace(level="Events observed"), "disposition", n=(arm.events, 0))
            yield from self._some(
                place._replace(level="Events imputed"), "disposition", mean=(arm.imputed_events, 1)
            )
            yield from self._some(
                place._replace(level="Planned time imputed"),
                "disposition",
                pct=(100 * (arm.imputed_time_share or 0), 1),
            )
            for level, count in counts.items():
                yield from self._some(
                    place._replace(level=level), "disposition", n=(count, 0), pct=(100 * count / size, 1)
                )
            if summary.curves:
                median = summary.curves[name].median
                ends = {"median": median.estimate, "conf.low": median.ci_low, "conf.high": median.ci_high}
                yield from self._some(
                    place._replace(level="Median"), "kaplan_meier", **{k: (v, 1) for k, v in ends.items()}
                )

    def _place(self, analysis: str, term: str) -> Place:
        return place_of(self._part.name, analysis, term, self._trial)

    def _term(self, place: Place, row: TermResult, analysis: AnalysisResult) -> Iterator[Statistic]:
        is_measured = self._decimals is not None and not analysis.ratio and not analysis.is_of_responders
        decimals = (self._decimals or 0) + 1 if is_measured else _decimals_for(row.std_error)
        ends = {"estimate": row.estimate, "conf.low": row.ci_low, "conf.high": row.ci_high}
        figures = {name: (value, decimals) for name, value in ends.items()}
        figures |= {"std.error": (row.std_error, decimals + 1), "p.value": (row.p_value, 4)}
        further = {"df": (row.df, 1), "fmi": (row.fmi, 3), "riv": (row.riv, 3), "p.margin": (row.p_margin, 4)}
        further["statistic"] = (row.statistic, 2)
        if row.has_ratio:
            further |= {
                f"ratio.{name}": (value, 3) for name, value in zip(ends, row.on_scale(True), strict=True)
            }
        elif analysis.is_of_responders:
            shares = ends | {"std.error": row.std_error}
            further |= {
                f"pct.{name}": (value and 100 * value, 1 + (name == "std.error"))
                for name, value in shares.items()
            }
        return self._some(
            place, analysis.model, **figures, **{k: v for k, v in further.items() if v[0] is not None}
        )

    def _counts(self, name: str, counts: Analysed) -> Iterator[Statistic]:
        for arm, own in counts.arms.items():
            place = Place(self._part.name, name, term=arm)
            yield from self._some(place, "analysed", N=(own.analysed, 0))
            sizes = {"Population": own.population, "Events observed": own.events}
            sizes |= {f"Left out: {reason}": own.excluded.get(reason, 0) for reason in counts.excluded}
            for level, size in sizes.items():
                if size is not None:
                    yield from self._some(place._replace(level=level), "analysed", n=(size, 0))
            by_source = {source: np.zeros(max(len(counts.visits), 1), dtype=int) for source in SOURCES}
            for kind, each in own.outcomes.items():
                by_source[
                    "assigned" if kind == "failure" else kind if kind in NOT_IMPUTED else "imputed"
                ] += each
            visits: Sequence[str | None] = counts.visits or (None,)
            for source, by_visit in by_source.items():
                for visit, size in zip(visits, by_visit.tolist(), strict=True):
                    yield from self._some(
                        place._replace(visit=visit, level=SOURCES[source]), "analysed", n=(size, 0)
                    )
            if (baseline := own.baseline) and self._decimals is not None:
                figures = {
                    "mean": (baseline.mean, self._decimals + 1),
                    "sd": (baseline.sd, self._decimals + 2),
                }
                yield from self._some(
                    place._replace(level="Baseline"), "analysed", n=(baseline.n, 0), **figures
                )

    def _analysis(self, name: str, analysis: AnalysisResult) -> Iterator[Statistic]:
        figures: dict[str, _Figure] = {
            "method": (analysis.text, None),
            "n": (analysis.n, 0),
            "conf.level": (analysis.confidence, 3),
        }
        yield from self._some(Place(self._part.name, name), analysis.model, **figures)
        if counts := self._part.counts(name):
            yield from self._counts(name, counts)
        for term, row in analysis.terms.items():
            yield from self._term(self._place(name, term), row, analysis)
        for key, scenario in COMPARATORS.items():
            for term, row in fit.terms.items() if (fit := getattr(analysis, key)) else ():
                yield from self._term(self._place(name, term)._replace(scenario=scenario), row, analysis)
        for test, joint in analysis.tests.items():
            figures = {"statistic": (joint.statistic, 2), "df": (joint.df1, 0), "p.value": (joint.p_value, 4)}
            yield from self._some(
                Place(self._part.name, name, term=test), f"joint test {joint.method}", **figures
            )
        for level in analysis.subgroups.levels if analysis.subgroups else ():
            subgroup = f"{level.column} = {level.level}"
            whole = Place(self._part.name, name, subgroup=subgroup)
            yield Statistic(whole, "n", level.n, 0, self._variable, analysis.model, error=level.reason)
            for term, row in level.terms.items():
                yield from self._term(self._place(name, term)._replace(subgroup=subgroup), row, analysis)
        for each in analysis.subgroups.interactions if analysis.subgroups else ():
            for term in each.terms:
                place = self._place(name, term)._replace(subgroup=each.column)
                yield Statistic(
                    place, "p.interaction", each.p_value, 4, self._variable, analysis.model, error=each.reason
                )

    def _sensitivity(self, found: Sensitivity, analysis: AnalysisResult) -> Iterator[Statistic]:
        def place(term: str, scenario: str) -> Place:
            return self._place(found.analysis, term)._replace(scenario=scenario)

        yield from self._some(Place(self._part.name, found.analysis), "sensitivity", alpha=(found.alpha, 3))
        for assumed in found.assumptions:
            yield from self._term(
                place(assumed.term, found.assumption_name(assumed.assumption)), assumed, analysis
            )
        for point in found.grid:
            row = point.as_ratio() if analysis.terms[point.term].has_ratio else point
            yield from self._term(place(point.term, deltas_text(point.shifts)), row, analysis)
        for tip in found.tipping_points:
            at = place(tip.term, deltas_text(tip.shifts))._replace(level=tip.arm)
            yield from self._some(
                at, "tipping point", **{found.shift_name: (tip.shift, (self._decimals or 0) + 2)}
            )
        for grid in found.responders:
            for (i, j), p in np.ndenumerate(np.array(grid.p_values, dtype=object)):
                at = place(grid.term, deltas_text(dict(zip(grid.arms, (i, j), strict=True))))
                figures = {"estimate": (grid.estimates[i][j], 3), "p.value": (p, 4)}
                yield from self._some(at._replace(level="Further responders"), "responder grid", **figures)


def _decimals_of(values: np.ndarray) -> int:
    """Those that nine in ten values need, since a prorated score has many. At most 3."""
    known = values[~np.isnan(values)]
    return next(
        (d for d in range(3) if np.isclose(known, known.round(d), rtol=0, atol=1e-6).mean() >= 0.9), 3
    )


def _decimals_for(error: float | None) -> int:
    """Where the data set none: down to the standard error's second digit."""
    return max(0, 1 - int(np.floor(np.log10(error)))) if error else 3
