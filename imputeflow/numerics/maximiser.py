"""Newton's method, for every likelihood. `maximiser_kernels.py` repeats it for the compiled imputation."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import lapack

MOST_STEPS = 200
MOST_HALVINGS = 40
# A draw needs the maximum only until the squared step, in standard errors, is below this.
CONVERGED = 1e-6
# Information that is reused was taken within this many standard errors of the maximum.
NEAR = 0.1
# Beyond this, a logit of several equations is quicker without its information.
MOST_NEWTON_PARAMETERS = 300


class Likelihood(ABC):
    """A log-likelihood. Its derivatives are those at the parameters that `evaluate` was last given."""

    @abstractmethod
    def evaluate(self, parameters: np.ndarray) -> float:
        """The log-likelihood, less any constant; minus infinity where the parameters are impossible."""

    @abstractmethod
    def gradient(self) -> np.ndarray: ...

    @abstractmethod
    def information(self) -> np.ndarray:
        """The negative of the second derivatives, or its expectation."""

    def precision(self) -> np.ndarray:
        """What the estimates' covariance is the inverse of."""
        return self.information()

    def scores(self) -> np.ndarray:
        """Each row's share of the gradient. Only a family that offers robust errors needs it."""
        raise NotImplementedError

    def recentre(self, parameters: np.ndarray, value: float) -> float:
        """Told of each step that is taken. An approximation can be renewed there, and returns its new value."""
        return value


class Penalised(Likelihood):
    """A likelihood times independent normal priors, of these precisions and centres."""

    def __init__(
        self, likelihood: Likelihood, precisions: np.ndarray, centres: np.ndarray | float = 0.0
    ) -> None:
        self._likelihood = likelihood
        self._precisions = precisions
        self._centres = centres

    def evaluate(self, parameters: np.ndarray) -> float:
        distances = parameters - self._centres
        self._pull = self._precisions * distances
        self._penalty = float(self._pull @ distances) / 2
        return self._likelihood.evaluate(parameters) - self._penalty

    def gradient(self) -> np.ndarray:
        return self._likelihood.gradient() - self._pull

    def information(self) -> np.ndarray:
        return self._likelihood.information() + np.diag(self._precisions)

    def recentre(self, parameters: np.ndarray, value: float) -> float:
        return self._likelihood.recentre(parameters, value + self._penalty) - self._penalty


@dataclass(frozen=True)
class Search:
    """How closely, and how warily, a maximum is sought."""

    # It stops after a step in which no parameter moves this far,
    shortest_step: float = 0.0
    # or before one whose squared length, in standard errors, is below this.
    least_gain: float = 0.0
    longest_step: float = math.inf
    most_steps: int = MOST_STEPS
    # The share of the log-likelihood that may be rounding error.
    rounding: float = 1e-12
    # Whether information that is not positive definite means that there is no maximum.
    is_concave: bool = False
    # Whether the information is kept from step to step, for as long as the steps shrink fast.
    reuses_information: bool = False
    # Whether to give up where the likelihood levels off while the steps stay long (Albert and Anderson 1984).
    detects_separation: bool = False


FOR_ESTIMATES = Search(shortest_step=1e-7, longest_step=10, detects_separation=True)
FOR_DRAWS = Search(least_gain=CONVERGED, is_concave=True, reuses_information=True)


class Maximum(NamedTuple):
    parameters: np.ndarray
    # A lower triangular L, where L L' is the information that the last step used.
    factor: np.ndarray


class NoMaximum(Exception):
    """`direction` is that in which the parameters were moving."""

    def __init__(
        self, cause: Literal["singular", "unbounded", "unsettled"], direction: np.ndarray | None = None
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.direction = direction


def maximise(
    likelihood: Likelihood,
    start: np.ndarray,
    search: Search,
    factor: np.ndarray | None = None,
    value: float | None = None,
) -> Maximum:
    """Add I^-1 g to the parameters, halved until the likelihood does not fall (Nocedal and Wright 2006, 3.4).

    `factor` is that of a like fit's information. `value` is the likelihood's, if it was last evaluated at `start`.
    """
    parameters = start
    if not len(parameters):
        return Maximum(parameters, np.empty((0, 0)))
    with np.errstate(all="ignore"):
        value = likelihood.recentre(start, likelihood.evaluate(start) if value is None else value)
        gradient = likelihood.gradient()
        # In standard errors, since the information was taken.
        moved = math.inf
        previous_gain = math.inf
        level_steps = 0
        for _ in range(search.most_steps):
            if factor is None:
                factor = _factorised(likelihood.information(), search)
                if factor is None:
                    raise NoMaximum("singular", parameters - start)
                moved = 0.0
            step = lapack.dpotrs(factor, gradient, lower=True)[0]
            gain = float(gradient @ step)
            if moved and (gain > previous_gain / 10 or (gain < NEAR**2 and moved > NEAR)):
                factor = None
                continue
            if gain < search.least_gain:
                return Maximum(parameters, factor)
            length = max(map(abs, step.tolist()))
            if length < search.shortest_step:
                return Maximum(parameters + step, factor)
            level_steps = level_steps + 1 if gain < 1e-7 and length > 1e-4 else 0
            if search.detects_separation and level_steps == 4:
                raise NoMaximum("unbounded", step)
            if length > search.longest_step:
                step *= search.longest_step / length
            least_value = value - search.rounding * (1 + abs(value))
            for _ in range(MOST_HALVINGS):
                trial = parameters + step
                value = likelihood.evaluate(trial)
                if least_value <= value < math.inf:
                    break
                step /= 2
            else:
                raise NoMaximum("unbounded", parameters + step - start)
            parameters = trial
            value = likelihood.recentre(parameters, value)
            gradient = likelihood.gradient()
            moved += math.sqrt(max(gain, 0.0))
            previous_gain = gain
            if not search.reuses_information:
                factor = None
    raise NoMaximum("unsettled")


def _factorised(information: np.ndarray, search: Search) -> np.ndarray | None:
    """Where the likelihood curves upwards, the curvature's sign is turned, so that the step still climbs."""
    factor, failed = lapack.dpotrf(information, lower=True, clean=True)
    if not failed:
        return np.asarray(factor)
    if search.is_concave or not np.isfinite(information).all():
        return None
    curvatures, axes = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(np.abs(curvatures), 1e-13))
    return np.asarray(np.linalg.qr((axes * roots).T, mode="r")).T


def maximise_without_information(likelihood: Likelihood, start: np.ndarray, tolerance: float) -> np.ndarray:
    """By SciPy's L-BFGS, until the likelihood gains less than this share of itself."""
    from scipy.optimize import minimize

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        return -likelihood.evaluate(parameters), -likelihood.gradient()

    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 5000, "ftol": tolerance})
    if not found.success:
        raise NoMaximum("unsettled")
    return np.asarray(found.x)
