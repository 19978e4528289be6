"""Proportional hazards with a parametric baseline."""

import numpy as np

from imputeflow.numerics.maximiser import Likelihood


class Weibull(Likelihood):
    """sum d (log r + log H) - H, with H = t^r exp(x'b). The parameters are b and then log r."""

    def __init__(self, x: np.ndarray, event: np.ndarray, log_time: np.ndarray) -> None:
        self._x = x
        self._event = event
        self._log_time = log_time

    def evaluate(self, parameters: np.ndarray) -> float:
        scaled = np.exp(parameters[-1]) * self._log_time
        log_hazard = scaled + self._x @ parameters[:-1]
        self._slopes = np.column_stack([self._x, scaled])
        self._hazard = np.exp(log_hazard)
        return float(self._event @ (parameters[-1] + log_hazard) - self._hazard.sum())

    def gradient(self) -> np.ndarray:
        gradient = (self._event - self._hazard) @ self._slopes
        gradient[-1] += self._event.sum()
        return gradient

    def information(self) -> np.ndarray:
        information = (self._slopes.T * self._hazard) @ self._slopes
        information[-1, -1] -= (self._event - self._hazard) @ self._slopes[:, -1]
        return information


class PiecewiseExponential(Likelihood):
    """The profile likelihood sum d_i x_i'b - sum D log W(b), over each stratum's pieces of time.

    D is the piece's number of `events`, and W(b) sums exp(x'b) times the time that a row `spent` in it.
    """

    def __init__(
        self, x: np.ndarray, event: np.ndarray, stratum: np.ndarray, spent: np.ndarray, events: np.ndarray
    ) -> None:
        self._x = x
        self._event = event
        self._stratum = stratum
        self._spent = spent
        self._events = events

    def exposures(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row and piece; and W, their sums by stratum and piece."""
        by_row = self._spent * np.exp(self._x @ parameters)[:, None]
        sums = np.zeros_like(self._events)
        np.add.at(sums, self._stratum, by_row)
        return by_row, sums

    def evaluate(self, parameters: np.ndarray) -> float:
        by_row, sums = self.exposures(parameters)
        self._shares = by_row / sums[self._stratum]
        self._expected = (self._shares * self._events[self._stratum]).sum(axis=1)
        return float(self._event @ self._x @ parameters - np.sum(self._events * np.log(sums)))

    def gradient(self) -> np.ndarray:
        return (self._event - self._expected) @ self._x

    def information(self) -> np.ndarray:
        information = (self._x.T * self._expected) @ self._x
        for stratum, events in enumerate(self._events):
            rows = self._stratum == stratum
            means = self._shares[rows].T @ self._x[rows]
            information -= (means.T * events) @ means
        return information
