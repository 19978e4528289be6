"""Covariance structures over the visits, in the parameters of SAS's PROC MIXED.

Kenward and Roger's adjustment depends on the parameters where the covariance is not linear in them.
A matrix is held as its lower triangle, row by row: its "elements". A lag counts places in the list of visits.
"""

from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

StructureName = Literal[
    "unstructured",
    "toeplitz",
    "toeplitz_heterogeneous",
    "ar1",
    "ar1_heterogeneous",
    "compound_symmetry",
    "compound_symmetry_heterogeneous",
    "ante_dependence",
    "ante_dependence_heterogeneous",
]
_WORDS = {
    "unstructured": "unstructured",
    "toeplitz": "Toeplitz",
    "ar1": "first-order autoregressive",
    "compound_symmetry": "compound-symmetry",
    "ante_dependence": "first-order ante-dependence",
}


def in_words(name: str) -> str:
    family = name.removesuffix("_heterogeneous")
    return ("" if family == name else "heterogeneous ") + _WORDS[family]


class Structure(ABC):
    @abstractmethod
    def start(self, sigma: np.ndarray) -> np.ndarray:
        """Parameters that give a positive definite matrix near `sigma`."""

    @abstractmethod
    def elements(self, theta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def jacobian(self, theta: np.ndarray) -> np.ndarray | None:
        """A row for each element. None stands for the identity."""

    def curvature(self, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The sum over elements of gradient_k times their second derivatives in the parameters."""
        return np.zeros((len(theta), len(theta)))

    def bend(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each element, the sum of weights_rs times its second derivative in r and s."""
        return np.zeros_like(self.elements(theta))


class _Unstructured(Structure):
    def start(self, sigma: np.ndarray) -> np.ndarray:
        return sigma[np.tril_indices(len(sigma))]

    def elements(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def jacobian(self, theta: np.ndarray) -> None:
        return None


class _Linear(Structure):
    def __init__(self, design: np.ndarray, is_toeplitz: bool) -> None:
        self._design, self._is_toeplitz = design.astype(float), is_toeplitz

    def start(self, sigma: np.ndarray) -> np.ndarray:
        r = _typical_correlation(sigma)
        shape = r ** np.arange(len(sigma)) if self._is_toeplitz else np.array([r, 1 - r])
        return sigma.diagonal().mean() * shape

    def elements(self, theta: np.ndarray) -> np.ndarray:
        return self._design @ theta

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        return self._design


class _Product(Structure):
    """Each element is a product of powers of the variances and the correlations.

    `lags` gives the power of a typical correlation at which each correlation starts.
    """

    def __init__(self, of_variances: np.ndarray, of_correlations: np.ndarray, lags: np.ndarray) -> None:
        self._powers = np.hstack([of_variances, of_correlations]).astype(float)
        self._variances, self._lags = of_variances.shape[1], lags

    def start(self, sigma: np.ndarray) -> np.ndarray:
        variances = sigma.diagonal() if self._variances > 1 else [sigma.diagonal().mean()]
        return np.append(variances, _typical_correlation(sigma) ** self._lags)

    def elements(self, theta: np.ndarray) -> np.ndarray:
        if (theta[: self._variances] <= 0).any():
            return np.zeros(len(self._powers))
        return np.prod(_off_zero(theta) ** self._powers, axis=1)

    def jacobian(self, theta: np.ndarray) -> np.ndarray:
        return self.elements(theta)[:, None] * self._powers / _off_zero(theta)

    def _own(self, theta: np.ndarray) -> np.ndarray:
        """Each element's second derivative in each parameter alone, as a share of the element."""
        return self._powers * (self._powers - 1) / _off_zero(theta) ** 2

    def curvature(self, theta: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        slopes, weights = self._powers / _off_zero(theta), gradient * self.elements(theta)
        curvature = slopes.T * weights @ slopes
        np.fill_diagonal(curvature, weights @ self._own(theta))
        return curvature

    def bend(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        slopes, mixed = self._powers / _off_zero(theta), weights - np.diag(weights.diagonal())
        shares = np.sum(slopes @ mixed * slopes, axis=1) + self._own(theta) @ weights.diagonal()
        return self.elements(theta) * shares


def _off_zero(theta: np.ndarray) -> np.ndarray:
    """The derivatives divide by a parameter that the element holds as a factor."""
    return np.where(np.abs(theta) < 1e-30, 1e-30, theta)


def _typical_correlation(sigma: np.ndarray) -> float:
    neighbours = sigma.diagonal(1) / np.sqrt(sigma.diagonal()[1:] * sigma.diagonal()[:-1])
    return float(np.clip(neighbours.mean(), 0.1, 0.9)) if len(neighbours) else 0.5


def structure_of(name: str, visits: int) -> Structure:
    if name == "unstructured":
        return _Unstructured()
    later, earlier = (each[:, None] for each in np.tril_indices(visits))
    lag, places, one = later - earlier, np.arange(visits), np.ones(1)
    if name == "toeplitz":
        return _Linear(lag == places, is_toeplitz=True)
    if name == "compound_symmetry":
        return _Linear(np.hstack([lag >= 0, lag == 0]), is_toeplitz=False)
    family = name.removesuffix("_heterogeneous")
    variances = lag >= 0 if family == name else (later == places) / 2 + (earlier == places) / 2
    correlations, lags = {
        "toeplitz": (lag == places[1:], places[1:]),
        "ar1": (lag, one),
        "compound_symmetry": (lag > 0, one),
        "ante_dependence": ((earlier < places[1:]) & (places[1:] <= later), np.ones(visits - 1)),
    }[family]
    return _Product(variances, correlations, lags)
