"""One of each cell's candidates, chosen by weight."""

import numpy as np

MOST_TRIES = 512


def choose_by_weight(
    log_weights: np.ndarray, counts: np.ndarray, uniforms: np.ndarray, tries: np.ndarray, adapts: bool
) -> np.ndarray:
    """Each cell has `counts` candidates in turn. Returns the place of its chosen one, or -1 if none is possible.

    With the current value among proposals, the choice keeps the target law however few they are (Andrieu, Doucet
    and Holenstein 2010). But a cell whose weight lies on one candidate seldom moves, so while the chain `adapts`,
    it gets more `tries` for the iterations to come.
    """
    firsts = counts.cumsum() - counts
    tops = np.fmax.reduceat(log_weights, firsts).repeat(counts)
    weights = np.where(log_weights > tops - 40, np.exp(log_weights - tops), 0.0)
    totals, running = np.add.reduceat(weights, firsts), weights.cumsum()
    places = running.searchsorted(running[firsts] - weights[firsts] + uniforms * totals, side="right")
    if adapts:
        tries[:] = np.where(totals < 1.6, np.minimum(tries * np.where(totals < 1.2, 4, 2), MOST_TRIES), tries)
    return np.where(totals > 0, places.clip(firsts, firsts + counts - 1), -1)
