"""Posterior draws for models fitted by maximum likelihood, safe under separation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from imputeflow.imputation.conditional.regression import FitFailure, Regression

# The weak prior's SD on the log-odds scale, for one SD of a number or one switch of level.
PRIOR_SD = 2.5
# Newton stops when the squared step, in standard errors, is below this.
CONVERGED = 1e-6
# The information is taken within this many standard errors of the maximum.
NEAR = 0.1
MOST_STEPS = 200
MOST_NEWTON_PARAMETERS = 300
# Converging on a separated direction leaves it an information near CONVERGED.
SEPARATED = 0.1 / CONVERGED

_TROUBLES = {
    "many_levels": "The model has very many parameters",
    "separation": "Perfect prediction in this column's model",
    "sparse_data": "A category has few rows for so many predictors",
}

# A log likelihood and its gradient.
Evaluation = tuple[float, np.ndarray]


def note_on(trouble: str) -> tuple[str, str]:
    return trouble, f"{_TROUBLES[trouble]}; a weak prior was used."


class Likelihood(ABC):
    """Parameters are `leading` unpenalised ones, such as cut points, then a coefficient vector per equation."""

    leading = 0
    equations = 1
    has_intercept = True
    # A prior and a test for sparseness make sense only where the linear predictor has no units.
    is_unitless = True

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        self.x = regression.x_fit if self.has_intercept else regression.x_fit[:, 1:]
        self.weights = np.ones(len(self.x))

    @abstractmethod
    def start(self) -> np.ndarray: ...

    @abstractmethod
    def evaluate(self, parameters: np.ndarray) -> Evaluation:
        """The weighted log likelihood and its gradient."""

    @abstractmethod
    def information(self) -> np.ndarray:
        """The information matrix at the parameters last evaluated."""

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

    def mode(self, likelihood: Likelihood) -> np.ndarray:
        """The maximum likelihood estimate, or the penalised one where the data are sparse."""
        start = likelihood.start()
        at_mode = likelihood.evaluate(self._mode) if len(self._mode) == len(start) else None
        if at_mode is None or not math.isfinite(at_mode[0]):
            self._mode, self._factor, self._trouble, at_mode = start, None, None, None
        if self._trouble is None:
            self._trouble = self._try_maximum_likelihood(likelihood, at_mode)
        if self._trouble is not None:
            likelihood.regression.log.note(*note_on(self._trouble))
            self._mode = _penalised_maximum(likelihood, self._mode, np.zeros(len(start)))
        return self._mode

    def draw(self, likelihood: Likelihood, rng: np.random.Generator) -> np.ndarray:
        self.mode(likelihood)
        return self.draw_near_mode(likelihood, rng)

    def draw_near_mode(
        self, likelihood: Likelihood, rng: np.random.Generator, dispersion: float = 1
    ) -> np.ndarray:
        noise = rng.standard_normal(len(self._mode))
        if self._trouble is None:
            shift = lapack.dtrtrs(self._factor, noise, lower=True, trans=1)[0] if len(noise) else noise
            return likelihood.shaken(self._mode, math.sqrt(dispersion) * shift)
        precision = likelihood.prior_precision()
        likelihood.weights = likelihood.weights * rng.standard_exponential(len(likelihood.weights))
        centre = np.divide(noise, np.sqrt(precision), out=np.zeros_like(noise), where=precision > 0)
        return _penalised_maximum(likelihood, self._mode, centre)

    def _try_maximum_likelihood(self, likelihood: Likelihood, at_mode: Evaluation | None) -> str | None:
        if likelihood.equations > 1 and len(self._mode) > MOST_NEWTON_PARAMETERS:
            return "many_levels"
        found = _newton(likelihood.evaluate, likelihood.information, self._mode, self._factor, at_mode)
        if found is None and not likelihood.is_unitless:
            # Scoring crawls where an identity link's mean nears the edge of its range.
            mode = _quasi_newton(likelihood.evaluate, self._mode, tolerance=1e-13)
            likelihood.evaluate(mode)
            found = mode, np.linalg.cholesky(likelihood.information())
        variance = math.inf if found is None else likelihood.prediction_variance(found[1])
        if found is None or (likelihood.is_unitless and variance > SEPARATED):
            self._mode = likelihood.start()
            return "separation"
        self._mode, self._factor = found
        if likelihood.is_unitless and variance > len(likelihood.x):
            return "sparse_data"
        return None


def _penalised_maximum(likelihood: Likelihood, start: np.ndarray, centre: np.ndarray) -> np.ndarray:
    precision = likelihood.prior_precision()

    def evaluate(parameters: np.ndarray) -> Evaluation:
        value, gradient = likelihood.evaluate(parameters)
        pull = precision * (parameters - centre)
        return value - pull @ (parameters - centre) / 2, gradient - pull

    if likelihood.equations > 1 and len(start) > MOST_NEWTON_PARAMETERS:
        return _quasi_newton(evaluate, start, tolerance=1e-7)
    for first in (start, likelihood.start()):
        if found := _newton(evaluate, lambda: likelihood.information() + np.diag(precision), first, None):
            return found[0]
    raise FitFailure("its fit did not converge, even under a prior")


def _quasi_newton(
    evaluate: Callable[[np.ndarray], Evaluation], start: np.ndarray, tolerance: float
) -> np.ndarray:
    from scipy.optimize import minimize

    def loss(parameters: np.ndarray) -> Evaluation:
        value, gradient = evaluate(parameters)
        return -value, -gradient

    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 5000, "ftol": tolerance})
    if not found.success:
        raise FitFailure("its fit did not converge")
    return found.x


def _newton(
    evaluate: Callable[[np.ndarray], Evaluation],
    information: Callable[[], np.ndarray],
    parameters: np.ndarray,
    factor: np.ndarray | None,
    evaluated: Evaluation | None = None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The maximum and the Cholesky factor of the information there, or None.

    A factor is reused while the steps shrink fast. The one returned is from within 0.1 SE of the maximum.
    """
    if not len(parameters):
        return parameters, np.empty((0, 0))
    value, gradient = evaluated or evaluate(parameters)
    moved = previous = math.inf
    for _ in range(MOST_STEPS):
        if factor is None:
            factor, failed = lapack.dpotrf(information(), lower=True)
            if failed:
                return None
            moved = 0.0
        step = lapack.dpotrs(factor, gradient, lower=True)[0]
        decrement = float(gradient @ step)
        if moved and (decrement > previous / 10 or (decrement < NEAR**2 and moved > NEAR)):
            factor = None
            continue
        if decrement < CONVERGED:
            return parameters, factor
        for _ in range(40):
            trial_value, gradient = evaluate(parameters + step)
            if trial_value >= value - 1e-12 * abs(value):
                break
            step = step / 2
        else:
            return None
        parameters, value = parameters + step, trial_value
        moved, previous = moved + math.sqrt(decrement), decrement
    return None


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
