"""Incomplete columns that all but determine each other.

Where both are missing, each would copy the other's last imputed value and the chain would never move. The earlier
one is drawn there without the later, as in Block SRMI, which is the same law and mixes at once.
"""

from collections.abc import Sequence

import numpy as np

from imputeflow.imputation.srmi.design import PredictorMatrix
from imputeflow.imputation.srmi.variables import Variable

_CORRELATION_LIMIT = 0.97
_MOST_ROWS = 5000


def find_collinear(design: PredictorMatrix, order: Sequence[Variable]) -> dict[str, list[str]]:
    """For each drawn column, the others with which its plain or partial correlation is above 0.97."""
    if len(order) < 2:
        return {}
    rows = slice(None, None, -(-design.table.row_count // _MOST_ROWS))
    variables = [v for v in design.table.variables.values() if not v.derived and not v.condition]
    terms = [design.own[variable.name] for variable in variables]
    owner = np.repeat(np.arange(len(terms)), [term.width for term in terms])
    if not len(owner):
        return {}
    z = design.matrix[rows][:, np.concatenate([np.arange(t.place.start, t.place.stop) for t in terms])]
    known = np.column_stack([~np.isnan(variable.values[rows]) for variable in variables])[:, owner]
    close = np.abs(_pairwise_correlations(z, known * 1.0)) > _CORRELATION_LIMIT
    complete = z[known.all(axis=1)]
    if len(complete) >= 2 * z.shape[1] + 10:
        close |= np.abs(_partial_correlations(complete)) > _CORRELATION_LIMIT
    collinear: dict[str, list[str]] = {}
    for one, other in np.unique(owner[np.argwhere(close)], axis=0):
        if one != other and len(variables[one].missing) and len(variables[other].missing):
            collinear.setdefault(variables[one].name, []).append(variables[other].name)
    return collinear


def rows_with(others: Sequence[Variable], variable: Variable, fewest: int) -> np.ndarray | None:
    """Which of the column's observed rows have all these columns; None if too few do."""
    if not others:
        return None
    has_all = np.logical_and.reduce([~np.isnan(other.values[variable.observed]) for other in others])
    return has_all if has_all.sum() >= fewest else None


def _pairwise_correlations(z: np.ndarray, known: np.ndarray) -> np.ndarray:
    pairs, sums, squares = known.T @ known, z.T @ known, (z * z).T @ known
    spread = pairs * squares - sums**2
    usable = (pairs >= 10) & (spread > 1e-9 * pairs**2) & (1e-9 * pairs**2 < spread.T)
    return np.where(usable, pairs * (z.T @ z) - sums * sums.T, 0) / np.sqrt(
        np.where(usable, spread * spread.T, 1)
    )


def _partial_correlations(z: np.ndarray) -> np.ndarray:
    precision = np.linalg.inv(np.atleast_2d(np.cov(z, rowvar=False)) + 1e-8 * np.eye(z.shape[1]))
    scale = np.sqrt(precision.diagonal())
    return precision / np.outer(scale, scale)
