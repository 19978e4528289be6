"""Cumulative-link models: proportional odds, probit and ordinal probit."""

from typing import ClassVar

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.posterior import Likelihood, Posterior
from imputeflow.imputation.conditional.predictive import Categories
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.plan.data import ColumnType
from imputeflow.plan.section import Section

# Stands in for the two outer cut points, where both links have no mass left.
_FAR = 1e6


class CumulativeLikelihood(Likelihood):
    """P(y <= j) = F(c_j - x'b), with F logistic or normal. McCullagh (1980)."""

    has_intercept = False

    def __init__(self, regression: Regression, probit: bool) -> None:
        super().__init__(regression)
        self.classes, self._rank, self._counts = np.unique(
            regression.y, return_inverse=True, return_counts=True
        )
        self.leading = len(self.classes) - 1
        self._probit = probit
        self._cdf = special.ndtr if probit else special.expit
        # The derivatives of each row's upper and lower limit with respect to the parameters.
        cuts = np.arange(self.leading)
        self._upper = np.column_stack([self._rank[:, None] == cuts, -self.x])
        self._lower = np.column_stack([self._rank[:, None] == cuts + 1, -self.x])

    def start(self) -> np.ndarray:
        quantile = special.ndtri if self._probit else special.logit
        return np.r_[quantile(self._counts.cumsum()[:-1] / len(self.x)), np.zeros(self.x.shape[1])]

    def _density(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F' and F''."""
        if self._probit:
            density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            return density, -z * density
        density = special.expit(z) * special.expit(-z)
        return density, -density * np.tanh(z / 2)

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        cuts = np.r_[-_FAR, parameters[: self.leading], _FAR]
        linear = self.x @ parameters[self.leading :]
        upper, lower = cuts[self._rank + 1] - linear, cuts[self._rank] - linear
        # Mirror intervals in the right tail, where the CDF has lost its digits.
        side = np.where(upper + lower > 0, -1.0, 1.0)
        chance = side * (self._cdf(side * upper) - self._cdf(side * lower))
        if not (chance > 0).all():
            return -np.inf, np.zeros_like(parameters)
        self._ratios = [term / chance for term in (*self._density(upper), *self._density(lower))]
        gradient = (self.weights * self._ratios[0]) @ self._upper - (
            self.weights * self._ratios[2]
        ) @ self._lower
        return float(self.weights @ np.log(chance)), gradient

    def information(self) -> np.ndarray:
        upper, upper_slope, lower, lower_slope = self._ratios
        scores = self._upper * upper[:, None] - self._lower * lower[:, None]
        return (
            (scores.T * self.weights) @ scores
            - (self._upper.T * (self.weights * upper_slope)) @ self._upper
            + (self._lower.T * (self.weights * lower_slope)) @ self._lower
        )

    def shaken(self, mode: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Move the gaps between cut points on the log scale, so that the cuts stay in order."""
        cuts, moves = mode[: self.leading], shift[: self.leading]
        gaps = np.diff(cuts)
        spaced = np.r_[0.0, (gaps * np.exp(np.diff(moves) / gaps)).cumsum()]
        return np.r_[spaced - spaced.mean() + (cuts + moves).mean(), (mode + shift)[self.leading :]]

    def probabilities(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        below = self._cdf(parameters[: self.leading] - (x[:, 1:] @ parameters[self.leading :])[:, None])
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
