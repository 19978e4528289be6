"""The best linear prediction of each missing cell from the rest of its row."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from imputeflow.missingness.normal import IncompleteNormal

_TOLERANCE = 1e-4
_LEAST_SHRINKAGE = 1e-6


@dataclass(frozen=True, eq=False)
class ConditionalMeans:
    """E(x_m | x_o) = mu_m + S_mo S_oo^-1 (x_o - mu_o) (Buck 1960), with mu and S of the standardised columns."""

    centre: np.ndarray
    scale: np.ndarray
    mean: np.ndarray
    precision: np.ndarray

    @classmethod
    def fit(cls, matrix: np.ndarray, most_iterations: int) -> Self:
        """By EM, for a matrix with NaN for its missing cells and an observed one in each column.

        Each step shrinks S to (1 - a) S + a I. So columns may be collinear or outnumber the rows, and where the rows
        show no relation, the prediction is the column's mean.
        """
        centre, spread = np.nanmean(matrix, axis=0), np.nanstd(matrix, axis=0)
        scale = np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)
        standardised = (matrix - centre) / scale
        shrinkage = _shrinkage(np.nan_to_num(standardised))
        normal, identity = IncompleteNormal(standardised), np.eye(len(centre))
        mean, covariance = np.zeros(len(centre)), identity
        for _ in range(most_iterations):
            before = covariance
            mean, covariance, _ = normal.em_step(mean, covariance)
            covariance = (1 - shrinkage) * covariance + shrinkage * identity
            if np.abs(covariance - before).max() < _TOLERANCE:
                break
        return cls(centre, scale, mean, np.linalg.inv(covariance))

    def completed(self, matrix: np.ndarray) -> np.ndarray:
        normal = IncompleteNormal((matrix - self.centre) / self.scale)
        return self.centre + self.scale * normal.completed(self.mean, self.precision)


def _shrinkage(standardised: np.ndarray) -> float:
    """a = sum Var(r_jk) / sum r_jk^2, over the pairs of columns (Schafer and Strimmer 2005)."""
    rows, squares = len(standardised), standardised**2
    moments = standardised.T @ standardised / rows
    variances = (squares.T @ squares / rows - moments**2) / rows
    pairs = ~np.eye(len(moments), dtype=bool)
    signal = np.sum(moments[pairs] ** 2)
    return float(np.clip(variances[pairs].sum() / signal, _LEAST_SHRINKAGE, 1)) if signal else 1.0
