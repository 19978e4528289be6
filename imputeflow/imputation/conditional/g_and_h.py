"""Regression with errors from Tukey's g-and-h family (He and Raghunathan 2009)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.predictive import Predictive, Sampled
from imputeflow.imputation.conditional.regression import FitFailure, Regression

_LEVELS = np.linspace(0.6, 0.95, 8)
# From h = 0.5 the errors have no variance, and below 0 the map from Z is not monotone.
_LARGEST_H = 0.45


@dataclass(frozen=True)
class GAndHLaw:
    """c ((exp(gZ) - 1) / g * exp(h Z^2 / 2) - E), with E = (exp(g^2 / (2 - 2h)) - 1) / (g sqrt(1 - h))."""

    c: float
    g: float
    h: float

    @classmethod
    def from_quantiles(cls, values: np.ndarray) -> "GAndHLaw":
        """Hoaglin (1985). With up and lo the distances from the median to quantiles q and 1 - q, and
        z = Phi^-1(q): g = median of log(up / lo) / z, and log(g (up + lo) / (2 sinh gz)) = log c + h z^2 / 2."""
        median = np.median(values)
        up, lo = np.quantile(values, _LEVELS) - median, median - np.quantile(values, 1 - _LEVELS)
        usable = (up > 0) & (lo > 0)
        if usable.sum() < 2:
            raise FitFailure("its residuals have too few distinct values for a g-and-h distribution")
        up, lo, z = up[usable], lo[usable], special.ndtri(_LEVELS[usable])
        g = float(np.median(np.log(up / lo) / z))
        log_spread = np.log((up + lo) / (z * (special.exprel(g * z) + special.exprel(-g * z))))
        h = float(np.clip(np.polyfit(z**2 / 2, log_spread, 1)[0], 0, _LARGEST_H))
        return cls(math.exp((log_spread - h * z**2 / 2).mean()), g, h)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        z, room = rng.standard_normal(count), 1 - self.h
        mean = self.g / (2 * room**1.5) * special.exprel(self.g**2 / (2 * room))
        return self.c * (z * special.exprel(self.g * z) * np.exp(self.h * z**2 / 2) - mean)


class GAndH(ConditionalModel):
    """y* = x'b* + an error from the `GAndHLaw` fitted to a bootstrap sample of y - Xb*."""

    title = "regression with g-and-h errors"

    def objection(self, observed: np.ndarray) -> str | None:
        return "at least 20 distinct observed values" if len(np.unique(observed)) < 20 else None

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        line = regression.draw_least_squares(rng)[0] * regression.scale
        residuals = regression.y - regression.centre - regression.fitted(line)
        law = GAndHLaw.from_quantiles(rng.choice(residuals, len(residuals)))
        regression.log.trace("g", law.g)
        regression.log.trace("h", law.h)
        mean = regression.centre + regression.predict(line)
        return Sampled(lambda rng, cells: mean[cells] + law.sample(rng, len(cells)))
