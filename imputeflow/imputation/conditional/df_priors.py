"""Priors for the degrees of freedom of a t law, and the grid on which they are drawn."""

from functools import cache
from typing import Literal

import numpy as np
from scipy import special

DfPrior = Literal["jeffreys", "reference_1", "reference_2", "exponential"]
DF_GRID = np.geomspace(2.1, 1000, 200)
_EXPONENTIAL_RATE = 0.1


def df_prior_density(prior: DfPrior, df: np.ndarray) -> np.ndarray:
    """Up to a constant. With H = trigamma(v/2) - trigamma((v+1)/2) and A = H - 2(v+3) / (v (v+1)^2):

    independence Jeffreys sqrt(A v / (v+3)); reference 1, also probability matching, sqrt(A); reference 2
    sqrt(H - 2(v+5) / (v (v+1) (v+3))); exponential exp(-0.1 v). Von Maltitz (2015), chapter 4.
    """
    if prior == "exponential":
        return np.exp(-_EXPONENTIAL_RATE * df)
    h = special.polygamma(1, df / 2) - special.polygamma(1, (df + 1) / 2)
    if prior == "reference_2":
        return np.sqrt(h - 2 * (df + 5) / (df * (df + 1) * (df + 3)))
    a = h - 2 * (df + 3) / (df * (df + 1) ** 2)
    return np.sqrt(a * df / (df + 3) if prior == "jeffreys" else a)


@cache
def grid_log_prior(prior: DfPrior) -> list[float]:
    """Each point stands for a cell whose width is proportional to v; the thesis's code omits that factor."""
    return np.log(df_prior_density(prior, DF_GRID) * DF_GRID).tolist()
