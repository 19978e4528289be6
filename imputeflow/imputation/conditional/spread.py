"""Errors whose spread changes with the predictors (Glejser 1969)."""

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.regression import Regression

SMALLEST_SHARE = 0.25
# Of normal errors: sqrt(pi / 2).
SD_PER_MEAN_SIZE = 1.2533


def spread_line(regression: Regression, residuals: np.ndarray) -> np.ndarray:
    """The coefficients of |e| on the predictors, with the slopes shrunk by 1 - 2 / F, and to 0 if F is under 2."""
    sizes = np.abs(residuals)
    mean = sizes.mean()
    line = regression.solve(sizes - mean)
    ratio = _f_ratio(sizes - mean, regression.fitted(line), regression.size)
    line *= 1 - 2 / ratio if ratio > 2 else 0.0
    line[0] += mean
    return line


def spread_limits(spreads: np.ndarray) -> tuple[float, float]:
    """A straight line can reach 0, and is not trusted beyond the fitted rows."""
    return max(spreads.min(), SMALLEST_SHARE * spreads.mean(), 1e-300), max(spreads.max(), 1e-300)


def has_unequal_spread(regression: Regression, fitted: np.ndarray, residuals: np.ndarray) -> bool:
    """Whether |e| follows a parabola in the fitted value (at 5%) or a line in the predictors (at 1%).

    A trend that explains under a two-hundredth of |e| does not count, however many rows show it.
    """
    sizes, index = np.abs(residuals), (fitted - fitted.mean()) / (fitted.std() or 1)
    sizes -= sizes.mean()
    parabola = np.array([np.ones(len(index)), index, index**2])
    coefficients, _, powers, _ = np.linalg.lstsq(parabola @ parabola.T, parabola @ sizes)
    for trend, rank, level in (
        (coefficients @ parabola, int(powers), 0.05),
        (regression.fitted(regression.solve(sizes)), regression.size, 0.01),
    ):
        ratio = _f_ratio(sizes, trend, rank)
        is_material = (ratio - 1) * (rank - 1) > 0.005 * len(sizes)
        if is_material and special.fdtrc(rank - 1, len(sizes) - rank, ratio) < level:
            return True
    return False


def _f_ratio(centred: np.ndarray, fitted: np.ndarray, size: int) -> float:
    explained = float(fitted @ fitted)
    left = float(centred @ centred) - explained
    return explained * (len(centred) - size) / (left * (size - 1)) if size > 1 and left > 0 else 0.0
