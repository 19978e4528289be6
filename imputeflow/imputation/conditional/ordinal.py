"""Cumulative-link models: proportional odds, probit and ordinal probit."""

from typing import ClassVar

import numpy as np

from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.posterior import ColumnLikelihood, Posterior
from imputeflow.imputation.conditional.predictive import Categories
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.numerics.likelihoods.cumulative import Cumulative
from imputeflow.plan.data import ColumnType
from imputeflow.section import Section


class CumulativeLikelihood(Cumulative, ColumnLikelihood):
    has_intercept = False

    def __init__(self, regression: Regression, probit: bool) -> None:
        self.regression = regression
        self.classes, rank = np.unique(regression.y, return_inverse=True)
        self.leading = len(self.classes) - 1
        super().__init__(regression.x_fit[:, 1:], rank, np.ones(len(rank)), probit)

    def start(self) -> np.ndarray:
        return self.without_slopes()

    def shaken(self, mode: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Move the gaps between cut points on the log scale, so that the cuts stay in order."""
        cuts, moves = mode[: self.leading], shift[: self.leading]
        gaps = np.diff(cuts)
        spaced = np.r_[0.0, (gaps * np.exp(np.diff(moves) / gaps)).cumsum()]
        return np.r_[spaced - spaced.mean() + (cuts + moves).mean(), (mode + shift)[self.leading :]]

    def probabilities(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        below = self.cdf(parameters[: self.leading] - (x[:, 1:] @ parameters[self.leading :])[:, None])
        return np.diff(below, prepend=0.0, append=1.0, axis=1)


class ProportionalOdds(ConditionalModel):
    """Draw cut points and slopes as in `Posterior`, then a class with P(y <= j) = expit(c*_j - x'b*)."""

    column_types: ClassVar[tuple[ColumnType, ...]] = ("binary", "ordinal")
    title = "proportional-odds logistic regression"
    probit: ClassVar[bool] = False

    def __init__(self, options: Section) -> None:
        super().__init__(options)
        self._posterior = Posterior()

    def fit(self, regression: Regression, rng: np.random.Generator) -> Categories:
        likelihood = CumulativeLikelihood(regression, self.probit)
        drawn = self._posterior.draw(likelihood, rng)
        return Categories(likelihood.classes, likelihood.probabilities(drawn, regression.x_new))


class OrdinalProbit(ProportionalOdds):
    """P(y <= j) = Phi(c*_j - x'b*)."""

    title = "ordinal probit regression"
    probit = True


class Probit(OrdinalProbit):
    column_types = ("binary",)
    title = "probit regression"
