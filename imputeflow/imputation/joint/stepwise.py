"""Imputation in one pass, column by column, each from what comes before it."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from imputeflow.errors import ImputationError, PlanError, name_some
from imputeflow.events import Event
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.joint.panel import Equation, Panel


def require_numeric_gaps(panel: Panel) -> None:
    if panel.incomplete_categorical:
        raise PlanError(
            f"This method draws numbers, but {name_some(panel.incomplete_categorical)} holds categories and is "
            "incomplete. Use `engine: srmi`, or exclude it.",
            ("imputation", "engine"),
        )


def ignored_values(missing: np.ndarray) -> list[Event]:
    """A one-pass method fills a gap without the row's later values, which weakens their correlation."""
    later_seen = np.cumsum(~missing[:, ::-1], axis=1)[:, ::-1] > 0
    message = (
        "Missing values that have observed values after them are imputed without those values, so "
        "the imputation is not "
        "proper and can be biased. `engine: ante_dependence` with its default method uses them."
    )
    count = int((missing & later_seen).sum())
    return [Event("not_monotone", None, message, count)] if count else []


def draw_stepwise(
    panel: Panel,
    equations: Sequence[Equation],
    rng: np.random.Generator,
    centres: Sequence[np.ndarray] | None = None,
) -> Draw:
    """s^2 = RSS(b) / chi2(n - q), b* ~ N(b, s^2 (X'X)^-1), y* = x'b* + s z; b is OLS unless `centres` gives it."""
    matrix = panel.matrix.copy()
    for at, equation in enumerate(equations):
        missing = np.isnan(matrix[:, equation.target])
        if not missing.any():
            continue
        x, y = matrix[:, equation.predictors], matrix[~missing, equation.target]
        seen = x[~missing]
        root, failed = lapack.dpotrf(seen.T @ seen)
        if failed:
            raise ImputationError(
                f"The predictors of '{panel.names[equation.target]}' are collinear. Exclude one."
            )
        centre = lapack.dpotrs(root, y @ seen)[0] if centres is None else centres[at]
        spread = np.sqrt(np.sum((y - seen @ centre) ** 2) / rng.chisquare(len(y) - len(centre)))
        drawn = centre + spread * lapack.dtrtrs(root, rng.standard_normal(len(centre)))[0]
        matrix[missing, equation.target] = x[missing] @ drawn + spread * rng.standard_normal(missing.sum())
    return Draw(*panel.columns.finish({name: fills[0] for name, fills in panel.fills(matrix[None]).items()}))


def projected_coefficients(
    panel: Panel, full: np.ndarray, variances: np.ndarray, equations: Sequence[Equation]
) -> list[np.ndarray]:
    """The regressions on fewer lags that an unstructured fit implies: s = S_ll^-1 S_lj, a = mu_j - s'mu_l."""
    skipped, first = len(panel.modelled), panel.first_visit
    inverse = np.linalg.inv(full[skipped:, first:])
    means, covariance = -inverse @ full[skipped:, :first], inverse * variances[skipped:] @ inverse.T
    centres = [-full[at, equation.predictors] for at, equation in enumerate(equations[:skipped])]
    for visit, equation in enumerate(equations[skipped:]):
        lags = equation.predictors[equation.predictors >= first] - first
        slopes = np.linalg.solve(covariance[np.ix_(lags, lags)], covariance[lags, visit])
        centres.append(
            np.append(means[visit] - slopes @ means[lags], slopes)[
                np.append(equation.predictors[equation.predictors < first], first + np.arange(len(lags)))
            ]
        )
    return centres
