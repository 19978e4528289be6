"""The traces of the random effects' covariance, which often mixes more slowly than anything else (Brathen 2006)."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

_MARK = " of the random effect"
# With more effects than this, their correlations are too many to look at.
_MOST_CORRELATED = 6


def covariance_traces(covariances: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """From a matrix for each iteration: each effect's SD, and their correlations."""
    sds = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    traces = {f"SD{_MARK} {name}": sd for name, sd in zip(names, sds.T, strict=True)}
    if len(names) <= _MOST_CORRELATED:
        for one, other in combinations(range(len(names)), 2):
            correlations = covariances[:, one, other] / (sds[:, one] * sds[:, other])
            traces[f"correlation{_MARK}s {names[one]} and {names[other]}"] = correlations
    return traces


def effect_names(response: str, slopes: Sequence[str]) -> list[str]:
    """Of a response's random intercept, and then of its slopes."""
    return [response, *(f"{response}:{slope}" for slope in slopes)]


def short_name(column: str, statistic: str) -> str | None:
    """What a plot calls this trace, if it is one of random effects."""
    if statistic.startswith("intraclass_correlation"):
        return f"{column}: {statistic.replace('_', ' ')}"
    measure, is_ours, effects = statistic.partition(_MARK)
    return f"{measure} of {effects.partition(' ')[2]}" if is_ours else None
