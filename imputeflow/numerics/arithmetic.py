"""The few operations on which a chain spends its time, in NumPy and compiled.

Loading the compiled ones takes about half a second, so small tables do without. The two round differently, so
which one a chain uses depends on its table and plan alone, never on m or on the process.
"""

import importlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import ModuleType

import numpy as np

from imputeflow.numerics.logit import Logit, logit

# Cells of the matrix times visits, from which five chains repay the loading.
LARGE_CHAIN = 50_000_000
# The compiled ordering gives the very same integers, so a process may switch to it at any time. It does once
# NumPy's has cost about as much as the loading. A call's overhead counts as 400 scores.
_ORDERING_PAYS_FROM = 10_000_000
_CALL_OVERHEAD = 400
_ordered_so_far = 0

Ordering = tuple[np.ndarray, np.ndarray, np.ndarray]


@cache
def _kernels(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"imputeflow.numerics.{name}_kernels")
    except ImportError:  # numba refuses a NumPy newer than it knows.
        return None


@dataclass(frozen=True)
class Arithmetic:
    """`z` is a matrix, in C order for the compiled ones, and `rows` are row numbers."""

    # (z, rows, room): copies the rows into `room`, and returns their cross-products.
    rows_and_products: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    # (z, rows, coefficients): z[rows] @ coefficients.
    times: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    # (z, rows, columns): z[rows][:, columns].
    part: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    # (x, weights): X' diag(w) X for each row w of `weights`.
    weighted_products: Callable[[np.ndarray, np.ndarray], np.ndarray]
    order_donors: Callable[[np.ndarray, np.ndarray, int, int], Ordering]
    logit: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], Logit]


def has_compiler() -> bool:
    return _kernels("matching") is not None


def take_rows(z: np.ndarray, rows: np.ndarray, room: np.ndarray | None = None) -> np.ndarray:
    if z.flags.c_contiguous:
        return z.take(rows, 0, room, "clip")
    # `take` would first copy all of a matrix that is stored by columns.
    if room is None:
        return z.T.take(rows, 1).T
    room[:] = z.T.take(rows, 1).T
    return room


def _rows_and_products(z: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    take_rows(z, rows, room)
    return room.T.dot(room)


def _times(z: np.ndarray, rows: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return z.dot(coefficients).take(rows)


def _part(z: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return take_rows(z, rows)[:, columns] if 3 * len(columns) > z.shape[1] else z[np.ix_(rows, columns)]


def _weighted_products(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.array([(x.T * each) @ x for each in weights])


def _order_donors(donors: np.ndarray, recipients: np.ndarray, window: int, bits: int) -> Ordering:
    """The sorted keys, each recipient's first donor among them, and which keys repeat the score before.

    A key is a donor's whole-number score above its number in the low `bits`; sorting these is several times
    faster than an argsort. Among sorted scores s, the d nearest to t are a window [i, i + d), where i counts
    the midpoints (s[j] + s[j + d]) / 2 below t. The repeats end with an extra False.
    """
    global _ordered_so_far
    count = len(donors)
    _ordered_so_far += count + _CALL_OVERHEAD
    if _ordered_so_far >= _ORDERING_PAYS_FROM and (kernels := _kernels("matching")):
        return kernels.order_donors(donors, recipients, window, bits)
    keys = donors.astype(np.int64)
    keys <<= bits
    keys |= np.arange(count)
    keys.sort()
    scores = keys >> bits
    midpoints = scores[: count - window] + scores[window:]
    midpoints >>= 1
    repeats = np.zeros(count + 1, dtype=bool)
    np.equal(scores[1:], scores[:-1], out=repeats[1:count])
    return keys, midpoints.searchsorted(np.trunc(recipients)), repeats


IN_NUMPY = Arithmetic(_rows_and_products, _times, _part, _weighted_products, _order_donors, logit)


def compiled_arithmetic() -> Arithmetic:
    """NumPy's where numba cannot run."""
    matrix, matching, logits = map(_kernels, ("matrix", "matching", "logit"))
    if not (matrix and matching and logits):
        return IN_NUMPY
    return Arithmetic(
        matrix.rows_and_products,
        matrix.times,
        matrix.part,
        matrix.weighted_products,
        matching.order_donors,
        logits.logit,
    )
