"""Variance functions, and the likelihood that a mean and a variance function alone define."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import xlogy

from imputeflow.numerics.maximiser import Likelihood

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


def mean_of(linear: np.ndarray, link: Link) -> np.ndarray:
    if link == "log":
        return np.exp(linear.clip(-_LARGEST_LOG_MEAN, _LARGEST_LOG_MEAN))
    return 1 / np.maximum(linear, 1e-100) if link == "inverse" else linear


class Quasi(Likelihood):
    """Its score is D'W^-1 (y - mu), with D = dmu/db and W = diag V(mu): Wedderburn (1974).

    Where mu leaves `mean_range`, in which V is positive, V keeps its value at the edge.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, variance: Variance, link: Link, mean_range: tuple[float, float]
    ) -> None:
        self.x = x
        self.y = y
        self.weights = np.ones(len(y))
        self.variance = variance
        self.link = link
        self.mean_range = mean_range

    def mean(self, linear: np.ndarray) -> np.ndarray:
        return mean_of(linear, self.link)

    def evaluate(self, parameters: np.ndarray) -> float:
        self._mean = mean = self.mean(self.x @ parameters)
        inside = mean.clip(*self.mean_range)
        beyond = mean - inside
        self._variance = self.variance(inside)
        self._slope = mean if self.link == "log" else -(mean**2) if self.link == "inverse" else 1.0
        outside = beyond * (self.y - inside - beyond / 2) / self._variance
        return float(self.weights @ (outside - self.variance.deviance(self.y, inside) / 2))

    def gradient(self) -> np.ndarray:
        return (self.weights * (self._slope / self._variance) * (self.y - self._mean)) @ self.x

    def information(self) -> np.ndarray:
        return (self.x.T * (self.weights * self._slope * (self._slope / self._variance))) @ self.x
