"""The search of a cumulative hazard, compiled."""

import numpy as np

from imputeflow.numerics.compiling import kernel


@kernel()
def first_passage(
    times: np.ndarray, hazard: np.ndarray, start: np.ndarray, stop: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """For each row, the first of times[start:stop] at which the rising hazard reaches its target, or infinity."""
    found = np.full(len(target), np.inf)
    for i in range(len(target)):
        low, high = start[i], stop[i]
        while low < high:
            middle = (low + high) // 2
            if hazard[middle] < target[i]:
                low = middle + 1
            else:
                high = middle
        if low < stop[i]:
            found[i] = times[low]
    return found
