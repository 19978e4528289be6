"""The cumulative-link likelihood: P(y <= j) = F(c_j - x'b), with F logistic or normal (McCullagh 1980)."""

import numpy as np
from scipy import special

from imputeflow.numerics.maximiser import Likelihood

# Stands in for the two outer cut points, where both links have no mass left.
_FAR = 1e6


class Cumulative(Likelihood):
    """The parameters are the cut points and then b. `x` has no intercept, and `rank` counts the classes from 0."""

    def __init__(self, x: np.ndarray, rank: np.ndarray, weights: np.ndarray, probit: bool = False) -> None:
        self.x = x
        self.rank = rank
        self.weights = weights
        self.probit = probit
        self.cuts = int(rank.max())
        self.cdf = special.ndtr if probit else special.expit
        # The derivatives of each row's upper and lower limit with respect to the parameters.
        self._upper = np.column_stack([rank[:, None] == np.arange(self.cuts), -x])
        self._lower = np.column_stack([rank[:, None] == np.arange(self.cuts) + 1, -x])

    def without_slopes(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The maximum at b = 0."""
        below = np.bincount(self.rank, weights).cumsum()
        quantile = special.ndtri if self.probit else special.logit
        return np.r_[quantile(below[:-1] / below[-1]), np.zeros(self.x.shape[1])]

    def _density(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """F' and F''."""
        if self.probit:
            density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            return density, -z * density
        density = special.expit(z) * special.expit(-z)
        return density, -density * np.tanh(z / 2)

    def evaluate(self, parameters: np.ndarray) -> float:
        cuts = np.r_[-_FAR, parameters[: self.cuts], _FAR]
        linear = self.x @ parameters[self.cuts :]
        upper, lower = cuts[self.rank + 1] - linear, cuts[self.rank] - linear
        # Mirror intervals in the right tail, where the CDF has lost its digits.
        side = np.where(upper + lower > 0, -1.0, 1.0)
        chance = side * (self.cdf(side * upper) - self.cdf(side * lower))
        if not (chance > 0).all():
            return -np.inf
        self._rise, self._upper_bend = (term / chance for term in self._density(upper))
        self._fall, self._lower_bend = (term / chance for term in self._density(lower))
        return float(self.weights @ np.log(chance))

    def gradient(self) -> np.ndarray:
        return (self.weights * self._rise) @ self._upper - (self.weights * self._fall) @ self._lower

    def _unweighted_scores(self) -> np.ndarray:
        return self._upper * self._rise[:, None] - self._lower * self._fall[:, None]

    def scores(self) -> np.ndarray:
        return self._unweighted_scores() * self.weights[:, None]

    def information(self) -> np.ndarray:
        scores = self._unweighted_scores()
        return (
            (scores.T * self.weights) @ scores
            - (self._upper.T * (self.weights * self._upper_bend)) @ self._upper
            + (self._lower.T * (self.weights * self._lower_bend)) @ self._lower
        )
