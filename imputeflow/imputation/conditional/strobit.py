"""Ordered categories cut from a skew-t latent variable (von Maltitz 2015, chapter 6)."""

import math

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.predictive import Categories, truncated_standard_normal
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.skew_t import BurnIn, SamplerOptions
from imputeflow.imputation.conditional.skew_t_sampler import SkewTSampler
from imputeflow.plan.limits import Iterations

# Gauss-Legendre nodes for the half-normal term, on its probability scale.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_HALF_NORMAL = special.ndtri(0.75 + _NODES / 4)


class StrobitSampler:
    """y = j when g_(j-1) < W <= g_j, with g_1 = 0, and W as in `SkewTSampler` with tau = 1 and d ~ N(0, 1).

    With M = Xb + dz, one `step`:

    1. adds N(0, 4/n) to each log gap between cuts, and accepts on prod(gaps) prod P(y | M, l), W integrated
       out; the thesis's uniform draw between neighbouring W barely moves;
    2. draws W ~ N(M, 1/l) within its class; the thesis's truncated t, with a stale l, has the wrong target;
    3. takes one skew-t step on W.

    b ~ N(0, 100) keeps the posterior proper under separation.
    """

    def __init__(self, latent: SkewTSampler) -> None:
        self.latent = latent
        self.cuts = np.empty(0)

    def attach(self, x: np.ndarray, rank: np.ndarray, rng: np.random.Generator) -> bool:
        self._rank = rank
        fresh = self.latent.attach(x, rng)
        if fresh or len(self.cuts) != rank.max() + 2:
            quantiles = special.ndtri(np.bincount(rank).cumsum()[:-1] / len(rank))
            self.cuts = np.r_[-np.inf, quantiles - quantiles[0], np.inf]
            self.latent.location = np.full(len(x), -quantiles[0])
        return fresh

    def step(self, rng: np.random.Generator) -> None:
        root = np.sqrt(self.latent.mixing)
        if len(self.cuts) > 3:
            gaps = np.diff(self.cuts[1:-1])
            moves = rng.normal(0.0, 2 / math.sqrt(len(root)), len(gaps))
            proposed = np.concatenate([self.cuts[:2], (gaps * np.exp(moves)).cumsum(), self.cuts[-1:]])
            gain = self._log_likelihood(proposed, root) - self._log_likelihood(self.cuts, root) + moves.sum()
            if gain > -rng.standard_exponential():
                self.cuts = proposed
        errors = truncated_standard_normal(rng, *self._limits(self.cuts, root)) / root
        self.latent.step(self.latent.location + errors, rng)

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """P(W <= g) = E T_v(g - x'b - d z), with the expectation over z by quadrature."""
        latent = self.latent
        room = self.cuts[1:-1] - (x @ latent.coefficients)[:, None]
        below = special.stdtr(latent.df, room[..., None] - latent.skewness * _HALF_NORMAL) @ (_WEIGHTS / 2)
        return np.diff(below, prepend=0.0, append=1.0, axis=1).clip(0)

    def _limits(self, cuts: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        location = self.latent.location
        return (cuts[self._rank] - location) * root, (cuts[self._rank + 1] - location) * root

    def _log_likelihood(self, cuts: np.ndarray, root: np.ndarray) -> float:
        low, high = self._limits(cuts, root)
        side = np.where(low > -high, -1.0, 1.0)
        return float(np.log(np.abs(special.ndtr(side * high) - special.ndtr(side * low)) + 1e-300).sum())


class StrobitOptions(SamplerOptions):
    burn_in: Iterations = 2000
    steps: Iterations = 100


class Strobit(ConditionalModel):
    """Draw a class from the last step of `StrobitSampler`, at that step's cut points."""

    Options = StrobitOptions
    column_types = ("binary", "ordinal")
    title = "strobit regression (a skew-t latent variable)"

    def __init__(self, options: StrobitOptions) -> None:
        super().__init__(options)
        latent = SkewTSampler(options.df_prior, free_precision=False, slope_variance=100, skew_variance=1)
        self.sampler = StrobitSampler(latent)
        self._burn_in = BurnIn(options)

    def fit(self, regression: Regression, rng: np.random.Generator) -> Categories:
        classes, rank = np.unique(regression.y, return_inverse=True)
        for _ in range(self._burn_in.steps(regression, self.sampler.attach(regression.x_fit, rank, rng))):
            self.sampler.step(rng)
        regression.log.trace("df", self.sampler.latent.df)
        regression.log.trace("skewness", self.sampler.latent.skewness)
        return Categories(classes, self.sampler.probabilities(regression.x_new))
