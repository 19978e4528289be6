"""Log-linear models for counts."""

import numpy as np
import scipy
from scipy import special

from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.posterior import ColumnLikelihood, Posterior, draw_on_interval
from imputeflow.imputation.conditional.predictive import Inverted, Predictive
from imputeflow.imputation.conditional.quasi_likelihood import PoissonLikelihood, QuasiLikelihood
from imputeflow.imputation.conditional.regression import FitFailure, Regression
from imputeflow.numerics.likelihoods.quasi import Variance, mean_of
from imputeflow.section import Section

_LARGEST_MEAN = 1e15


class Poisson(ConditionalModel):
    """Draw b* as in `Posterior`, then y* ~ Poisson(exp(x'b*)). Raghunathan et al. (2001), appendix A."""

    column_types = ("count", "continuous", "semicontinuous")
    title = "Poisson regression"
    has_log_link = True

    def __init__(self, options: Section) -> None:
        super().__init__(options)
        self._posterior = Posterior()

    def objection(self, observed: np.ndarray) -> str | None:
        return "whole numbers of 0 or more" if (observed < 0).any() or (observed % 1).any() else None

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        mean = self._draw_means(PoissonLikelihood(regression), rng)[1]
        return Inverted(
            lambda rng, cells: rng.poisson(mean[cells]), lambda cells: scipy.stats.poisson(mean[cells]), True
        )

    def _draw_means(
        self, likelihood: ColumnLikelihood, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the fitted rows, and of the missing cells."""
        regression = likelihood.regression
        drawn = self._posterior.draw(likelihood, rng)
        mean = mean_of(regression.predict(drawn), "log")
        if mean.max() > _LARGEST_MEAN:
            raise FitFailure("its predicted counts have diverged")
        return mean_of(regression.fitted(drawn), "log"), mean


class NegativeBinomial(Poisson):
    """var(y) = mu + a mu^2. Two Gibbs rounds draw b* given a, then a* given b* under a prior flat in sqrt(a)."""

    title = "negative binomial regression"
    _overdispersion = 1.0

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        for _ in range(2):
            likelihood = QuasiLikelihood(regression, Variance(1, -self._overdispersion))
            fitted, mean = self._draw_means(likelihood, rng)
            self._overdispersion = draw_overdispersion(rng, regression.y, fitted)
        regression.log.trace("overdispersion", self._overdispersion)
        size = 1 / self._overdispersion
        return Inverted(
            lambda rng, cells: rng.poisson(rng.gamma(size, mean[cells] / size)),
            lambda cells: scipy.stats.nbinom(size, size / (size + mean[cells])),
            True,
        )


def draw_overdispersion(rng: np.random.Generator, y: np.ndarray, mean: np.ndarray) -> float:
    values, counts = np.unique(y, return_counts=True)

    def log_density(log_a: float) -> float:
        size = np.exp(-log_a)
        rising = counts @ (special.gammaln(values + size) - special.gammaln(size) + values * log_a)
        return float(rising - (y + size) @ np.log1p(mean / size) + log_a / 2)

    return float(np.exp(draw_on_interval(rng, log_density, -14.0, 6.0)))
