"""Variance functions, and the likelihood that a mean and a variance function alone define."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from imputeflow.imputation.conditional.posterior import Likelihood
from imputeflow.imputation.conditional.regression import Regression

_LARGEST_LOG_MEAN = 300.0


@dataclass(frozen=True)
class Variance:
    """V(mu) = mu^power for power 0, 1 or 2; with power 1, times (1 - c mu)."""

    power: int
    c: float = 0.0

    @property
    def ceiling(self) -> float:
        return 1 / self.c if self.c > 0 else np.inf

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return mean**self.power * (1 - self.c * mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """d = 2 * integral from mu to y of (y - t) / V(t) dt."""
        if self.power == 0:
            return (y - mean) ** 2
        if self.power == 2:
            return 2 * ((y - mean) / mean - np.log(y / mean))
        if self.c == 0:
            return 2 * (xlogy(y, y / mean) - (y - mean))
        room = 1 - self.c * y
        # Past the ceiling the integral does not exist; |room| keeps the part that depends on mu.
        return 2 * (xlogy(y, y / mean) + xlogy(room, np.abs(room) / (1 - self.c * mean)) / self.c)


class QuasiLikelihood(Likelihood):
    """Its score is D'W^-1 (y - mu), with D = dmu/db and W = diag V(mu): Wedderburn (1974).

    Where mu leaves the range in which V is positive, V keeps its value at the edge.
    """

    def __init__(self, regression: Regression, variance: Variance, log_link: bool = True) -> None:
        super().__init__(regression)
        self.variance = variance
        self.is_unitless = self._log_link = log_link
        floor = -np.inf if variance.power == 0 else 0.0 if log_link else 0.01 * min(1.0, regression.centre)
        self.mean_range = floor, 0.99 * variance.ceiling

    def start(self) -> np.ndarray:
        level = min(self.regression.centre, self.mean_range[1])
        return np.r_[np.log(level) if self._log_link else level, np.zeros(self.x.shape[1] - 1)]

    def mean(self, linear: np.ndarray) -> np.ndarray:
        return np.exp(linear.clip(-_LARGEST_LOG_MEAN, _LARGEST_LOG_MEAN)) if self._log_link else linear

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        y, mean = self.regression.y, self.mean(self.x @ parameters)
        inside = mean.clip(*self.mean_range)
        variance, beyond = self.variance(inside), mean - inside
        slope = mean if self._log_link else 1.0
        self._curvature = self.weights * slope * (slope / variance)
        value = beyond * (y - inside - beyond / 2) / variance - self.variance.deviance(y, inside) / 2
        return float(self.weights @ value), (self.weights * (slope / variance) * (y - mean)) @ self.x

    def information(self) -> np.ndarray:
        return (self.x.T * self._curvature) @ self.x
