"""The baseline-category logit's likelihood in NumPy."""

import numpy as np

OVERFLOWS = 600.0
# The log likelihood, its gradient by equation, and each equation's chance in each row.
Logit = tuple[float, np.ndarray, np.ndarray]


def logit(x: np.ndarray, coefficients: np.ndarray, indicators: np.ndarray, weights: np.ndarray) -> Logit:
    """sum_i w_i (sum_j y_ji x_i'b_j - log T_i), whose gradient is sum_i w_i (y_ji - p_ji) x_i.

    `coefficients` and `indicators` have a row for each equation j. Agresti (2013), section 8.1.4.
    """
    linear = coefficients @ x.T
    own = np.einsum("ji,ji->i", indicators, linear)
    chances, log_total = chances_of(linear)
    own -= log_total
    residuals = indicators - chances
    residuals *= weights
    # For so few rows, BLAS spends longer arranging a matrix product than computing it.
    gradient = np.matvec(x.T, residuals) if len(coefficients) <= 4 else residuals @ x
    return float(weights @ own), gradient, chances


def logit_information(x: np.ndarray, chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Block j, k is X' diag(w p_j ([j = k] - p_k)) X."""
    equations, size = len(chances), x.shape[1]
    blocks = np.empty((equations, size, equations, size))
    for j in range(equations):
        covariances = -chances[: j + 1]
        covariances[j] += 1.0
        covariances *= weights * chances[j]
        for k, covariance in enumerate(covariances):
            blocks[j, :, k] = blocks[k, :, j] = (x.T * covariance) @ x
    return blocks.reshape(equations * size, equations * size)


def chances_of(linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """exp(l_j) / T for each row j of `linear`, which is used up, and log T, where T = 1 + sum_j exp(l_j)."""
    top: np.ndarray | float = 0.0
    if linear.max(initial=0.0) > OVERFLOWS:
        top = linear.max(axis=0, initial=0.0)
        linear -= top
    odds = np.exp(linear, out=linear)
    total = np.add.reduce(odds, axis=0) + np.exp(-top)
    odds /= total
    return odds, np.log(total) + top
