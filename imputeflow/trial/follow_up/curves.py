"""The Kaplan-Meier curve of an arm, whose rows have no weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imputeflow.analysis.further import ArmCurve
from imputeflow.analysis.pooled_curves import curve_of
from imputeflow.pooling.survival import pooled_survival


@dataclass(frozen=True, eq=False)
class Curve:
    """At each event time: S, and w = d / (n (n - d)), which is 0 where all fail. Events precede censorings at a tie."""

    times: np.ndarray
    survival: np.ndarray
    weights: np.ndarray

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """S, and the sum of w: Greenwood's variance of log S."""
        passed = np.searchsorted(self.times, times, side="right")
        return np.append(1, self.survival)[passed], np.append(0, np.cumsum(self.weights))[passed]

    def area(self, tau: float) -> tuple[float, float]:
        """The restricted mean, and its variance: the sum of w A^2, where A is the area from that time on."""
        count = np.searchsorted(self.times, tau, side="right")
        pieces = np.diff([0, *self.times[:count], tau]) * np.append(1, self.survival[:count])
        remaining = np.cumsum(pieces[::-1])[::-1]
        return float(remaining[0]), float(self.weights[:count] @ remaining[1:] ** 2)


def kaplan_meier(time: np.ndarray, event: np.ndarray) -> Curve:
    times, deaths = np.unique(time[event > 0], return_counts=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    weights = np.where(at_risk > deaths, deaths / at_risk / np.maximum(at_risk - deaths, 1), 0)
    return Curve(times, np.cumprod(1 - deaths / at_risk), weights)


def arm_curve(
    curves: Sequence[Curve], times: np.ndarray, observed: np.ndarray, confidence: float
) -> ArmCurve:
    """`observed` are the arm's times before imputation, which give the numbers at risk."""
    pooled = pooled_survival((each.at(times) for each in curves), confidence)
    return curve_of(times, len(observed) - np.searchsorted(np.sort(observed), times), pooled)
