"""exp and log of whole vectors, for kernels.

The C library's exp and log take one number at a time, as NumPy's do on most processors. The series here are
within four units in the last place of those, and run in vector lanes.
"""

import math

import numpy as np

from imputeflow.numerics.compiling import kernel

# The series depend on the order of their operations, so they may not be regrouped.
_series = kernel(fastmath={"contract"}, error_model="numpy")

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
