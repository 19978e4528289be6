"""A categorical column in clusters."""

from collections import defaultdict

import numpy as np
from scipy.special import expit

from imputeflow.errors import AnalysisError
from imputeflow.imputation.conditional.predictive import Categories
from imputeflow.imputation.conditional.regression import Clusters, FitFailure, Regression
from imputeflow.numerics.likelihoods.random_intercept import RandomInterceptLikelihood

# Prior SDs of 3 on a standardised slope and on the clusters' SD keep separated data finite.
_RIDGE, _THRESHOLD_RIDGE, _POINTS = 1 / 9, 1 / 100, 7


class ClusteredLevels:
    """logit P(y > k | y >= k) = a_k + x'b + u_g, with u_g ~ N(0, s^2): the continuation-ratio model (Tutz 1991).

    With two levels it is the logistic mixed model. (a, b, s) is drawn from the normal at its mode, and then each u_g
    from the normal at its own (Jolani et al. 2015).
    """

    def __init__(self) -> None:
        self._start = np.zeros(0)

    def fit(self, regression: Regression, clusters: Clusters, rng: np.random.Generator) -> Categories:
        levels, y = np.unique(regression.y, return_inverse=True)
        steps = len(levels) - 1
        rows, step = np.nonzero(y[:, None] >= np.arange(steps))
        x = np.column_stack([np.eye(steps)[step], regression.x_fit[rows, 1:]])
        ridge = np.repeat([_THRESHOLD_RIDGE, _RIDGE], [steps, x.shape[1] + 1 - steps])
        likelihood = RandomInterceptLikelihood(
            x, 1.0 * (y[rows] > step), clusters.fit[rows], clusters.count, points=_POINTS, ridge=ridge
        )
        start = self._start if len(self._start) == len(ridge) else np.zeros(len(ridge))
        try:
            self._start, covariance = likelihood.maximise(
                np.append(start[:-1], max(abs(start[-1]), 0.3)), 1e-2
            )
        except AnalysisError:
            raise FitFailure("its model with random intercepts did not converge") from None
        theta = self._start + np.linalg.cholesky(covariance) @ rng.standard_normal(len(ridge))
        effects = theta[-1] * rng.normal(*likelihood.posterior(theta))
        goes_on = expit(
            theta[:steps] + (regression.x_new[:, 1:] @ theta[steps:-1] + effects[clusters.new])[:, None]
        )
        reached = np.column_stack(
            [np.ones(len(goes_on)), np.cumprod(goes_on, axis=1), np.zeros(len(goes_on))]
        )
        return Categories(levels, -np.diff(reached, axis=1))


class ClusteredKinds:
    """Sequential logits, the commonest level first: each is a logistic mixed model of one level against the later ones,
    with its own slopes and its own intercept for each cluster (Tutz 1991)."""

    def __init__(self) -> None:
        self._models: dict[float, ClusteredLevels] = defaultdict(ClusteredLevels)

    def fit(self, regression: Regression, clusters: Clusters, rng: np.random.Generator) -> Categories:
        levels, counts = np.unique(regression.y, return_counts=True)
        chances, is_left = (
            np.zeros((regression.cell_count, len(levels))),
            np.ones(len(regression.y), dtype=bool),
        )
        *order, last = np.argsort(-counts, kind="stable")
        chances[:, last] = 1.0
        for at in order:
            is_level = regression.y == levels[at]
            part = regression.with_response(1.0 * is_level[is_left], is_left)
            own = Clusters(clusters.fit[is_left], clusters.new, clusters.count)
            chances[:, at] = (
                chances[:, last] * self._models[levels[at]].fit(part, own, rng).probabilities[:, 1]
            )
            chances[:, last] -= chances[:, at]
            is_left &= ~is_level
        return Categories(levels, chances)
