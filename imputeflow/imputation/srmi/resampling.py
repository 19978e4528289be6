"""One of each cell's candidates, chosen by weight."""

import math

import numpy as np

from imputeflow.numerics.compiling import kernel

_MOST_TRIES = 512


@kernel(error_model="numpy")
def choose_by_weight(
    log_weights: np.ndarray, counts: np.ndarray, uniforms: np.ndarray, tries: np.ndarray, adapts: bool
) -> np.ndarray:
    """Each cell has `counts` candidates in turn. Returns the place of its chosen one, or -1 if none is possible.

    With the current value among proposals, the choice keeps the target law however few they are (Andrieu, Doucet
    and Holenstein 2010). But a cell whose weight lies on one candidate seldom moves, so while the chain `adapts`,
    it gets more `tries` for the iterations to come.
    """
    chosen, first = np.empty(len(uniforms), np.int64), 0
    for cell in range(len(uniforms)):
        end, top, total = first + counts[cell], -math.inf, 0.0
        for at in range(first, end):
            top = log_weights[at] if log_weights[at] > top else top
        for at in range(first, end):
            total += math.exp(log_weights[at] - top) if log_weights[at] > top - 40 else 0.0
            log_weights[at] = total
        chosen[cell] = -1
        for at in range(first, end):
            if log_weights[at] > uniforms[cell] * total:
                chosen[cell] = at
                break
        if adapts and total < 1.6:
            tries[cell] = min(tries[cell] * (4 if total < 1.2 else 2), _MOST_TRIES)
        first = end
    return chosen
