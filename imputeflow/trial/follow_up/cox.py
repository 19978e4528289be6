"""Cox's model on arrays, quick enough for a fit to every set at every point of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imputeflow.errors import AnalysisError
from imputeflow.numerics.design import INTERCEPT
from imputeflow.numerics.likelihoods.cox import Cox, RiskSets
from imputeflow.numerics.scaled import unscaled
from imputeflow.numerics.solve import Basis


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows to fit a model to. `y` is 1 for an event, or the count, and `names` are those of the columns of `x`."""

    time: np.ndarray
    y: np.ndarray
    stratum: np.ndarray
    x: np.ndarray
    names: Sequence[str]

    def take(self, rows: np.ndarray) -> "Sample":
        return Sample(self.time[rows], self.y[rows], self.stratum[rows], self.x[rows], self.names)

    def partial_likelihood(self, efron: bool = True) -> Cox:
        return Cox(self.x, self.y, RiskSets(self.time, self.y, stratum=self.stratum), is_efron=efron)

    def require_rank(self) -> None:
        """It names a column that is constant, or that the strata and the others determine."""
        strata = self.stratum[:, None] == np.unique(self.stratum)[1:]
        names = [INTERCEPT, *["the strata"] * strata.shape[1], *self.names]
        Basis(np.column_stack([np.ones(len(self.x)), strata, self.x]), names)


def fit_cox(
    sample: Sample, efron: bool = True, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their covariance."""
    return cox_estimates(sample, sample.partial_likelihood(efron), start)


def cox_estimates(
    sample: Sample, likelihood: Cox, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """From the sample's `partial_likelihood`."""
    if not sample.names:
        return np.zeros(0), np.zeros((0, 0))
    try:
        return unscaled(likelihood, sample.names, start).maximise()
    except AnalysisError:
        sample.require_rank()
        raise


def draw_normal(mean: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean)))
