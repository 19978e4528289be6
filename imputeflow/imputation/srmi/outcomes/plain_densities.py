"""The NumPy twin of `densities.py`, which has the formulas."""

import numpy as np
from scipy import special

from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.families import (
    LEAST_LOG_DISPERSION,
    LEAST_LOG_SPREAD,
    NUDGE,
    POINTS,
    REACH,
)

NORMAL_ERRORS = np.full(1, np.nan)
GRID = np.linspace(-REACH, REACH, POINTS)


def _log_one_plus_exp(x: np.ndarray) -> np.ndarray:
    result: np.ndarray = np.logaddexp(0.0, x)
    return result


def _number(y: np.ndarray, mean: np.ndarray, log_spread: np.ndarray, table: np.ndarray) -> np.ndarray:
    log_spread = np.maximum(log_spread, LEAST_LOG_SPREAD)
    errors = (y - mean) * np.exp(-log_spread)
    if np.isnan(table[0]):
        standard = -errors * errors / 2
    else:
        tails = table[0] - 4 * np.log(np.maximum(np.abs(errors) / REACH, 1.0))
        standard = np.where(np.abs(errors) < REACH, np.interp(errors, GRID, table), tails)
    densities: np.ndarray = standard - log_spread
    return densities


def _multinomial(levels: np.ndarray, linear: np.ndarray) -> np.ndarray:
    every = np.vstack([np.zeros(len(levels)), linear])
    densities: np.ndarray = every[levels, np.arange(len(levels))] - np.logaddexp.reduce(every)
    return densities


def _cumulative(levels: np.ndarray, linear: np.ndarray) -> np.ndarray:
    far, rows = np.full(len(levels), np.inf), np.arange(len(levels))
    cuts = np.vstack([-far, linear[1:], far])
    below, above = cuts[levels, rows], cuts[levels + 1, rows]
    between: np.ndarray = np.log(np.maximum(-np.expm1(below - above), 1e-300))
    return between - _log_one_plus_exp(linear[0] - above) - _log_one_plus_exp(below - linear[0])


def _count(y: np.ndarray, log_mean: np.ndarray, log_dispersion: np.ndarray, is_whole: bool) -> np.ndarray:
    log_dispersion = np.maximum(log_dispersion, LEAST_LOG_DISPERSION)
    shape, log_odds = np.exp(-log_dispersion), log_mean + log_dispersion
    densities: np.ndarray = y * log_odds - (y + shape) * _log_one_plus_exp(log_odds)
    if is_whole:
        densities += special.gammaln(y + shape) - special.gammaln(shape)
    return densities


def log_densities(
    kind: int, y: np.ndarray, sizes: np.ndarray, linear: np.ndarray, table: np.ndarray, is_whole: bool
) -> np.ndarray:
    is_missing, first = np.isnan(y), linear[0]
    y = np.where(is_missing, 0.0, y)
    if kind == families.NUMBER:
        densities = _number(y, first, linear[1], table)
    elif kind == families.LOGIT:
        densities = sizes * (y * first - _log_one_plus_exp(first))
    elif kind == families.PROBIT:
        densities = special.log_ndtr(np.where(y > 0, first, -first))
    elif kind == families.MULTINOMIAL:
        densities = _multinomial(y.astype(np.intp), linear)
    elif kind == families.CUMULATIVE:
        densities = _cumulative(y.astype(np.intp), linear)
    else:
        densities = _count(y, first, linear[1], is_whole)
    if kind == families.ZERO_INFLATED:
        densities = np.where(y, densities, np.logaddexp(densities, linear[2])) - _log_one_plus_exp(linear[2])
    densities[is_missing] = 0.0
    return densities


def derivatives(
    kind: int, y: np.ndarray, sizes: np.ndarray, linear: np.ndarray, equation: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three points of the central differences are taken in one call."""
    nudged = np.concatenate([linear] * 3, axis=1)
    nudged[equation] += np.repeat([0.0, NUDGE, -NUDGE], len(y))
    repeated = np.concatenate([y] * 3), np.concatenate([sizes] * 3)
    centre, above, below = log_densities(kind, *repeated, nudged, NORMAL_ERRORS, equation == 1).reshape(3, -1)
    return centre, (above - below) / (2 * NUDGE), np.maximum((2 * centre - above - below) / NUDGE**2, 1e-10)
