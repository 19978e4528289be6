"""Estimates from a likelihood: the terms' names and scales, their covariance, and what to say when there are none."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import block_diag

from imputeflow.errors import AnalysisError, name_some
from imputeflow.numerics.design import INTERCEPT, Matrix
from imputeflow.numerics.likelihoods.counts import NegativeBinomial, Poisson
from imputeflow.numerics.likelihoods.logit import FirthLogit, Logit
from imputeflow.numerics.maximiser import FOR_ESTIMATES, MOST_STEPS, Likelihood, NoMaximum, maximise
from imputeflow.numerics.solve import Basis

Family = TypeVar("Family", bound=Likelihood, covariant=True)
Given = TypeVar("Given", bound=Likelihood)


class Unbounded(AnalysisError):
    """The likelihood rises for ever along the parameters that `names` lists."""

    names: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Scaled(Generic[Family]):
    """A likelihood in well-scaled parameters, which `back` takes to those that `names` lists."""

    family: Family
    names: Sequence[str]
    back: np.ndarray
    start: np.ndarray

    def maximise(self) -> tuple[np.ndarray, np.ndarray]:
        """The maximum and the inverse information there, at which it leaves the family evaluated."""
        try:
            theta = maximise(self.family, self.start, FOR_ESTIMATES).parameters
        except NoMaximum as failure:
            if failure.direction is not None and 0 < np.abs(failure.direction).max() < np.inf:
                raise self._unbounded(failure.direction) from None
            raise AnalysisError(
                f"The fit did not converge in {MOST_STEPS} steps; the data may be separated. Fit a smaller model, "
                "or merge rare levels."
            ) from None
        with np.errstate(all="ignore"):
            self.family.evaluate(theta)
            curvatures, axes = np.linalg.eigh(self.family.precision())
        if len(theta) and curvatures[0] <= 1e-11 * max(curvatures[-1], 1):
            raise self._unbounded(axes[:, 0])
        return theta, (axes / curvatures) @ axes.T

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """The named parameters, and their model-based covariance."""
        theta, inverse = self.maximise()
        return self.back @ theta, self.back @ inverse @ self.back.T

    def _unbounded(self, direction: np.ndarray) -> Unbounded:
        movement = np.abs(self.back @ direction) / np.linalg.norm(self.back, axis=1)
        moving = [
            name for name, size in zip(self.names, movement, strict=True) if size > 0.01 * movement.max()
        ]
        named = [name for name in moving if not name.endswith(INTERCEPT)] or moving
        error = Unbounded(
            f"There is no finite estimate of {name_some(named)}: the data are separated (a level or range "
            "has only one outcome) or hold no information on it. Merge rare levels or take the term out; "
            "a logistic model can use `firth: true`."
        )
        error.names = named
        return error


def unscaled(family: Given, names: Sequence[str], start: np.ndarray | None = None) -> Scaled[Given]:
    """For a design that is well scaled as it is."""
    return Scaled(family, names, np.eye(len(names)), np.zeros(len(names)) if start is None else start)


def logistic(
    x: Matrix, y: np.ndarray, weights: np.ndarray, offset: np.ndarray | float = 0.0, firth: bool = False
) -> Scaled[Logit]:
    z, back = Basis(x.values, x.names).standardised()
    family = FirthLogit if firth else Logit
    start = (np.zeros(len(y)) - offset) @ z / len(y)
    return Scaled(family(z, y[None, :], weights, offset), x.names, back, start)


def poisson(
    x: Matrix, y: np.ndarray, weights: np.ndarray, offset: np.ndarray | float = 0.0
) -> Scaled[Poisson]:
    z, back = Basis(x.values, x.names).standardised()
    start = (np.log((y + y.mean()) / 2 + 1e-3) - offset) @ z / len(y)
    return Scaled(Poisson(z, y, weights, offset), x.names, back, start)


def negative_binomial(counts: Scaled[Poisson], start: np.ndarray) -> Scaled[NegativeBinomial]:
    names = [*counts.names, "the dispersion"]
    return Scaled(NegativeBinomial(counts.family), names, block_diag(counts.back, 1), start)


def with_any_overdispersion(counts: Scaled[Poisson]) -> Scaled[Likelihood]:
    """The negative binomial; or the Poisson where the counts are not overdispersed, and so a = 0."""
    theta = counts.maximise()[0]
    y, weights, mean = counts.family.y, counts.family.weights, counts.family.fitted
    excess = weights @ ((y - mean) ** 2 - y) / (weights @ mean**2)
    if excess * mean.mean() < 1e-5:
        return counts
    return negative_binomial(counts, np.append(theta, np.log(excess)))


def fit_negative_binomial(
    counts: Scaled[Poisson], start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, then log a if there is overdispersion; and their covariance. `start` is a like fit's."""
    if start is not None and len(start) == len(counts.names) + 1:
        with suppress(AnalysisError):
            scaled_start = np.append(np.linalg.solve(counts.back, start[:-1]), start[-1])
            return negative_binomial(counts, scaled_start).estimates()
    return with_any_overdispersion(counts).estimates()
