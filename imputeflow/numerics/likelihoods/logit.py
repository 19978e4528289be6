"""The baseline-category logit, of which logistic regression is the case of one equation."""

import numpy as np

from imputeflow.numerics.maximiser import Likelihood

_OVERFLOWS = 600.0


class Logit(Likelihood):
    """sum_i w_i (sum_j y_ji l_ji - log T_i), with l_ji = x_i'b_j + offset_i and T_i = 1 + sum_j exp(l_ji).

    `indicators` has a line for each equation j, and the parameters are one equation's after another's.
    Agresti (2013), section 8.1.4.
    """

    def __init__(
        self, x: np.ndarray, indicators: np.ndarray, weights: np.ndarray, offset: np.ndarray | float = 0.0
    ) -> None:
        self.x = x
        self.indicators = indicators
        self.weights = weights
        self.offset = offset

    def evaluate(self, parameters: np.ndarray) -> float:
        linear = parameters.reshape(len(self.indicators), -1) @ self.x.T
        linear += self.offset
        own = np.einsum("ji,ji->i", self.indicators, linear)
        self.chances, log_total = chances_of(linear)
        own -= log_total
        return float(self.weights @ own)

    def _residuals(self) -> np.ndarray:
        residuals = self.indicators - self.chances
        residuals *= self.weights
        return residuals

    def gradient(self) -> np.ndarray:
        """sum_i w_i (y_ji - p_ji) x_i."""
        residuals = self._residuals()
        # For so few lines, BLAS spends longer arranging a matrix product than computing it.
        by_equation = np.matvec(self.x.T, residuals) if len(residuals) <= 4 else residuals @ self.x
        return by_equation.ravel()

    def information(self) -> np.ndarray:
        """Block j, k is X' diag(w p_j ([j = k] - p_k)) X."""
        x, chances = self.x, self.chances
        equations, size = len(chances), x.shape[1]
        blocks = np.empty((equations, size, equations, size))
        for j in range(equations):
            covariances = -chances[: j + 1]
            covariances[j] += 1.0
            covariances *= self.weights * chances[j]
            for k, covariance in enumerate(covariances):
                blocks[j, :, k] = blocks[k, :, j] = (x.T * covariance) @ x
        return blocks.reshape(equations * size, equations * size)

    def scores(self) -> np.ndarray:
        return (self._residuals().T[:, :, None] * self.x[:, None, :]).reshape(len(self.x), -1)


class FirthLogit(Logit):
    """One equation, plus half the log determinant of its information, which keeps estimates finite (Firth 1993)."""

    def evaluate(self, parameters: np.ndarray) -> float:
        value = super().evaluate(parameters)
        self._fisher = super().information()
        if not np.isfinite(self._fisher).all():
            return -np.inf
        curvatures = np.linalg.eigvalsh(self._fisher)
        if curvatures[0] <= 1e-14 * curvatures[-1]:
            return -np.inf
        self._variance = self.chances[0] * (1 - self.chances[0])
        self._tilt = 1 - 2 * self.chances[0]
        self._whitened = np.linalg.solve(np.linalg.cholesky(self._fisher), self.x.T).T
        self._leverage = self.weights * self._variance * np.sum(self._whitened**2, axis=1)
        return float(value + np.log(curvatures).sum() / 2)

    def gradient(self) -> np.ndarray:
        return super().gradient() + (self._leverage * self._tilt) @ self.x / 2

    def information(self) -> np.ndarray:
        whitened, skew = self._whitened, self.weights * self._variance * self._tilt
        slopes = np.array([((whitened.T * (skew * column)) @ whitened).ravel() for column in self.x.T])
        bend = (self.x.T * (self._leverage * (1 - 6 * self._variance))) @ self.x - slopes @ slopes.T
        return self._fisher - bend / 2

    def precision(self) -> np.ndarray:
        return self._fisher


def chances_of(linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(l_j) / T for each line j of `linear`, which is used up, and log T, where T = 1 + sum_j exp(l_j)."""
    top: np.ndarray | float = 0.0
    if linear.max(initial=0.0) > _OVERFLOWS:
        top = linear.max(axis=0, initial=0.0)
        linear -= top
    odds = np.exp(linear, out=linear)
    total = np.add.reduce(odds, axis=0) + np.exp(-top)
    odds /= total
    return odds, np.log(total) + top
