"""Missing values whose bounds say why they are missing, as below a limit of detection.

The observed values then show another part of the law. So the column gets a normal model, fitted to all rows, which
makes the chain a data augmentation for Tobin's (1958) censored regression.
"""

import numpy as np
import scipy
from scipy import special

from imputeflow.imputation.srmi.variables import CodedTable, Values, Variable

_MOST_ROWS = 2000


def _bounds(variable: Variable, table: CodedTable) -> tuple[np.ndarray, np.ndarray]:
    return Values(table).at(variable.missing).bounds(variable)


def is_censored(variable: Variable, table: CodedTable) -> bool:
    """Whether a missing value's bounds leave out most of the observed values, on average."""
    if not variable.has_bounds or variable.derived or variable.condition:
        return False
    if variable.column.type != "continuous" or not 0 < len(variable.missing) < table.row_count:
        return False
    low, high = _bounds(variable, table)
    seen = np.sort(variable.values[variable.observed])
    return bool(np.mean(seen.searchsorted(high, "right") - seen.searchsorted(low)) < len(seen) / 2)


def prefers_logarithm(variable: Variable, table: CodedTable) -> bool:
    """Whether a lognormal law has the higher censored likelihood than a normal one. The values are positive."""
    some = slice(None, None, -(-table.row_count // _MOST_ROWS))
    seen = variable.values[variable.observed][some]
    low, high = (bound[some] for bound in _bounds(variable, table))
    if high.min() <= 0 or not np.ptp(seen):
        return False
    with np.errstate(divide="ignore"):
        on_logs = _highest_likelihood(np.log(seen), np.log(low.clip(min=0)), np.log(high))
    return on_logs - np.log(seen).sum() > _highest_likelihood(seen, low, high)


def _highest_likelihood(seen: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """The maximum over m and s of

    sum log phi((y - m) / s) / s + sum log(Phi((high - m) / s) - Phi((low - m) / s)).
    """

    def loss(parameters: np.ndarray) -> float:
        mean, sd = seen.mean() + seen.std() * parameters[0], seen.std() * np.exp(parameters[1])
        between = special.ndtr((high - mean) / sd) - special.ndtr((low - mean) / sd)
        return float(
            (((seen - mean) / sd) ** 2 / 2 + np.log(sd)).sum() - np.log(between.clip(min=1e-300)).sum()
        )

    return -float(scipy.optimize.minimize(loss, [0.1, 0.1], method="Nelder-Mead").fun)
