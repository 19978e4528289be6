"""Means and proportions, overall (`y ~ 1`) or in each group (`y ~ arm`, `y ~ arm:sex`)."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from imputeflow.analysis.model import Presentation, Request
from imputeflow.analysis.regression import FormulaModel
from imputeflow.errors import AnalysisError, PlanError
from imputeflow.numerics.design import Design, Matrix
from imputeflow.plan.formula import Factor
from imputeflow.pooling.fit import Fit, Term


class Mean(FormulaModel):
    """Each group's own mean, with variance s^2 / n on n - 1 df; weighted, the linearised variance.

    A group in G clusters has the factor G / (G - 1) and G - 1 df, as it would if it were analysed alone.
    """

    title = "the mean"
    example = "y ~ 1"
    allows = ()
    presentation = Presentation("Mean (SE)", tests_means=False)
    # What its terms are called, where a table would otherwise call them estimates.
    measure: str | None = None

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        if len(self.formula.terms) > 1:
            raise PlanError("Give one grouping, as in 'y ~ arm' or 'y ~ arm:sex'.", (*self.key, "formula"))
        for term in self.formula.terms:
            groups = tuple(Factor(each.name, each.expression, categorical=True) for each in term)
            self.sides = {"fixed": [groups]}

    def outcome(self, design: Design) -> np.ndarray:
        return self.numbers(design, self.response[0])

    def terms(self, design: Design) -> list[Term]:
        return [
            replace(term, role="effect", scale=self.scale, measure=self.measure)
            for term in super().terms(design)
        ]

    def averaged(self, design: Design) -> np.ndarray:
        return self.outcome(design)

    def require_units(self, design: Design, x: Matrix) -> np.ndarray:
        """How many independent units each group's rows lie in."""
        sizes, units = x.values.sum(axis=0), self.variance.units(design, x.values.argmax(axis=1))
        if sizes.min() < 2 or units.min() < 2:
            problem = "has under two rows" if sizes.min() < 2 else "lies in one cluster"
            raise AnalysisError(f"A group of '{next(iter(x.groups))}' {problem}. Merge it with another.")
        return units

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        y, weights, sizes = self.averaged(design), self.row_weights(design), x.values.sum(axis=0)
        units = self.require_units(design, x)
        shares = x.values if weights is None else x.values * weights[:, None]
        shares = shares / shares.sum(axis=0)
        means = y @ shares
        residuals = y - x.values @ means
        covariance = self.variance.covariance(
            design, np.eye(len(means)), lambda: shares * residuals[:, None], residuals**2 @ shares / sizes
        )
        # The binomial variance has no df to lose.
        if self.robust or self.scale != "proportion":
            covariance = covariance * self.variance.group_factors(design, units)
        are_apart = units.sum() == self.variance.units(design, np.zeros(len(y), dtype=np.intp))[0]
        welch = partial(_welch, covariance.diagonal(), units - 1.0) if are_apart else None
        return self.result(design, means, covariance, units - 1, contrast_df=welch)


def _welch(variances: np.ndarray, df: np.ndarray, weights: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """(sum v)^2 / sum(v^2 / df), over independent groups' shares v of the variance (Welch 1947)."""
    spread = (weights**2 * variances) ** 2 @ (1 / df)
    return np.divide(totals**2, spread, out=np.where(weights != 0, df, np.inf).min(axis=1), where=spread > 0)


class Proportion(Mean):
    """Each group's share of events, with variance p (1 - p) / n."""

    title = "the proportion, with Wilson's interval"
    scale = "proportion"
    presentation = Presentation("Proportion (SE)", tests_means=False)

    def outcome(self, design: Design) -> np.ndarray:
        return self.indicator(design, self.response[0])
