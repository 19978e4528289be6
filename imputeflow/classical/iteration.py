"""Repeats a fill until it settles."""

import warnings
from collections.abc import Callable

import numpy as np

_MOST_SWEEPS = 500
_TOLERANCE = 1e-7


class NotSettledWarning(UserWarning):
    """An iterative single fill was still moving when it was stopped."""


def settle(matrix: np.ndarray, filled: np.ndarray, sweep: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Sweep until no cell moves by more than a tiny share of its column's SD."""
    spread = np.nanstd(matrix, axis=0)
    for _ in range(_MOST_SWEEPS):
        previous, filled = filled, sweep(filled)
        if (np.abs(filled - previous) <= _TOLERANCE * spread).all():
            return filled
    message = (
        f"The values had not converged after {_MOST_SWEEPS} iterations. Try another method, or a lower rank."
    )
    warnings.warn(message, NotSettledWarning, stacklevel=2)
    return filled


def with_means(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(matrix), np.nanmean(matrix, axis=0), matrix)
