"""Logistic and baseline-category logit models."""

import numpy as np

from imputeflow.imputation.conditional.model import CATEGORIES, ConditionalModel
from imputeflow.imputation.conditional.posterior import ColumnLikelihood, Posterior
from imputeflow.imputation.conditional.predictive import Categories
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.numerics.likelihoods.logit import Logit, chances_of
from imputeflow.section import Section


class LogitLikelihood(Logit, ColumnLikelihood):
    """log P(y = j) = x'b_j - log sum_k exp(x'b_k). The commonest class has b = 0."""

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        if regression.is_categorical:
            counts = np.bincount(regression.y.astype(np.intp))
            self.classes, self._counts = np.flatnonzero(counts).astype(float), counts[counts > 0]
        else:
            self.classes, self._counts = np.unique(regression.y, return_counts=True)
        self._others = np.flatnonzero(np.arange(len(self.classes)) != self._counts.argmax())
        self.modelled_classes = self.classes[self._others]
        self.equations = len(self._others)
        indicators = (self.modelled_classes[:, None] == regression.y).astype(float)
        super().__init__(regression.x_fit, indicators, np.ones(len(regression.y)))

    def start(self) -> np.ndarray:
        coefficients = np.zeros((self.equations, self.x.shape[1]))
        coefficients[:, 0] = np.log(self._counts[self._others] / self._counts.max())
        return coefficients.ravel()

    def probabilities(self, parameters: np.ndarray, x: np.ndarray) -> np.ndarray:
        chances, log_total = chances_of(parameters.reshape(self.equations, -1) @ x.T)
        by_class = np.tile(np.exp(-log_total), (len(self.classes), 1))
        by_class[self._others] = chances
        return by_class.T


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
