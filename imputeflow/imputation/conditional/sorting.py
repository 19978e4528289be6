"""The sort and the search of donor matching.

Loading the compiled kernels takes about half a second, so a process starts with NumPy and switches once it
has sorted enough to pay for that. Both give the same integers, so the switch never changes a result.
"""

from functools import cache
from types import ModuleType

import numpy as np

_LONG = 2000
_PAYS_FROM = 2_000_000
_sorted_so_far = 0


@cache
def _kernels() -> ModuleType | None:
    try:
        from imputeflow.imputation.conditional import kernels
    except (ImportError, RuntimeError):
        # numba refuses a NumPy newer than it knows, and a machine with nowhere to write its cache.
        return None
    return kernels


def _compiled(length: int) -> ModuleType | None:
    return _kernels() if length >= _LONG and _sorted_so_far >= _PAYS_FROM else None


def sort_packed(keys: np.ndarray, bits: int) -> np.ndarray:
    """Sort integers whose low `bits` hold their own position. `keys` is used up."""
    global _sorted_so_far
    _sorted_so_far += len(keys) * (len(keys) >= _LONG)
    if kernels := _compiled(len(keys)):
        return kernels.sort_packed(keys, bits)
    keys.sort()
    return keys


def search(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each key, the number of smaller entries in `ordered`."""
    kernels = _compiled(len(ordered))
    return kernels.search(ordered, keys) if kernels else ordered.searchsorted(keys)
