"""Posterior draws for models fitted by maximum likelihood, safe under separation."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from imputeflow.imputation.conditional.regression import FitFailure, Regression
from imputeflow.numerics.maximiser import (
    CONVERGED,
    FOR_DRAWS,
    MOST_NEWTON_PARAMETERS,
    Likelihood,
    NoMaximum,
    Penalised,
    maximise,
    maximise_without_information,
)

# The weak prior's SD on the log-odds scale, for one SD of a number or one switch of level.
PRIOR_SD = 2.5
# Converging on a separated direction leaves it an information near CONVERGED.
SEPARATED = 0.1 / CONVERGED
_SLICE_WIDTH = 2.0

_TROUBLES = {
    "many_levels": "The model has very many parameters",
    "separation": "Perfect prediction in this column's model",
    "sparse_data": "A category has few rows for so many predictors",
}


def note_on(trouble: str) -> tuple[str, str]:
    return trouble, f"{_TROUBLES[trouble]}; a weak prior was used."


class ColumnLikelihood(Likelihood):
    """What a family needs besides, to be the model of a column.

    Parameters are `leading` unpenalised ones, such as cut points, then a coefficient vector per equation.
    """

    regression: Regression
    weights: np.ndarray
    leading = 0
    equations = 1
    has_intercept = True
    # A prior and a test for sparseness make sense only where the linear predictor has no units.
    is_unitless = True

    @abstractmethod
    def start(self) -> np.ndarray: ...

    @property
    def has_many_levels(self) -> bool:
        return self.equations > 1 and self.equations * self.regression.x_fit.shape[1] > MOST_NEWTON_PARAMETERS

    def shaken(self, mode: np.ndarray, shift: np.ndarray) -> np.ndarray:
        return mode + shift

    def prior_precision(self) -> np.ndarray:
        slopes = (PRIOR_SD * self.regression.kept_predictors.units[1:]) ** -2.0
        equation = np.r_[0.0, slopes] if self.has_intercept else slopes
        return np.r_[np.zeros(self.leading), np.tile(equation, self.equations)]

    def prediction_variance(self, factor: np.ndarray) -> float:
        """The sum over rows of var(x'b), in the least certain equation."""
        skip = 0 if self.has_intercept else 1
        root = self.regression.lower[skip:, skip:]
        covariance = linalg.cho_solve((factor, True), np.eye(len(factor)), check_finite=False)
        blocks = covariance[self.leading :, self.leading :].reshape(2 * (self.equations, len(root)))
        return float(np.einsum("aiaj,ij->a", blocks, root @ root.T).max())


class Posterior:
    """b* ~ N(MLE, inverse information), with each fit started from the last.

    That approximation fails when the data are separated or so sparse that var(x'b) averages over 1: it
    would put rare categories everywhere. From then on a draw is a weighted likelihood bootstrap (Newton and
    Raftery 1994): the maximum of the likelihood under Exp(1) row weights, times a N(b0, PRIOR_SD^2) prior on
    the slopes whose centre b0 is itself drawn from N(0, PRIOR_SD^2). Such a draw always fits the data.
    """

    def __init__(self) -> None:
        self._mode = np.empty(0)
        self._factor: np.ndarray | None = None
        self._trouble: str | None = None

    def mode(self, likelihood: ColumnLikelihood) -> np.ndarray:
        """The maximum likelihood estimate, or the penalised one where the data are sparse."""
        start = likelihood.start()
        at_mode = likelihood.evaluate(self._mode) if len(self._mode) == len(start) else None
        if at_mode is None or not math.isfinite(at_mode):
            self._mode, self._factor, self._trouble, at_mode = start, None, None, None
        if self._trouble is None:
            self._trouble = self._try_maximum_likelihood(likelihood, at_mode)
        if self._trouble is not None:
            likelihood.regression.log.note(*note_on(self._trouble))
            self._mode = _penalised_maximum(likelihood, self._mode, np.zeros(len(start)))
        return self._mode

    def draw(self, likelihood: ColumnLikelihood, rng: np.random.Generator) -> np.ndarray:
        self.mode(likelihood)
        return self.draw_near_mode(likelihood, rng)

    def draw_near_mode(
        self, likelihood: ColumnLikelihood, rng: np.random.Generator, dispersion: float = 1
    ) -> np.ndarray:
        noise = rng.standard_normal(len(self._mode))
        if self._trouble is None:
            shift = lapack.dtrtrs(self._factor, noise, lower=True, trans=1)[0] if len(noise) else noise
            return likelihood.shaken(self._mode, math.sqrt(dispersion) * shift)
        precision = likelihood.prior_precision()
        likelihood.weights = likelihood.weights * rng.standard_exponential(len(likelihood.weights))
        centre = np.divide(noise, np.sqrt(precision), out=np.zeros_like(noise), where=precision > 0)
        return _penalised_maximum(likelihood, self._mode, centre)

    def _try_maximum_likelihood(self, likelihood: ColumnLikelihood, at_mode: float | None) -> str | None:
        """Returns the trouble that it met, if any."""
        if likelihood.has_many_levels:
            return "many_levels"
        try:
            self._mode, self._factor = maximise(likelihood, self._mode, FOR_DRAWS, self._factor, at_mode)
        except NoMaximum:
            if likelihood.is_unitless:
                self._mode = likelihood.start()
                return "separation"
            # Scoring crawls where an identity link's mean nears the edge of its range.
            self._mode = _quasi_newton(likelihood, self._mode, tolerance=1e-13)
            likelihood.evaluate(self._mode)
            self._factor = np.linalg.cholesky(likelihood.information())
        if not likelihood.is_unitless:
            return None
        variance = likelihood.prediction_variance(self._factor)
        if variance > SEPARATED:
            self._mode = likelihood.start()
            return "separation"
        return "sparse_data" if variance > len(likelihood.weights) else None


def _penalised_maximum(likelihood: ColumnLikelihood, start: np.ndarray, centre: np.ndarray) -> np.ndarray:
    penalised = Penalised(likelihood, likelihood.prior_precision(), centre)
    if likelihood.has_many_levels:
        return _quasi_newton(penalised, start, tolerance=1e-7)
    for first in (start, likelihood.start()):
        with suppress(NoMaximum):
            return maximise(penalised, first, FOR_DRAWS).parameters
    raise FitFailure("its fit did not converge, even under a prior")


def _quasi_newton(likelihood: Likelihood, start: np.ndarray, tolerance: float) -> np.ndarray:
    try:
        return maximise_without_information(likelihood, start, tolerance)
    except NoMaximum:
        raise FitFailure("its fit did not converge") from None


def draw_on_interval(
    rng: np.random.Generator, log_density: Callable[[float], float], low: float, high: float, points: int = 25
) -> float:
    """One draw from a density with one peak, on a grid that closes in until it resolves the peak."""
    while True:
        grid, spacing = np.linspace(low, high, points, retstep=True)
        heights = np.array([log_density(point) for point in grid])
        heights -= heights.max()
        held = grid[heights > -12]
        if len(held) > points // 2 or spacing < 1e-9:
            weights = np.exp(heights)
            return float(rng.choice(grid, p=weights / weights.sum()) + spacing * (rng.random() - 0.5))
        low, high = max(low, held[0] - spacing), min(high, held[-1] + spacing)


def slice_step(
    rng: np.random.Generator, log_density: Callable[[float], float], start: float, low: float, high: float
) -> float:
    """A move that keeps the density, by stepping out and shrinking (Neal 2003). With one peak it all but forgets
    its start."""
    level = log_density(start) - rng.standard_exponential()
    left = start - _SLICE_WIDTH * rng.random()
    right = left + _SLICE_WIDTH
    while left > low and log_density(left) > level:
        left -= _SLICE_WIDTH
    while right < high and log_density(right) > level:
        right += _SLICE_WIDTH
    left, right = max(left, low), min(right, high)
    while right - left > 1e-9:
        point = rng.uniform(left, right)
        if log_density(point) > level:
            return point
        left, right = (point, right) if point < start else (left, point)
    return start
