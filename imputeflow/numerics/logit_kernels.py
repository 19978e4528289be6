"""`logit.py` compiled, in one pass over the predictors.

The C library's exp and log take one number at a time, as NumPy's do on most processors. The series here are
within four units in the last place of those, and run in vector lanes.
"""

import math

import numpy as np

from imputeflow.numerics import logit as in_numpy
from imputeflow.numerics.compiling import kernel
from imputeflow.numerics.matrix_kernels import by_columns, summing_kernel

# The series depend on the order of their operations, so they may not be regrouped.
_series = kernel(fastmath={"contract"}, error_model="numpy")
_STRETCH = 512
_MOST_EQUATIONS = 6  # Beyond this BLAS can be faster.

# A float of this size is a whole number, which its low bits hold.
_ROUNDER = 1.5 * 2**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)
_LOG_2_REST = 2.3190468138462996e-17  # What the float leaves out.
# The head has 32 bits, so its multiples are exact.
_LOG_2_HEAD = math.floor(_LOG_2 * 2**32) / 2**32
_LOG_2_TAIL = _LOG_2 - _LOG_2_HEAD + _LOG_2_REST
_EXP_TERMS = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_LOG_TERMS = tuple(2 / power for power in range(21, 0, -2))


@_series
def exp_of(values: np.ndarray, out: np.ndarray) -> None:
    """exp(k log 2 + r) = 2^k sum_n r^n / n!, with |r| <= log(2) / 2. For values within 700 of zero."""
    for at in range(len(values)):
        rounded = values[at] * (1 / _LOG_2) + _ROUNDER
        k = rounded - _ROUNDER
        rest, total = values[at] - k * _LOG_2_HEAD - k * _LOG_2_TAIL, 0.0
        for term in _EXP_TERMS:
            total = total * rest + term
        out[at] = total * np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)


@_series
def log_of(values: np.ndarray, out: np.ndarray) -> None:
    """log(2^k f) = k log 2 + 2 atanh((f - 1) / (f + 1)), with f^2 in [1/2, 2). For normal positive values."""
    for at in range(len(values)):
        bits = np.float64(values[at]).view(np.int64)
        k = (bits - _ROOT_HALF_BITS) >> 52
        fraction = np.int64(bits - (k << 52)).view(np.float64)
        ratio, total = (fraction - 1) / (fraction + 1), 0.0
        for term in _LOG_TERMS:
            total = total * (ratio * ratio) + term
        out[at] = (np.int64(k + _ROUNDER_BITS).view(np.float64) - _ROUNDER) * _LOG_2 + ratio * total


@summing_kernel
def _combine(cells: np.ndarray, gap: int, coefficients: np.ndarray, out: np.ndarray) -> None:
    """out = X b, where column k of X starts at cells[k * gap]. Four columns share each store."""
    for at in range(len(out)):
        out[at] = 0.0
    whole = len(coefficients) - len(coefficients) % 4
    for k in range(0, whole, 4):
        a, b, c, d = cells[k * gap :], cells[(k + 1) * gap :], cells[(k + 2) * gap :], cells[(k + 3) * gap :]
        p, q, r, s = coefficients[k], coefficients[k + 1], coefficients[k + 2], coefficients[k + 3]
        for at in range(len(out)):
            out[at] += p * a[at] + q * b[at] + r * c[at] + s * d[at]
    for k in range(whole, len(coefficients)):
        a, p = cells[k * gap :], coefficients[k]
        for at in range(len(out)):
            out[at] += p * a[at]


@summing_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for at in range(len(left)):
        total += left[at] * right[at]
    return total


@kernel(error_model="numpy")
def _logit(
    cells: np.ndarray,
    gap: int,
    coefficients: np.ndarray,
    indicators: np.ndarray,
    weights: np.ndarray,
    reach: float,
    room: np.ndarray,
    gradient: np.ndarray,
    chances: np.ndarray,
) -> float:
    """The log likelihood; NaN as soon as a linear predictor is further than `reach` from zero."""
    value = 0.0
    for first in range(0, len(weights), _STRETCH):
        count = min(_STRETCH, len(weights) - first)
        line, own, total, weight = room[0, :count], room[1, :count], room[2, :count], weights[first:]
        for at in range(count):
            own[at], total[at] = 0.0, 1.0
        for j in range(len(coefficients)):
            odds, is_chosen, within = chances[j, first:], indicators[j, first:], 0
            _combine(cells[first:], gap, coefficients[j], line)
            exp_of(line, odds)
            for at in range(count):
                within += abs(line[at]) <= reach
                own[at] += is_chosen[at] * line[at]
                total[at] += odds[at]
            if within < count:
                return math.nan
        log_of(total, line)
        for at in range(count):
            own[at] -= line[at]
        value += _dot(own, weight)
        for j in range(len(coefficients)):
            chance, is_chosen = chances[j, first:], indicators[j, first:]
            for at in range(count):
                chance[at] /= total[at]
                line[at] = weight[at] * (is_chosen[at] - chance[at])
            for k in range(gradient.shape[1]):
                gradient[j, k] += _dot(line, cells[k * gap + first :])
    return value


def logit(
    x: np.ndarray, coefficients: np.ndarray, indicators: np.ndarray, weights: np.ndarray
) -> in_numpy.Logit:
    if len(coefficients) <= _MOST_EQUATIONS:
        cells, gap = by_columns(x)
        room, gradient, chances = (
            np.empty((3, _STRETCH)),
            np.zeros(coefficients.shape),
            np.empty(indicators.shape),
        )
        value = _logit(
            cells, gap, coefficients, indicators, weights, in_numpy.OVERFLOWS, room, gradient, chances
        )
        if not math.isnan(value):
            return value, gradient, chances
    return in_numpy.logit(x, coefficients, indicators, weights)
