"""Posterior predictive checks of a normal linear model (von Maltitz 2015, chapter 5)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

_REPLICATES = 399


@dataclass(frozen=True)
class ResidualCheck:
    """A small p-value means that the errors are not normal. `discrepancy` says by how much."""

    rows: int
    discrepancy: float
    posterior_predictive_p: float
    calibrated_p: float
    skewness: float
    excess_kurtosis: float


def check_residuals(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> ResidualCheck:
    """D is the mean squared gap between sorted, scaled residuals and normal quantiles; x has full rank.

    The posterior predictive p is P(D(replicate, b*, s*) >= D(y, b*, s*)) over draws of b* and s*. It crowds
    towards 0.5, so it rejects too seldom. With least-squares residuals scaled to SD 1, D's law is free of
    b and s: simulating it from N(0, 1) responses on the same x gives the calibrated p, which is uniform.
    """
    rows, basis = len(y), linalg.qr(x, mode="economic")[0]
    quantiles = special.ndtri((np.arange(rows) + 0.5) / rows)

    def gap(errors: np.ndarray) -> np.ndarray:
        return ((np.sort(errors, axis=-1) - quantiles) ** 2).mean(axis=-1)

    def scaled_residuals(responses: np.ndarray) -> np.ndarray:
        residuals = responses - responses @ basis @ basis.T
        return residuals / residuals.std(axis=-1, keepdims=True)

    residuals, replicates = scaled_residuals(y - y.mean()), rng.standard_normal((_REPLICATES, rows))
    sds = np.sqrt(rows / rng.chisquare(rows - x.shape[1], (_REPLICATES, 1)))
    posterior_errors = residuals / sds - rng.standard_normal((_REPLICATES, x.shape[1])) @ basis.T
    return ResidualCheck(
        rows,
        float(gap(residuals)),
        float((gap(replicates) >= gap(posterior_errors)).mean()),
        float((1 + (gap(scaled_residuals(replicates)) >= gap(residuals)).sum()) / (1 + _REPLICATES)),
        float((residuals**3).mean()),
        float((residuals**4).mean() - 3),
    )
