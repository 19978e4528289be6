"""The Poisson likelihood and the quasi-likelihoods, as models of a column."""

import numpy as np

from imputeflow.imputation.conditional.posterior import ColumnLikelihood
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.numerics.likelihoods.counts import Poisson
from imputeflow.numerics.likelihoods.quasi import Link, Quasi, Variance


class PoissonLikelihood(Poisson, ColumnLikelihood):
    def __init__(self, regression: Regression) -> None:
        super().__init__(regression.x_fit, regression.y, np.ones(len(regression.y)))
        self.regression = regression

    def start(self) -> np.ndarray:
        return np.r_[np.log(self.regression.centre), np.zeros(self.x.shape[1] - 1)]


class QuasiLikelihood(Quasi, ColumnLikelihood):
    def __init__(self, regression: Regression, variance: Variance, link: Link = "log") -> None:
        floor = 0.01 * min(1.0, regression.centre) if link == "identity" else 0.0
        floor = -np.inf if variance.power == 0 else floor
        super().__init__(regression.x_fit, regression.y, variance, link, (floor, 0.99 * variance.ceiling))
        self.regression = regression
        self.is_unitless = link == "log"

    def start(self) -> np.ndarray:
        level = min(self.regression.centre, self.mean_range[1])
        linear = np.log(level) if self.link == "log" else 1 / level if self.link == "inverse" else level
        return np.r_[linear, np.zeros(self.x.shape[1] - 1)]
