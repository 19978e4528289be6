"""Weighted means, variances, quantiles and standardised differences."""

from typing import NamedTuple

import numpy as np

# A cumulative share this near to p counts as p.
_EQUAL = 1e-10


class Moments(NamedTuple):
    means: np.ndarray
    variances: np.ndarray


def moments(columns: np.ndarray, weights: np.ndarray, are_shares: np.ndarray | bool) -> Moments:
    """m = sum w x / sum w, and n / (n - 1) sum w (x - m)^2 / sum w; for a share, m (1 - m). No weight is 0."""
    rows, total = len(weights), weights.sum()
    with np.errstate(divide="ignore", invalid="ignore"):
        means = weights @ columns / total
        squares = weights @ (columns - means) ** 2 / total
        is_constant = (columns == columns[:1]).all(axis=0)
        spread = np.where(is_constant, 0.0, squares) * (rows / (rows - 1) if rows > 1 else np.nan)
    return Moments(means, np.where(are_shares, np.where(is_constant, 0.0, means * (1 - means)), spread))


def standardised_difference(one: Moments, reference: Moments) -> np.ndarray:
    """The difference in means over the root of the mean variance (Austin 2009). NaN where nothing varies."""
    spread = np.sqrt((one.variances + reference.variances) / 2)
    return (one.means - reference.means) / np.where(spread > 0, spread, np.nan)


def quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The first value whose cumulative share of weight reaches p; at equality, its mean with the next.

    With equal weights this is type 2 of Hyndman and Fan (1996).
    """
    if not len(values):
        return np.full(len(shares), np.nan)
    order = np.argsort(values, kind="stable")
    cumulative = np.cumsum(weights[order]) / weights.sum()
    reached, passed = (
        order[np.minimum(cumulative.searchsorted(shares + slack), len(order) - 1)]
        for slack in (-_EQUAL, _EQUAL)
    )
    return (values[reached] + values[passed]) / 2
