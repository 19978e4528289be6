"""Kaplan-Meier and cumulative incidence curves, by a group that may be imputed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from imputeflow.analysis.further import ArmCurve, ticks_to
from imputeflow.analysis.margins import Times
from imputeflow.analysis.model import Presentation, Request
from imputeflow.analysis.pooled_curves import group_curve, pooled_at_a_time
from imputeflow.analysis.propensity import Weighting
from imputeflow.analysis.survey import Replicated
from imputeflow.analysis.survival import Conditions, SurvivalModel, tied
from imputeflow.analysis.variance import Totals
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.incidence import Incidence
from imputeflow.numerics.table import Table, table_of
from imputeflow.plan.data import label
from imputeflow.plan.propensity import PropensityPlan
from imputeflow.plan.survey import SurveyPlan
from imputeflow.pooling.fit import Fit, Term
from imputeflow.pooling.survival import pooled_survival
from imputeflow.section import Section
from imputeflow.term_parts import Part

if TYPE_CHECKING:
    from imputeflow.analysis.fits import Fits

EVERYONE = "All"
_MOST_GROUPS = 50


class KaplanMeierOptions(Section):
    times: Times
    weights: str | None = None
    cluster: str | None = None
    survey: SurveyPlan | None = None
    propensity: PropensityPlan | None = None


class IncidenceOptions(KaplanMeierOptions):
    competing: Conditions = ()


class Curves(SurvivalModel):
    """Each group's curve at each of `times`, and its difference from the first group's.

    The variance is the sandwich of the rows' influences, which without weights is Greenwood's. A group's own estimate
    is pooled as `pooled_survival` says.
    """

    example = "Surv(time, event) ~ group"
    allows = ("Surv",)
    link = None
    is_always_robust = True
    infers = True
    pools_itself = True
    # Whether it gives 1 - F, and not F.
    is_survival: ClassVar[bool]

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        key, terms = (*self.key, "formula"), self.formula.terms
        if len(terms) > 1 or (terms and len(terms[0]) > 1):
            raise PlanError(
                f"Give one grouping, as in '{self.example}', or ~ 1. To adjust for other columns use `propensity`, "
                "or the margins of a Cox model.",
                key,
            )
        if self.formula.entry:
            raise PlanError(
                "These curves need one row for each subject, from time 0: Surv(time, event).", key
            )
        self.group = replace(terms[0][0], categorical=True) if terms else None
        self.sides["fixed"] = [(self.group,) if self.group else ()]
        self._require_few_groups(request)
        self.times = sorted(set(options.times))
        self._confidence, self._has_rubins_df = request.confidence, request.df == "rubin"
        if not (self.is_weighted or self.variance.counts_units):
            self.text = self.title
        if self.competing:
            self.text += f" ({self.competing_text})"
        self.notes = list(self._notes(request))

    def _notes(self, request: Request) -> Iterator[Event]:
        if self.group and any(
            request.dataset.frame[name].isna().any() for name in self.group.expression.columns
        ):
            message = (
                f"'{self.group.name}' has missing values, and is imputed under proportional hazards. Where the true "
                "curves cross, the imputed rows make them look more alike."
            )
            yield Event("group_imputed", self.group.column, message)
        if not self.is_survival and not self.competing:
            message = (
                "No cause is named under `competing`, so every other end of follow-up counts as a censoring, and "
                "the incidence is 1 less the Kaplan-Meier estimate."
            )
            yield Event("no_competing_cause", None, message)

    def _require_few_groups(self, request: Request) -> None:
        if self.group is None:
            return
        values = table_of(request.dataset, self.group.expression.columns).evaluate(self.group.expression)
        if pd.Series(values).nunique() > _MOST_GROUPS:
            raise PlanError(
                f"'{self.group.name}' has over {_MOST_GROUPS} values. Group them, as with cut().",
                (*self.key, "formula"),
            )

    def _groups(self, design: Design) -> tuple[np.ndarray, list[str]]:
        if self.group is None:
            return np.zeros(len(design.rows), np.intp), [EVERYONE]
        return design.values[self.group], design.levels[self.group]

    def terms(self, design: Design) -> list[Term]:
        first, *others = levels = self._groups(design)[1]
        measure = self.presentation.curve

        def parts(level: str, reference: str | None = None) -> tuple[Part, ...]:
            return (Part(self.group.name, self.group.column, level, reference),) if self.group else ()

        terms = [Term(level, "mean", parts=parts(level), measure=measure) for level in levels]
        terms += [
            Term(f"{level} - {first}", parts=parts(level, first), measure=f"{measure} difference")
            for level in others
        ]
        return [term.at_time(label(time)) for term in terms for time in self.times]

    def _incidences(self, design: Design) -> Iterator[tuple[np.ndarray, Incidence]]:
        """Each group's rows and curve."""
        (time, event), (groups, levels) = self.outcome(design), self._groups(design)
        time, failed, weights = tied(time), self.failures(design), self.weights_or_ones(design)
        for code in range(len(levels)):
            rows = np.flatnonzero(groups == code)
            yield rows, Incidence(time[rows], event[rows], failed[rows], weights[rows])

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        what = f"a group of '{self.group.name}'" if self.group else "the rows analysed"
        self.require_follow_up(
            tied(self.outcome(design)[0]), self.failures(design), self._groups(design)[0], what
        )
        times, curves = np.array(self.times), list(self._incidences(design))
        values = np.concatenate([curve.at(times) for _, curve in curves])

        def influences() -> np.ndarray:
            columns = np.zeros((len(design.rows), len(curves), len(times)))
            for code, (rows, curve) in enumerate(curves):
                columns[rows, code] = curve.influences(times)
            return columns.reshape(len(design.rows), -1)

        own = np.eye(len(curves))
        matrix = np.kron(np.vstack([own, own[1:] - own[0]]), np.eye(len(times)))
        covariance = matrix @ self.sandwich(design, np.eye(len(values)), influences) @ matrix.T
        estimates = matrix @ (1 - values if self.is_survival else values)
        return self.result(design, estimates, covariance, self.variance.df(design, np.inf))

    def fit(self, table: Table) -> Fit:
        fit = super().fit(table)
        survival = fit.estimates if self.is_survival else 1 - fit.estimates
        figures = np.column_stack([survival, _of_logarithm(fit.variances, survival), fit.df])
        own = {term.label: figures[at] for at, term in enumerate(fit.described) if term.role == "mean"}
        return replace(fit, evidence=own)

    def infer(
        self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]
    ) -> Mapping[str, float]:
        if not evidence:
            return {}
        df = np.inf if self._has_rubins_df and len(evidence) > 1 else min(each[2] for each in evidence)
        return pooled_at_a_time(evidence, row, self._confidence, df, self.is_survival)

    def curves(self, fits: "Fits") -> dict[str, ArmCurve]:
        """At each group's event times in any set, for as long as every set has follow-up."""
        analysis = fits.analysis

        def designs() -> Iterator[Design]:
            return map(
                self.design, analysis.tables(fits.sets) if analysis.is_pooled else [analysis.observed()]
            )

        times, ends = self._event_times(designs())
        ticks = np.array(ticks_to(max(ends.values())))
        by_set: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {level: [] for level in times}
        at_risk = {level: np.zeros(len(own) + len(ticks)) for level, own in times.items()}
        for design in designs():
            followed, groups = tied(self.outcome(design)[0]), self._groups(design)[0]
            whole = self._whole_curves(design, list(times.values()))
            for code, (level, figures) in enumerate(zip(times, whole, strict=True)):
                by_set[level].append(figures)
                own = np.sort(followed[groups == code])
                at_risk[level] += len(own) - own.searchsorted(np.append(times[level], ticks))
        df = float(analysis.complete_df(np.min([fit.df.min() for fit in fits])))
        curves: dict[str, ArmCurve] = {}
        for level, sets in by_set.items():
            pooled = pooled_survival(sets, self._confidence, df)
            at_times, at_ticks = np.split(
                np.rint(at_risk[level] / len(sets)).astype(int), [len(times[level])]
            )
            curves[level] = group_curve(
                times[level], at_times, pooled, ends[level], at_ticks, self.is_survival
            )
        return curves

    def _event_times(self, designs: Iterator[Design]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """Each group's, and the end of its follow-up."""
        times: dict[str, np.ndarray] = {}
        ends: dict[str, float] = {}
        for design in designs:
            (time, event), (groups, levels) = self.outcome(design), self._groups(design)
            time = tied(time)
            for code, level in enumerate(levels):
                times[level] = np.union1d(times.get(level, ()), time[(groups == code) & (event > 0)])
                ends[level] = min(ends.get(level, np.inf), time[groups == code].max())
        return {level: own[own <= ends[level]] for level, own in times.items()}, ends

    def _whole_curves(
        self, design: Design, times: Sequence[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each group, 1 - F at its times, and the variance of the logarithm of that."""
        curves = list(self._incidences(design))

        def values_of(curves: Any) -> np.ndarray:
            return np.concatenate([curve.at(own) for (_, curve), own in zip(curves, times, strict=True)])

        if isinstance(self.variance, Replicated):
            shifts = self.variance.shifts(
                design,
                values_of(curves),
                lambda weights: values_of(self._incidences(self.reweighted(design, weights))),
            )
            variances = np.split(np.sum(shifts**2, axis=0), np.cumsum([len(own) for own in times])[:-1])
        else:
            totals, weighting = self.variance.totals(design), self.weighting(design)
            variances = [
                _variances(curve, rows, own, totals, weighting)
                for (rows, curve), own in zip(curves, times, strict=True)
            ]
        for (_, curve), own, variance in zip(curves, times, variances, strict=True):
            survival = 1 - curve.at(own)
            yield survival, _of_logarithm(variance, survival)


def _of_logarithm(variance: np.ndarray, survival: np.ndarray) -> np.ndarray:
    return np.divide(variance, survival**2, out=np.zeros(len(variance)), where=survival > 0)


def _variances(
    curve: Incidence,
    rows: np.ndarray,
    times: np.ndarray,
    totals: Sequence[Totals],
    weighting: Weighting | None,
) -> np.ndarray:
    """The sandwich's diagonal. Under propensity weights, the square of u + B u(gamma) is multiplied out."""
    variances = np.zeros(len(times))
    for units, factors in totals:
        variances += curve.sums_of_squares(times, units[rows], factors)
        if weighting:
            slopes = curve.products(times, weighting.weight_gradients[rows])
            summed = np.column_stack(
                [np.bincount(units, each, len(factors)) for each in weighting.influences.T]
            )
            scaled = summed * factors[:, None]
            across = 2 * curve.products(times, scaled[units[rows]]) + slopes @ (summed.T @ scaled)
            variances += np.sum(slopes * across, axis=1)
    return variances.clip(min=0)


class KaplanMeier(Curves):
    Options = KaplanMeierOptions
    title = "Kaplan-Meier estimates"
    is_survival = True
    presentation = Presentation(
        "Difference in share with no event (SE)",
        "Share with no event (SE)",
        tests_means=False,
        has_large_sample_df=True,
        curve="survival",
    )


class CumulativeIncidence(Curves):
    Options = IncidenceOptions
    title = "Aalen-Johansen estimates of the cumulative incidence"
    is_survival = False
    presentation = Presentation(tests_means=False, has_large_sample_df=True, curve="cumulative incidence")
