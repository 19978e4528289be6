"""Propensity weights, fitted in each set, and what their estimation adds to a variance."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from imputeflow.analysis.balance import Exposure, SetBalance, TermBalance
from imputeflow.analysis.settings import columns_behind
from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, DataError, PlanError, name_some, require_columns
from imputeflow.events import Event
from imputeflow.numerics import scaled
from imputeflow.numerics.design import Design, is_truth
from imputeflow.numerics.summaries import Moments, moments, standardised_difference
from imputeflow.numerics.table import table_of
from imputeflow.plan.formula import Factor, Formula, term_name
from imputeflow.plan.propensity import PropensityPlan, Target
from imputeflow.section import Key

# The name of its terms among a design's matrices.
SIDE = "propensity"
_TARGETS = {
    "ate": "the average effect in all rows (ATE)",
    "att": "the average effect in the exposed (ATT)",
    "overlap": "the average effect in the overlap population",
}
_LEAST_EFFECTIVE_SHARE = 0.25
_EXTREME_SCORE = 0.01
_MOST_EXTREME_ROWS = 0.01


@dataclass(frozen=True, eq=False)
class Weighting:
    """One set's scores e and weights, for exposures a, sampling weights s, and well-scaled rows z of the design.

    The analysis's weight is w = s h(e) / P(a | z), with h = 1, e or e (1 - e) for the three targets (Li, Morgan and
    Zaslavsky 2018).
    """

    target: Target
    exposed: np.ndarray
    sampling: np.ndarray
    scores: np.ndarray
    z: np.ndarray
    inverse_information: np.ndarray

    @cached_property
    def weights(self) -> np.ndarray:
        """With mean 1."""
        e = self.scores
        tilt = {"ate": 1.0, "att": e, "overlap": e * (1 - e)}[self.target]
        weights = self.sampling * tilt / np.where(self.exposed == 1, e, 1 - e)
        return np.asarray(weights / weights.mean())

    @property
    def target_weights(self) -> np.ndarray:
        """Those of the rows that a margin averages over."""
        return {"ate": self.sampling, "att": self.sampling * self.exposed, "overlap": self.weights}[
            self.target
        ]

    @cached_property
    def weight_gradients(self) -> np.ndarray:
        """The derivative of each row's log w in the propensity model's coefficients: k z."""
        a, e = self.exposed, self.scores
        return self.z * {"ate": e - a, "att": 1 - a, "overlap": 1 - a - e}[self.target][:, None]

    @cached_property
    def influences(self) -> np.ndarray:
        """Each row's on those coefficients."""
        return (self.z * (self.sampling * (self.exposed - self.scores))[:, None]) @ self.inverse_information

    def corrected(self, influences: np.ndarray) -> np.ndarray:
        """u_i + (sum_j u_j k_j z_j') u_i(gamma): the stacked sandwich of Lunceford and Davidian (2004)."""
        return influences + self.influences @ (self.weight_gradients.T @ influences)


