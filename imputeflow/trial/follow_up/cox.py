"""Cox's model on arrays, quick enough for a fit to every set at every point of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imputeflow.errors import AnalysisError
from imputeflow.numerics.design import INTERCEPT
from imputeflow.numerics.solve import Basis, ScaledLikelihood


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

    def by_falling_time(self) -> "Sample":
        return self.take(np.lexsort((-self.time, self.stratum)))

    def require_rank(self) -> None:
        """It names a column that is constant, or that the strata and the others determine."""
        strata = self.stratum[:, None] == np.unique(self.stratum)[1:]
        names = [INTERCEPT, *["the strata"] * strata.shape[1], *self.names]
        Basis(np.column_stack([np.ones(len(self.x)), strata, self.x]), names)


class _PartialLikelihood(ScaledLikelihood):
    def __init__(self, ordered: Sample, efron: bool, start: np.ndarray | None) -> None:
        self._arrays, self._efron = (
            (ordered.time, ordered.y, ordered.stratum, np.ascontiguousarray(ordered.x)),
            efron,
        )
        self.names, self.back = ordered.names, np.eye(len(ordered.names))
        self.start = np.zeros(len(self.names)) if start is None else start

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        from imputeflow.trial.follow_up import kernels

        value, gradient, information = kernels.partial_likelihood(*self._arrays, theta, self._efron)
        return value if np.isfinite(value) else -np.inf, gradient, information


def fit_cox(
    ordered: Sample, efron: bool = True, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their covariance, from rows that are `by_falling_time`."""
    if not ordered.names:
        return np.zeros(0), np.zeros((0, 0))
    try:
        return _PartialLikelihood(ordered, efron, start).maximise()
    except AnalysisError:
        ordered.require_rank()
        raise


def draw_normal(mean: np.ndarray, covariance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(mean + np.linalg.cholesky(covariance) @ rng.standard_normal(len(mean)))
