"""Little's test that cells are missing completely at random."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from imputeflow.data.dataset import Dataset
from imputeflow.data.infer import describe_frame
from imputeflow.errors import name_some, require_type
from imputeflow.missingness.matrix import Standardised, standardise, width
from imputeflow.missingness.normal import IncompleteNormal, NormalFit, SeldomAsked, SingularCovariance
from imputeflow.missingness.patterns import find_patterns
from imputeflow.missingness.result import McarTest

MOST_COLUMNS = 200
_WARM_START_ROWS = 20_000
_SELDOM = 0.05


@dataclass(frozen=True)
class LittleTest:
    """A small p-value is evidence against MCAR. A large one is not evidence for MCAR, nor for MAR.

    Where the test cannot be computed, `reason` says why and the numbers are None.
    """

    statistic: float | None = None
    df: int | None = None
    p_value: float | None = None
    reason: str | None = None

    def to_record(self) -> McarTest:
        return McarTest(**{name: value for name, value in vars(self).items() if value is not None})


def little_test(table: pd.DataFrame, *, unbiased: bool = False) -> LittleTest:
    """Test whether values are missing completely at random (MCAR), by Little (1988).

    The statistic is d2 = sum over patterns g of n_g e_g' (S_oo)^-1 e_g, where e_g is the pattern's mean less the
    ML mean, and S the ML covariance, both on the pattern's observed columns. Under MCAR d2 is chi-square, with
    df = (observed columns summed over patterns) - columns.

    Parameters
    ----------
    table
        Binary and ordinal columns enter as scores, and nominal ones as indicators. Text, constant and empty
        columns are left out.
    unbiased
        Multiply S by n / (n - 1).

    Returns
    -------
    LittleTest
        Its `statistic`, `df` and `p_value`; or the `reason` why the test cannot be computed.

    Examples
    --------
    >>> import imputeflow as imf
    >>> table = imf.read_table("configs/data/pbc.csv")
    >>> test = imf.little_test(table[["age", "chol", "copper"]])
    >>> test.df, test.p_value < 0.05
    (5, False)
    """
    require_type(int | np.bool_ | None, "True or False", unbiased=unbiased)
    dataset = describe_frame(table)
    return little_on_columns(dataset, list(dataset.columns), unbiased=unbiased)


def little_on_columns(
    dataset: Dataset, names: Sequence[str], rows: np.ndarray | None = None, unbiased: bool = False
) -> LittleTest:
    if width(dataset, names) > MOST_COLUMNS:
        return LittleTest(reason=f"There are more than {MOST_COLUMNS} columns, counting each level as one.")
    return little_on_matrix(standardise(dataset, names, rows), unbiased)


def little_on_matrix(table: Standardised, unbiased: bool = False) -> LittleTest:
    missing = np.isnan(table.values)
    if not missing.any():
        return LittleTest(reason="No value is missing in the columns that can be tested.")
    kept = _without_redundant_columns(table.values, missing.any(axis=0))
    used = ~missing.all(axis=1)
    matrix = (
        table.values if used.all() and len(kept) == len(table.owners) else table.values[np.ix_(used, kept)]
    )
    rows, size = matrix.shape
    df = int((~find_patterns(np.isnan(matrix)).missing).sum()) - size
    if df <= 0:
        return LittleTest(reason="No column is observed in two patterns, so there are no means to compare.")
    if rows <= size + 1:
        return LittleTest(reason="There are too few rows for this many columns.")
    model = IncompleteNormal(matrix)
    try:
        fit, is_seldom = _maximum(model, matrix)
        if not fit.converged:
            reason = "EM did not converge: too little is observed for this many columns."
            seldom = name_some(dict.fromkeys(table.owners[kept[at]] for at in np.flatnonzero(is_seldom)))
            return LittleTest(
                reason=reason + (f" Leave out {seldom}, which few rows have." if is_seldom.any() else "")
            )
        statistic = model.pattern_distance(fit.mean, fit.covariance) * ((rows - 1) / rows if unbiased else 1)
    except SingularCovariance as error:
        rare = [at for at in error.columns if np.isnan(matrix[:, at]).mean() > 1 - _SELDOM]
        names = name_some(dict.fromkeys(table.owners[kept[position]] for position in rare or error.columns))
        return LittleTest(
            reason=f"The covariance matrix is singular: {names} are collinear where they are observed "
            "together, or are observed too rarely. Leave one of them out."
            if not rare
            else f"The covariance matrix is singular, because too few rows have {names}. Leave that out."
        )
    return LittleTest(statistic, df, float(chdtrc(df, statistic)))


def _maximum(model: IncompleteNormal, matrix: np.ndarray) -> tuple[NormalFit, np.ndarray]:
    """Also which columns are seldom observed."""
    tolerance, is_known = 1e-9 if len(matrix) <= _WARM_START_ROWS else 1e-5, ~np.isnan(matrix)
    is_seldom = is_known.mean(axis=0) < _SELDOM
    if not is_seldom.any() or is_seldom.all() or is_known[:, is_seldom].any(axis=1).all():
        return model.maximise(*_start(matrix), tolerance=tolerance), is_seldom
    size = matrix.shape[1]
    return SeldomAsked(matrix, is_seldom).maximise(np.zeros(size), np.eye(size), tolerance, 200), is_seldom


def _without_redundant_columns(matrix: np.ndarray, is_incomplete: np.ndarray) -> list[int]:
    """A complete column that other complete columns determine adds nothing to the test."""
    complete = np.flatnonzero(~is_incomplete)
    values = matrix[:, complete]
    residual = values.T @ values / len(matrix)
    kept = np.flatnonzero(is_incomplete).tolist()
    for j, position in enumerate(complete):
        if residual[j, j] > 1e-7:
            kept.append(int(position))
            residual = residual - np.outer(residual[j], residual[j]) / residual[j, j]
    return sorted(kept)


def _start(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On a long table, the fit to some of its rows leaves few steps to take on them all."""
    rows, size = matrix.shape
    start = np.zeros(size), np.eye(size)
    if rows <= 2 * _WARM_START_ROWS:
        return start
    try:
        fit = IncompleteNormal(matrix[:: rows // _WARM_START_ROWS]).maximise(*start, 1e-4, cycles=30)
    except SingularCovariance:
        return start
    return (fit.mean, fit.covariance) if np.linalg.eigvalsh(fit.covariance)[0] > 1e-3 else start