class Propensity:
    """The logistic model of the exposure, checked against the analysis's `formula`. `key` is the section's."""

    def __init__(self, plan: PropensityPlan, formula: Formula, dataset: Dataset, key: Key) -> None:
        self.target = plan.target
        self.formula = plan.parsed(key)
        self.exposure = Factor(self.formula.response[0].text, self.formula.response[0])
        key = (*key, "formula")
        require_columns(self.formula.columns, dataset.frame.columns, key)
        self._check_roles(formula, dataset, key)
        is_condition = is_truth(self.exposure, table_of(dataset, self.exposure.expression.columns))
        self._coded_levels = ["False", "True"] if is_condition else ["0", "1"]

    def _check_roles(self, formula: Formula, dataset: Dataset, key: Key) -> None:
        exposure = self.exposure.expression.columns
        right_side = [*(factor.expression for term in formula.terms for factor in term), *formula.strata]
        if not set(exposure) <= {name for expression in right_side for name in expression.columns}:
            raise PlanError(
                f"The exposure '{self.exposure.name}' is not a term of the analysis's formula. Add it there.",
                key,
            )
        outcome = [name for expression in formula.response for name in expression.columns]
        self._refuse_terms_of(outcome, "the outcome", dataset, key)
        self._refuse_terms_of(exposure, "the exposure itself", dataset, key)

    def _refuse_terms_of(self, barred: Collection[str], what: str, dataset: Dataset, key: Key) -> None:
        for term in self.formula.terms:
            read = columns_behind(dataset, [name for factor in term for name in factor.expression.columns])
            if not read.isdisjoint(barred):
                raise PlanError(
                    f"The term '{term_name(term)}' reads {what}. List only what was known before the exposure.",
                    key,
                )

    @property
    def text(self) -> str:
        return (
            f"propensity weights for {_TARGETS[self.target]}, from the logistic model "
            f"{self.formula.as_written} in each set"
        )

    def _exposed(self, design: Design) -> np.ndarray:
        name, values = self.exposure.name, design.values[self.exposure]
        if ((values != 0) & (values != 1)).any():
            raise DataError(
                f"The exposure '{name}' must hold 0 and 1, or two levels. Say who is exposed, as in "
                f"'{name} == 2 ~ age + sex'."
            )
        if values.min() == values.max():
            raise AnalysisError(f"The exposure '{name}' has one level in the rows analysed. Check `where`.")
        return values.astype(float)

    def weighting(self, design: Design, sampling: np.ndarray | None) -> Weighting:
        exposed = self._exposed(design)
        sampling = np.ones(len(exposed)) if sampling is None else sampling
        try:
            likelihood = scaled.logistic(design.matrices[SIDE], exposed, sampling)
            inverse = likelihood.maximise()[1]
        except scaled.Unbounded as error:
            raise AnalysisError(
                f"Positivity fails: by {name_some(error.names)}, some rows are sure to have one level of "
                f"'{self.exposure.name}'. Leave those rows out with `where`, or merge rare levels."
            ) from None
        except AnalysisError as error:
            raise AnalysisError(f"The propensity model cannot be fitted. {error}") from None
        scores = likelihood.family.chances[0].clip(1e-15, 1 - 1e-15)
        return Weighting(self.target, exposed, sampling, scores, likelihood.family.x, inverse)

    def balance(self, design: Design, weighting: Weighting) -> SetBalance:
        """Both differences are over the SD under the sampling weights, so that only the means move (Stuart 2010)."""
        matrix = design.matrices[SIDE]
        columns = matrix.values[:, 1:]
        are_shares = ((columns == 0) | (columns == 1)).all(axis=0)
        before, after, exposures = [], [], {}
        for code, level in enumerate(design.levels.get(self.exposure, self._coded_levels)):
            rows = np.flatnonzero(weighting.exposed == code)
            own, weights, scores = columns[rows], weighting.weights[rows], weighting.scores[rows]
            before.append(moments(own, weighting.sampling[rows], are_shares))
            after.append(Moments(weights @ own / weights.sum(), before[-1].variances))
            exposures[level] = Exposure(
                n=len(rows),
                effective_n=_effective_size(weights),
                min_score=scores.min(),
                max_score=scores.max(),
                column=self.exposure.column,
            )
        differences = (standardised_difference(each[1], each[0]).tolist() for each in (before, after))
        terms = {
            name: TermBalance(before=earlier, after=later, worst=abs(later), parts=parts)
            for name, parts, earlier, later in zip(
                matrix.names[1:], design.described_parts(SIDE)[1:], *differences, strict=True
            )
        }
        return SetBalance(terms, exposures)

    def events(self, design: Design, weighting: Weighting) -> list[Event]:
        name, events = self.exposure.name, []
        if self.exposure in design.levels:
            message = (
                f"The second of the two levels of '{name}' counts as exposed. To choose, write {name} == 'level' "
                "in the propensity formula."
            )
            events.append(Event("exposed_level", self.exposure.column, message))
        if cause := _poor_overlap(weighting):
            message = (
                f"The groups of '{name}' overlap poorly: {cause}, so a few rows decide the result. Keep to "
                "comparable rows with `where`, or use `target: overlap`."
            )
            events.append(Event("poor_overlap", self.exposure.column, message, needs_action=True))
        return events


def _effective_size(weights: np.ndarray) -> float:
    """(sum w)^2 / sum w^2 (Kish 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _poor_overlap(weighting: Weighting) -> str | None:
    if weighting.target == "overlap":
        return None
    for rows in (weighting.exposed == 0, weighting.exposed == 1):
        before, after = (_effective_size(each[rows]) for each in (weighting.sampling, weighting.weights))
        if after < _LEAST_EFFECTIVE_SHARE * before:
            return "the weights leave one of them under a quarter of its effective size"
    is_extreme = weighting.scores > 1 - _EXTREME_SCORE
    if weighting.target == "ate":
        is_extreme |= weighting.scores < _EXTREME_SCORE
    if is_extreme.mean() <= _MOST_EXTREME_ROWS:
        return None
    where = "outside 0.01 to 0.99" if weighting.target == "ate" else "above 0.99"
    return f"over 1% of the propensity scores lie {where}"
