"""Estimates under non-response that depends, in a known way, on the unseen value."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Number

import numpy as np
import pandas as pd

from imputeflow.data.kinds import kind_of
from imputeflow.errors import DataError, PlanError, require_type

_EDGE = 1e-14


@dataclass(frozen=True)
class Estimate:
    """`std_error` is NaN where the estimate lies on its boundary."""

    estimate: float
    std_error: float


def nonresponse_proportion(
    yes: int,
    no: int,
    unknown: int,
    ratio: float = 1.0,
    *,
    misclassified: int = 0,
    misclassified_ratio: float = 1.0,
    probabilities: Sequence[Sequence[float]] | None = None,
) -> Estimate:
    """Estimate the share p that is truly "yes", where non-response depends on the answer.

    By Nordheim (1984) and, with misclassified units, Ali (1999, chapter 6), p solves

        yes / p - no / (1 - p) + unknown (1 - R) / (p + R (1 - p)) + misclassified (1 - Q) / (p + Q (1 - p)) = 0.

    Parameters
    ----------
    yes, no, unknown
        The counts of each recorded answer.
    ratio
        R = P(unknown | no) / P(unknown | yes). 1 is missing at random.
    misclassified
        The count of units that are flagged as misclassified.
    misclassified_ratio
        Q, the same ratio for those units.
    probabilities
        In place of the ratios: for a true yes and for a true no, the chances of being recorded as yes, no and
        unknown.

    Returns
    -------
    Estimate
        Its `estimate` and `std_error`.

    Examples
    --------
    >>> import imputeflow as imf
    >>> round(imf.nonresponse_proportion(yes=30, no=50, unknown=20).estimate, 3)
    0.375
    """
    require_type(Number, "a number", yes=yes, no=no, unknown=unknown, misclassified=misclassified)
    require_type(Number, "a number", ratio=ratio, misclassified_ratio=misclassified_ratio)
    counts = np.array([yes, no, unknown, misclassified], dtype=float)
    if not (np.isfinite(counts).all() and counts.min() >= 0):
        raise PlanError("The counts must be 0 or more.")
    if not all(0 < each < math.inf for each in (ratio, misclassified_ratio)):
        raise PlanError("A ratio of two probabilities must be above 0 and finite.", ("ratio",))
    chances = np.array([[1, 0, 1, 1], [0, 1, ratio, misclassified_ratio]])
    if probabilities is not None:
        try:
            given = np.asarray(probabilities, dtype=float)
        except (TypeError, ValueError):
            given = np.empty(0)
        if given.shape != (2, 3) or given.min() < 0 or not np.allclose(given.sum(axis=1), 1):
            raise PlanError("Give two rows of three chances, each summing to 1.", ("probabilities",))
        if ratio != 1 or misclassified:
            raise PlanError("These replace the ratios. Give one or the other.", ("probabilities",))
        counts, chances = counts[:3], given
    if (counts[chances.sum(axis=0) == 0] > 0).any() or not counts[chances[0] != chances[1]].any():
        raise DataError("These counts cannot tell yes from no. At least one unit must be classified.")
    return _maximise(counts[counts > 0], *chances[:, counts > 0])


def _maximise(counts: np.ndarray, if_yes: np.ndarray, if_no: np.ndarray) -> Estimate:
    """sum(N_c log(p A_c + (1 - p) B_c)) is concave, and its curvature is the sum of the squared scores."""

    def scores(p: float) -> np.ndarray:
        return (if_yes - if_no) / (p * if_yes + (1 - p) * if_no)

    if counts @ scores(_EDGE) <= 0:
        return Estimate(0.0, math.nan)
    if counts @ scores(1 - _EDGE) >= 0:
        return Estimate(1.0, math.nan)
    from scipy.optimize import brentq

    root = brentq(lambda p: counts @ scores(p), _EDGE, 1 - _EDGE, xtol=1e-15)
    return Estimate(root, float(counts @ scores(root) ** 2) ** -0.5)


def censored_mean(values: Iterable[float], limit: float) -> Estimate:
    """The mean of an exponential whose values above `limit` are missing (Ali 1999, 2.45).

    With r of n values seen, it is (sum of those + (n - r) limit) / r, with standard error mean / sqrt(r).

    Parameters
    ----------
    values
        The sample, with None or NaN for each value above the limit.
    limit
        The largest value that could be observed.

    Examples
    --------
    >>> import imputeflow as imf
    >>> imf.censored_mean([1, 2, None], limit=3).estimate
    3.0
    """
    require_type(Iterable, "a list of numbers", values=values)
    require_type(Number, "a number", limit=limit)
    series = pd.Series(list(values), dtype=object)
    if kind_of(series) != "number":
        raise DataError("The values must be numbers, with NaN or None for those above the limit.")
    seen = series.dropna().to_numpy(dtype=float)
    if not (len(seen) and 0 <= seen.min() <= seen.max() <= limit < math.inf):
        raise DataError("At least one value must be observed, and each must lie between 0 and the limit.")
    mean = float(seen.sum() + (len(series) - len(seen)) * limit) / len(seen)
    return Estimate(mean, mean / math.sqrt(len(seen)))
