"""Variance functions, and the likelihood that a mean and a variance function alone define."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import xlogy

from imputeflow.imputation.conditional.posterior import Likelihood
from imputeflow.imputation.conditional.regression import Regression

Link = Literal["log", "identity", "inverse"]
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

    def __init__(self, regression: Regression, variance: Variance, link: Link = "log") -> None:
        super().__init__(regression)
        self.variance = variance
        self._link = link
        self.is_unitless = link == "log"
        floor = 0.01 * min(1.0, regression.centre) if link == "identity" else 0.0
        floor = -np.inf if variance.power == 0 else floor
        self.mean_range = floor, 0.99 * variance.ceiling

    def start(self) -> np.ndarray:
        level = min(self.regression.centre, self.mean_range[1])
        linear = np.log(level) if self._link == "log" else 1 / level if self._link == "inverse" else level
        return np.r_[linear, np.zeros(self.x.shape[1] - 1)]

    def mean(self, linear: np.ndarray) -> np.ndarray:
        if self._link == "log":
            return np.exp(linear.clip(-_LARGEST_LOG_MEAN, _LARGEST_LOG_MEAN))
        return 1 / np.maximum(linear, 1e-100) if self._link == "inverse" else linear

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        y, mean = self.regression.y, self.mean(self.x @ parameters)
        inside = mean.clip(*self.mean_range)
        variance, beyond = self.variance(inside), mean - inside
        slope = mean if self._link == "log" else -(mean**2) if self._link == "inverse" else 1.0
        self._curvature = self.weights * slope * (slope / variance)
        value = beyond * (y - inside - beyond / 2) / variance - self.variance.deviance(y, inside) / 2
        return float(self.weights @ value), (self.weights * (slope / variance) * (y - mean)) @ self.x

    def information(self) -> np.ndarray:
        return (self.x.T * self._curvature) @ self.x
