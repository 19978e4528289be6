"""Logistic and baseline-category logit models."""

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.model import CATEGORIES, ConditionalModel
from imputeflow.imputation.conditional.posterior import Likelihood, Posterior
from imputeflow.imputation.conditional.predictive import Categories
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.plan.section import Section


class LogitLikelihood(Likelihood):
    """log P(y = j) = x'b_j - log sum_k exp(x'b_k). The commonest class has b = 0."""

    def __init__(self, regression: Regression) -> None:
        super().__init__(regression)
        self.classes, self._counts = np.unique(regression.y, return_counts=True)
        self._others = np.delete(np.arange(len(self.classes)), self._counts.argmax())
        self._indicators = (self.classes[self._others][:, None] == regression.y).astype(float)
        self.modelled_classes = self.classes[self._others]
        self.equations = len(self._others)

    def start(self) -> np.ndarray:
        coefficients = np.zeros((self.equations, self.x.shape[1]))
        coefficients[:, 0] = np.log(self._counts[self._others] / self._counts.max())
        return coefficients.ravel()

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        linear = parameters.reshape(self.equations, -1) @ self.x.T
        top = linear.max(axis=0, initial=0.0)
        odds = np.exp(linear - top)
        total = odds.sum(axis=0) + np.exp(-top)
        self._chances = odds / total
        value = self.weights @ ((self._indicators * linear).sum(axis=0) - top - np.log(total))
        return float(value), (((self._indicators - self._chances) * self.weights) @ self.x).ravel()

    def information(self) -> np.ndarray:
        size, chances = self.x.shape[1], self._chances
        blocks = np.empty((self.equations, size, self.equations, size))
        for j in range(self.equations):
            for k in range(j + 1):
                covariance = self.weights * chances[j] * ((j == k) - chances[k])
                blocks[j, :, k] = blocks[k, :, j] = (self.x.T * covariance) @ self.x
        return blocks.reshape(self.equations * size, -1)

    def probabilities(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        linear = np.zeros((len(x), len(self.classes)))
        linear[:, self._others] = x @ parameters.reshape(self.equations, -1).T
        return special.softmax(linear, axis=1)


class Multinomial(ConditionalModel):
    """Draw b* as in `Posterior`, then a class with P(j) proportional to exp(x'b*_j).

    Raghunathan et al. (2001), appendix A.
    """

    column_types = CATEGORIES
    title = "multinomial logistic regression"

    def __init__(self, options: Section) -> None:
        super().__init__(options)
        self._posterior = Posterior()

    def fit(self, regression: Regression, rng: np.random.Generator) -> Categories:
        likelihood = LogitLikelihood(regression)
        drawn = self._posterior.draw(likelihood, rng)
        return Categories(likelihood.classes, likelihood.probabilities(drawn, regression.x_new))


class Logistic(Multinomial):
    """The two-class case: y* ~ Bernoulli(expit(x'b*))."""

    column_types = ("binary",)
    title = "logistic regression"
