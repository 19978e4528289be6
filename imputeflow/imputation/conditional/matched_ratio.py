"""Matched residual draws about a log-linear mean, for counts and amounts with many zeros."""

import math

import numpy as np

from imputeflow.imputation.conditional.hurdle import MatchedHurdle, has_hurdle
from imputeflow.imputation.conditional.matched_residual import (
    MOST_GROWTH,
    MatchedOptions,
    matched_about,
)
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.predictive import Predictive
from imputeflow.imputation.conditional.quasi_likelihood import PoissonLikelihood
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.numerics.likelihoods.quasi import Variance, mean_of

_POISSON = Variance(1)


class MatchedRatio(MatchedHurdle):
    """Matched draws about exp(x'b*), where b is the Poisson quasi-likelihood fit.

    b* = b + (X'MX)^-1 X'u sqrt(df / chi2_df), with M = diag(mu) and u_i ~ N(0, v_i). v_i is the larger of
    e_i^2 and the negative binomial's variance, since a sample that lacks large values has too small a sandwich.
    A column with a heap at 0 is drawn about this mean as in `MatchedHurdle`. In any other, a donor's residual is
    scaled by the ratio of the two rows' SDs.
    """

    title = "matched residual draws about a log-linear mean"

    def __init__(self, options: MatchedOptions) -> None:
        super().__init__(options)
        self._posterior = Posterior()

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        likelihood = PoissonLikelihood(regression)
        x = regression.x_fit
        estimate = self._posterior.mode(likelihood)
        mean = mean_of(x @ estimate, "log")
        influence = x @ np.linalg.inv((x.T * mean) @ x + np.diag(likelihood.prior_precision()))
        squares = (regression.y - mean) ** 2
        excess = max(((squares - mean) / (2 + mean) ** 2).sum() / ((mean / (2 + mean)) ** 2).sum(), 0)
        share = min(squares.sum() / mean.sum(), 1)
        variances = np.maximum(squares, share * mean + excess * mean**2)
        shift = (np.sqrt(variances) * rng.standard_normal(len(mean))) @ influence
        drawn = estimate + shift * math.sqrt(regression.df / rng.chisquare(regression.df))
        fitted = mean_of(x @ (estimate + drawn) / 2, "log")
        means = mean_of(regression.predict(drawn), "log")
        # Beyond the donors it grows as a line, so that counts that predict each other cannot run away.
        top = min(fitted.max(), regression.support.most)
        means = np.minimum(means, top) + top * np.log(np.maximum(means / top, 1)).clip(max=MOST_GROWTH - 1)
        if has_hurdle(regression):
            return self._beyond_hurdle(regression, fitted, means, rng)
        centre, scale = regression.centre, regression.scale
        donors, cells = (np.sqrt(share * each + excess * each**2) for each in (fitted, means))
        standard = (fitted - centre) / scale, (means - centre) / scale
        return matched_about(regression, *standard, rng, spreads=(donors, cells))


def poisson_means(regression: Regression) -> np.ndarray:
    return mean_of(regression.fitted(Posterior().mode(PoissonLikelihood(regression))), "log")


def suits_ratios(regression: Regression, rival: np.ndarray, more_parameters: int) -> bool:
    """Whether a skewed column with a heap at 0 fits a log-linear mean as well as the `rival` means, by quasi-AIC."""
    y = regression.y
    if regression.support.heaps != [0.0] or y.min() < 0 or len(y) < 10 * regression.size:
        return False
    if ((y - regression.centre) ** 3).mean() <= 0.5 * regression.scale**3:
        return False
    mean = poisson_means(regression)
    # A line can fall below 0, where no draw goes.
    rival = rival.clip(min=min(mean.min(), regression.centre / 10))
    gain = _POISSON.deviance(y, rival).sum() - _POISSON.deviance(y, mean).sum()
    return bool(gain > -2 * (1 + more_parameters) * ((y - mean) ** 2).sum() / mean.sum())
