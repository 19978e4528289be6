"""A row's log density, given its linear predictors. It is all that the imputation knows of a family."""

import math

import numpy as np

from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.families import LEAST_LOG_DISPERSION, LEAST_LOG_SPREAD, POINTS, REACH
from imputeflow.numerics.compiling import inner, kernel


@inner
def _log_one_plus_exp(x: float) -> float:
    return x if x > 35.0 else math.log(1.0 + math.exp(x))


@inner
def _number(y: float, mean: float, log_spread: float, table: np.ndarray) -> float:
    """log g((y - mean) / s) - log s. Beyond its table, g falls as a t on 3 df does."""
    log_spread = max(log_spread, LEAST_LOG_SPREAD)
    error = (y - mean) * math.exp(-log_spread)
    if math.isnan(table[0]):
        return -error * error / 2 - log_spread
    if not abs(error) < REACH:
        return table[0] - 4 * math.log(abs(error) / REACH) - log_spread
    place = (error + REACH) * ((POINTS - 1) / (2 * REACH))
    below = min(int(place), POINTS - 2)
    return table[below] + (place - below) * (table[below + 1] - table[below]) - log_spread


@inner
def _probit(y: float, linear: float) -> float:
    """log Phi(+-eta); far out, the leading terms of its series."""
    signed = linear if y > 0 else -linear
    if signed < -30.0:
        return -signed * signed / 2 - math.log(-signed) - 0.9189385332046727
    return math.log(math.erfc(-signed / math.sqrt(2)) / 2)


@inner
def _multinomial(level: int, linear: np.ndarray, at: int) -> float:
    """eta_y - log sum_k exp(eta_k), where level 0 has eta = 0."""
    top = 0.0
    for equation in range(len(linear)):
        top = max(top, linear[equation, at])
    total = math.exp(-top)
    for equation in range(len(linear)):
        total += math.exp(linear[equation, at] - top)
    return (linear[level - 1, at] if level else 0.0) - top - math.log(total)


@inner
def _cumulative(level: int, linear: np.ndarray, at: int) -> float:
    """log(expit(c_y - eta) - expit(c_(y-1) - eta)), as a product that keeps its digits. The cuts follow eta."""
    total, is_top = 0.0, level == len(linear) - 1
    if not is_top:
        total -= _log_one_plus_exp(linear[0, at] - linear[level + 1, at])
    if level:
        total -= _log_one_plus_exp(linear[level, at] - linear[0, at])
    if level and not is_top:
        total += math.log(max(-math.expm1(linear[level, at] - linear[level + 1, at]), 1e-300))
    return total


@inner
def _count(y: float, log_mean: float, log_dispersion: float, is_whole: bool) -> float:
    """The negative binomial with variance mu + a mu^2, which has Poisson's law as a limit."""
    log_dispersion = max(log_dispersion, LEAST_LOG_DISPERSION)
    shape, log_odds = math.exp(-log_dispersion), log_mean + log_dispersion
    total = y * log_odds - (y + shape) * _log_one_plus_exp(log_odds)
    return total + math.lgamma(y + shape) - math.lgamma(shape) if is_whole and y else total


@inner
def _zero_inflated(y: float, count: float, log_odds_of_zero: float) -> float:
    """log(p [y = 0] + (1 - p) exp(count))."""
    mixed = count if y else count + _log_one_plus_exp(log_odds_of_zero - count)
    return mixed - _log_one_plus_exp(log_odds_of_zero)


@kernel(error_model="numpy")
def log_densities(
    kind: int, y: np.ndarray, sizes: np.ndarray, linear: np.ndarray, table: np.ndarray, is_whole: bool
) -> np.ndarray:
    """`linear` has a line for each equation. A row with no response gets 0.

    Unless `is_whole`, what depends on a count's dispersion alone is left out. A Cox model's row is
    d eta - H exp(eta), with its cumulative baseline hazard H as its size.
    """
    out = np.zeros(len(y))
    for at in range(len(y)):
        response, first = y[at], linear[0, at]
        if math.isnan(response):
            continue
        if kind == families.NUMBER:
            out[at] = _number(response, first, linear[1, at], table)
        elif kind == families.LOGIT:
            out[at] = sizes[at] * (response * first - _log_one_plus_exp(first))
        elif kind == families.PROBIT:
            out[at] = _probit(response, first)
        elif kind == families.MULTINOMIAL:
            out[at] = _multinomial(int(response), linear, at)
        elif kind == families.CUMULATIVE:
            out[at] = _cumulative(int(response), linear, at)
        elif kind == families.HAZARD:
            out[at] = response * first - sizes[at] * math.exp(first)
        else:
            out[at] = _count(response, first, linear[1, at], is_whole)
            if kind == families.ZERO_INFLATED:
                out[at] = _zero_inflated(response, out[at], linear[2, at])
    return out
