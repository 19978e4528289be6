"""Log-linear models of a count."""

import numpy as np
from scipy.linalg import block_diag

from imputeflow.numerics.maximiser import Likelihood


class Poisson(Likelihood):
    """sum w (y eta - exp(eta)), with eta = x'b + offset."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, offset: np.ndarray | float = 0.0
    ) -> None:
        self.x = x
        self.y = y
        self.weights = weights
        self.offset = offset

    def evaluate(self, parameters: np.ndarray) -> float:
        eta = self.x @ parameters + self.offset
        self.fitted = np.exp(eta)
        return float(self.weights @ (self.y * eta - self.fitted))

    def gradient(self) -> np.ndarray:
        return (self.weights * (self.y - self.fitted)) @ self.x

    def information(self) -> np.ndarray:
        return (self.x.T * (self.weights * self.fitted)) @ self.x

    def scores(self) -> np.ndarray:
        return self.x * (self.weights * (self.y - self.fitted))[:, None]


class NegativeBinomial(Likelihood):
    """The counts of a `Poisson`, with variance mu + a mu^2 and log a as the last parameter.

    Each row adds sum_{j<y} log(1 + a j) + y eta - (y + 1/a) log(1 + a mu), which stays accurate as a falls
    (Cameron and Trivedi 2013, 3.3).
    """

    def __init__(self, poisson: Poisson) -> None:
        self._poisson = poisson
        self._counts = poisson.y.astype(np.intp)

    def _sum_below_count(self, terms: np.ndarray) -> np.ndarray:
        return np.append(0, np.cumsum(terms))[self._counts]

    def evaluate(self, parameters: np.ndarray) -> float:
        poisson = self._poisson
        self._a = a = np.exp(parameters[-1])
        eta = poisson.x @ parameters[:-1] + poisson.offset
        mean = np.exp(eta)
        self._steps = steps = a * np.arange(self._counts.max())
        self._log_spread = np.log1p(a * mean)
        self._damped = mean / (1 + a * mean)
        self._by_eta = (poisson.y - mean) / (1 + a * mean)
        self._by_a = (
            self._sum_below_count(steps / (1 + steps))
            + self._log_spread / a
            - (1 + a * poisson.y) * self._damped
        )
        rows = (
            self._sum_below_count(np.log1p(steps)) + poisson.y * eta - (poisson.y + 1 / a) * self._log_spread
        )
        return float(poisson.weights @ rows)

    def gradient(self) -> np.ndarray:
        weights = self._poisson.weights
        return np.append((weights * self._by_eta) @ self._poisson.x, weights @ self._by_a)

    def information(self) -> np.ndarray:
        x, y, weights = self._poisson.x, self._poisson.y, self._poisson.weights
        share = self._a * self._damped
        in_eta = self._damped * (1 + self._a * y) * (1 - share)
        in_a = (
            self._log_spread / self._a
            - self._damped * (1 + share)
            + y * share * (1 - share)
            - self._sum_below_count(self._steps / (1 + self._steps) ** 2)
        )
        information = block_diag((x.T * (weights * in_eta)) @ x, weights @ in_a)
        information[-1, :-1] = information[:-1, -1] = (weights * self._by_eta * share) @ x
        return information

    def scores(self) -> np.ndarray:
        poisson = self._poisson
        return np.column_stack([poisson.x * self._by_eta[:, None], self._by_a]) * poisson.weights[:, None]
