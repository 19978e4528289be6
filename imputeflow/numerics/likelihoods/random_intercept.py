"""A logistic or Poisson model with a normal intercept for each cluster, by adaptive Gauss-Hermite quadrature."""

from contextlib import suppress

import numpy as np
from scipy.linalg import cho_solve

from imputeflow.errors import AnalysisError
from imputeflow.numerics.likelihoods.logit import chances_of
from imputeflow.numerics.maximiser import Likelihood, NoMaximum, Penalised, Search, maximise

_MOST_STEPS = 100


class RandomInterceptLikelihood(Likelihood):
    """eta = x'b + offset + s z, with z ~ N(0, 1) for each cluster. The parameters are b and then s, whose sign is free.

    Each cluster's nodes lie about the mode of its z, spread by its curvature (Pinheiro and Bates 1995). The information
    is Louis's (1982): the posterior mean of the complete-data information, less the posterior variance of the score.
    `ridge` is the precision of a normal prior on each parameter.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        cluster: np.ndarray,
        clusters: int,
        offset: np.ndarray | float = 0.0,
        is_count: bool = False,
        points: int = 25,
        ridge: np.ndarray | float = 0.0,
    ) -> None:
        self._x = x
        self._y = y
        self._cluster = cluster
        self._offset = offset
        self._is_count = is_count
        self._ridge = ridge + np.zeros(x.shape[1] + 1)
        from scipy import sparse

        self._members = sparse.csr_array((np.ones(len(y)), (cluster, np.arange(len(y)))), (clusters, len(y)))
        self._nodes, weights = np.polynomial.hermite_e.hermegauss(points)
        self._log_weights = np.log(weights) + self._nodes**2 / 2
        self._modes = np.zeros(clusters)
        self._z = np.zeros((clusters, 1)) + self._nodes

    def _moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The family's cumulant function, and its two derivatives: the mean and the variance."""
        if self._is_count:
            mean = np.exp(eta)
            return mean, mean, mean
        (mean,), cumulant = chances_of(eta[None].copy())
        return cumulant, mean, mean * (1 - mean)

    def posterior(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode of each cluster's z, and the SD of the normal that fits it there."""
        fixed, spread, modes = self._x @ theta[:-1] + self._offset, theta[-1], self._modes
        for _ in range(_MOST_STEPS):
            _, mean, variance = self._moments(fixed + spread * modes[self._cluster])
            curvature = 1 + spread**2 * (self._members @ variance)
            step = (spread * (self._members @ (self._y - mean)) - modes) / curvature
            longest = 1 / max(abs(spread), 1)
            modes = modes + step.clip(-longest, longest)
            if np.abs(step).max() < 1e-7:
                break
        self._modes = modes
        return modes, curvature**-0.5

    def recentre(self, parameters: np.ndarray, value: float) -> float:
        """The nodes are placed anew after each step, and stay where they are while the next one is tried."""
        modes, spreads = self.posterior(parameters)
        self._z = modes[:, None] + spreads[:, None] * self._nodes
        return self.evaluate(parameters)

    def evaluate(self, parameters: np.ndarray) -> float:
        fixed = self._x @ parameters[:-1] + self._offset
        eta = fixed[:, None] + parameters[-1] * self._z[self._cluster]
        cumulant, self._mean, self._variance = self._moments(eta)
        joint = self._members @ (self._y[:, None] * eta - cumulant) - self._z**2 / 2 + self._log_weights
        tops = joint.max(axis=1, keepdims=True)
        heights = np.exp(joint - tops)
        totals = heights.sum(axis=1, keepdims=True)
        self._node_weights = heights / totals
        return float(np.sum(np.log(totals) + tops))

    def gradient(self) -> np.ndarray:
        residuals = self._y[:, None] - self._mean
        by_column = [self._members @ (residuals * column[:, None]) for column in self._x.T]
        scores = np.stack([*by_column, self._z * (self._members @ residuals)], axis=2)
        expected = np.einsum("gq,gqp->gp", self._node_weights, scores)
        self._score_spread = (scores - expected[:, None]) * np.sqrt(self._node_weights)[:, :, None]
        return np.asarray(expected.sum(axis=0))

    def information(self) -> np.ndarray:
        """It uses the scores that `gradient` found."""
        x, own = self._x, self._z[self._cluster]
        spread = self._variance * self._node_weights[self._cluster]
        cross = (spread * own).sum(axis=1) @ x
        complete = np.block(
            [[x.T @ (x * spread.sum(axis=1)[:, None]), cross[:, None]], [cross, np.sum(spread * own**2)]]
        )
        centred = self._score_spread.reshape(-1, len(complete))
        return complete - centred.T @ centred

    def maximise(self, start: np.ndarray, tolerance: float = 1e-7) -> tuple[np.ndarray, np.ndarray]:
        """The maximum, and the inverse information there."""
        penalised = Penalised(self, self._ridge)
        search = Search(shortest_step=tolerance, longest_step=1, most_steps=_MOST_STEPS)
        with suppress(NoMaximum):
            for _ in range(2):
                theta, factor = maximise(penalised, start, search)
                if abs(theta[-1]) >= 1e-3 or np.linalg.eigvalsh(penalised.information())[0] > 1e-8:
                    return theta, cho_solve((factor, True), np.eye(len(theta)))
                # The likelihood is level at s = 0, even where that is no maximum.
                start = np.append(theta[:-1], 0.3)
        raise AnalysisError(
            "The fit did not converge: the data may be separated, or each cluster may have one outcome. Fit a smaller "
            "model, or use `model: gee`."
        )
