"""The traces of the random effects' covariance, which often mixes more slowly than anything else (Brathen 2006)."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

_MARK = " of the random effect"
# With more effects than this, their covariances are too many to look at.
_MOST_PAIRED = 6
_NEGLIGIBLE = 0.1


def covariance_traces(covariances: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """From a matrix for each iteration, on the scale of a standardised response and standardised predictors."""
    traces = {f"variance{_MARK} {name}": covariances[:, at, at] for at, name in enumerate(names)}
    if len(names) <= _MOST_PAIRED:
        for one, other in combinations(range(len(names)), 2):
            traces[f"covariance{_MARK}s {names[one]} and {names[other]}"] = covariances[:, one, other]
    return traces


def is_negligible(statistic: str, chains: np.ndarray) -> bool:
    """A variance near 0 wanders slowly, but too little to move an imputed value."""
    return _MARK in statistic and chains.std() < _NEGLIGIBLE


def effect_names(response: str, slopes: Sequence[str]) -> list[str]:
    """Of a response's random intercept, and then of its slopes."""
    return [response, *(f"{response}:{slope}" for slope in slopes)]


def short_name(column: str, statistic: str) -> str | None:
    """What a plot calls this trace, if it is one of random effects."""
    if statistic.startswith("intraclass_correlation"):
        return f"{column}: {statistic.replace('_', ' ')}"
    measure, is_ours, effects = statistic.partition(_MARK)
    return f"{measure} of {effects.partition(' ')[2]}" if is_ours else None
