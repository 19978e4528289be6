"""`moments`: means and covariances of an incomplete table, by the classical methods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from imputeflow.classical import buck, deletion, likelihood
from imputeflow.data.infer import describe_frame
from imputeflow.data.kinds import kind_of
from imputeflow.errors import DataError, PlanError, name_some, require_seed, require_type, suggest
from imputeflow.missingness.classical import pairwise_covariance
from imputeflow.missingness.normal import fit_em

_HOT_DECK_SETS = 50

_Found = tuple[np.ndarray, np.ndarray, np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Moments:
    """`std_error` is that of each mean, or None for a method that gives no honest one."""

    mean: pd.Series
    covariance: pd.DataFrame
    correlation: pd.DataFrame
    std_error: pd.Series | None


def moments(
    table: pd.DataFrame,
    method: str = "em",
    *,
    repair: bool = False,
    discard: bool = False,
    seed: int | None = None,
) -> Moments:
    """Estimate the means and covariances of a table of numbers.

    Parameters
    ----------
    table
        Numeric columns, which may have missing values.
    method
        Such as "em" (maximum likelihood), "casewise", "pairwise" or "buck".
    repair
        Make the covariance positive definite.
    discard
        First drop the values that keep the pattern from being monotone.
    seed
        For "hot_deck".

    Returns
    -------
    Moments
        The `mean`, `covariance` and `correlation`, and each mean's `std_error` where the method has one.

    Examples
    --------
    >>> import pandas as pd
    >>> import imputeflow as imf
    >>> table = pd.DataFrame({"x": [1.0, 2, 3, 6], "y": [1, 3, 2, None]})
    >>> imf.moments(table, "em").mean.round(2).to_dict()
    {'x': 3.0, 'y': 2.5}
    """
    methods = _methods(seed)
    require_type(str, "a name", method=method)
    require_type(int | np.bool_ | None, "True or False", repair=repair, discard=discard)
    if method not in methods:
        raise PlanError(f"There is no method '{method}'. {suggest(method, methods)}", ("method",))
    describe_frame(table)
    if wrong := [
        n
        for n, values in table.items()
        if kind_of(values) not in ("number", "boolean") or values.nunique() < 2
    ]:
        raise DataError(f"Every column must hold numbers that vary. Leave out {name_some(wrong)}.")
    if method == "variablewise":
        table = table.dropna(axis=1)
        if table.empty:
            raise DataError("Every column has a missing value, so none is left. Use another method.")
    matrix = table.to_numpy(dtype=float, na_value=np.nan)
    matrix = likelihood.make_monotone(matrix) if discard else matrix
    mean, covariance, errors = methods[method](matrix)
    covariance = deletion.repair(covariance) if repair else covariance
    is_by_pair = method == "pairwise" and not repair
    correlation = deletion.pairwise_correlation(matrix) if is_by_pair else deletion.as_correlation(covariance)
    names = table.columns
    return Moments(
        pd.Series(mean, names),
        pd.DataFrame(covariance, names, names),
        pd.DataFrame(correlation, names, names),
        None if errors is None else pd.Series(errors, names),
    )


def _methods(seed: int | None) -> dict[str, Callable[[np.ndarray], _Found]]:
    return {
        "casewise": _casewise,
        "variablewise": _casewise,
        "pairwise": partial(_available, pairwise_covariance),
        "available": partial(_available, pairwise_covariance),
        "mean_corrected": partial(_available, deletion.corrected_mean_covariance),
        "buck": partial(_buck, 0),
        "buck_ali": partial(_buck, 1),
        "hot_deck": partial(_hot_deck, seed),
        "factored": likelihood.factored,
        "em": _em,
        "newton": partial(likelihood.newton, observed_information=True),
        "scoring": partial(likelihood.newton, observed_information=False),
    }


def _casewise(matrix: np.ndarray) -> _Found:
    mean, covariance = deletion.complete_moments(matrix)
    return mean, covariance, np.sqrt(covariance.diagonal() / np.sum(~np.isnan(matrix).any(axis=1)))


def _available(covariance_of: Callable[[np.ndarray], np.ndarray], matrix: np.ndarray) -> _Found:
    covariance = covariance_of(matrix)
    return (
        np.nanmean(matrix, axis=0),
        covariance,
        np.sqrt(covariance.diagonal() / np.sum(~np.isnan(matrix), axis=0)),
    )


def _buck(less: int, matrix: np.ndarray) -> _Found:
    """The filled table's covariance plus C / n (Buck), or C / (n - 1) (Ali's Theorems 4.1 and 4.4)."""
    filled, lost = buck.conditional_means(matrix, *deletion.complete_moments(matrix))
    return filled.mean(axis=0), deletion.covariance_of(filled) + lost / (len(matrix) - less), None


def _em(matrix: np.ndarray) -> _Found:
    fit = fit_em(matrix)
    if not fit.converged:
        raise DataError("EM did not converge: too little is observed for this many columns. Leave some out.")
    return fit.mean, np.where(deletion.pair_counts(matrix) > 0, fit.covariance, np.nan), None


def _hot_deck(seed: int | None, matrix: np.ndarray) -> _Found:
    """Repeated hot decks, made proper: donors are resampled first, and B gets Rubin's factor 1 + 1/m."""
    if not isinstance(seed, np.random.Generator):
        require_seed(seed)
    rng = np.random.default_rng(seed)
    means, covariance = [], np.zeros((matrix.shape[1],) * 2)
    for _ in range(_HOT_DECK_SETS):
        filled = matrix.copy()
        for column in filled.T:
            gaps = np.isnan(column)
            column[gaps] = rng.choice(rng.choice(column[~gaps], np.sum(~gaps)), gaps.sum())
        means.append(filled.mean(axis=0))
        covariance += deletion.covariance_of(filled) / _HOT_DECK_SETS
    variance = covariance.diagonal() / len(matrix) + (1 + 1 / _HOT_DECK_SETS) * np.var(means, axis=0, ddof=1)
    return np.mean(means, axis=0), covariance, np.sqrt(variance)
