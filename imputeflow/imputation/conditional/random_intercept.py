"""Linear regression with a random intercept for each cluster."""

import math
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np
from scipy.linalg import lapack

from imputeflow.imputation.conditional.clustered_levels import ClusteredKinds, ClusteredLevels
from imputeflow.imputation.conditional.matched_residual import (
    MatchedProposals,
    MatchedResidual,
    matched_about,
)
from imputeflow.imputation.conditional.model import CATEGORIES, NUMBERS, ConditionalModel
from imputeflow.imputation.conditional.posterior import slice_step
from imputeflow.imputation.conditional.predictive import NormalCells, Predictive
from imputeflow.imputation.conditional.regression import Clusters, Predictors, Regression
from imputeflow.numerics.groups import group_sums
from imputeflow.section import Section

_LOG_RATIOS = -12.0, 12.0
# Where slice sampling starts, and the steps in which it forgets that.
_FIRST_LOG_RATIO, _FIRST_STEPS = -2.0, 4


class RandomInterceptOptions(Section):
    cluster_means: bool = True
    errors: Literal["normal", "matched"] = "normal"


class RandomIntercept(ConditionalModel):
    """y = x'b + u_g + e, with u_g ~ N(0, r s^2) and e ~ N(0, s^2); the priors are flat in b, log s and the
    intraclass correlation r / (1 + r).

    With V^-1 = I - r / (1 + n_g r) 11' in each cluster, b and u are integrated out of the first draw:

    1. r from |V|^-1/2 |X'V^-1 X|^-1/2 RSS^-(n-p)/2, the restricted likelihood, by slice sampling;
    2. s*^2 = RSS / chi2(n - p), and b* ~ N(GLS, s*^2 (X'V^-1 X)^-1);
    3. u_g ~ N(w_g sum_g(y - x'b*), w_g s*^2), with w_g = r / (1 + n_g r).

    The predictors' cluster means join X, as a joint two-level model implies (Resche-Rigon and White 2018).
    With `errors: matched`, e is a near donor's residual, and the value one that the column can hold. A binary or
    ordinal column gets `ClusteredLevels`, and a nominal one `ClusteredKinds`.
    """

    Options = RandomInterceptOptions
    title = "a linear model with random intercepts"
    column_types = (*NUMBERS, *CATEGORIES)
    # The kind of category that a column of numbers stands for, if it does.
    takes_codes: ClassVar[str | None] = None
    matches_like: ClassVar[type[MatchedResidual]] = MatchedResidual

    def __init__(self, options: RandomInterceptOptions) -> None:
        super().__init__(options)
        self._levels, self._kinds = ClusteredLevels(), ClusteredKinds()
        self._log_ratio, self._steps = _FIRST_LOG_RATIO, _FIRST_STEPS

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        given, clusters = regression, regression.clusters
        assert clusters is not None, "the engine requires imputation.cluster for this method"
        if self.options.cluster_means:
            regression = _with_cluster_means(regression, clusters)
        if given.is_categorical or self.takes_codes:
            return (self._kinds if given.is_nominal or self.takes_codes == "nominal" else self._levels).fit(
                regression, clusters, rng
            )
        both = np.column_stack([regression.x_fit, (regression.y - regression.centre) / regression.scale])
        products, sums = regression.products, group_sums(both, clusters.fit, clusters.count)
        sizes = sums[:, 0]

        distinct = np.unique(sizes)
        by_size = np.array([own.T @ own for own in (sums[sizes == size] for size in distinct)])

        @lru_cache(maxsize=1)
        def factor_at(ratio: float) -> np.ndarray:
            within = products - np.tensordot(ratio / (1 + distinct * ratio), by_size, 1)
            np.fill_diagonal(within, within.diagonal() + 1e-12 * products.diagonal())
            return np.linalg.cholesky(within)

        def log_density(log_ratio: float) -> float:
            ratio = math.exp(log_ratio)
            pivots = np.log(factor_at(ratio).diagonal())
            log_prior = log_ratio - 2 * math.log1p(ratio)
            return (
                log_prior - np.log1p(sizes * ratio).sum() / 2 - pivots[:-1].sum() - regression.df * pivots[-1]
            )

        for _ in range(self._steps):
            self._log_ratio = slice_step(rng, log_density, self._log_ratio, *_LOG_RATIOS)
        self._steps = 1
        ratio = math.exp(self._log_ratio)
        regression.log.trace("intraclass_correlation", ratio / (1 + ratio))
        factor = factor_at(ratio)
        sd = factor[-1, -1] / math.sqrt(rng.chisquare(regression.df))
        shaken = factor[-1, :-1] + rng.normal(0.0, sd, regression.size)
        coefficients = lapack.dtrtrs(factor[:-1, :-1], shaken, lower=True, trans=1)[0]
        weights = ratio / (1 + sizes * ratio)
        intercepts = rng.normal(weights * (sums[:, -1] - sums[:, :-1] @ coefficients), sd * np.sqrt(weights))
        mean = regression.predict(coefficients) + intercepts[clusters.new]
        if self.options.errors == "matched":
            return matched_about(
                given,
                regression.fitted(coefficients) + intercepts[clusters.fit],
                mean,
                rng,
                like=self.matches_like,
            )
        return NormalCells(regression.centre + regression.scale * mean, sd * regression.scale)


class RandomInterceptProposals(RandomIntercept):
    """For draws that are then weighted. Among a few donors' values the weights could not move a draw far enough."""

    matches_like = MatchedProposals


class NominalCodes(RandomIntercept):
    title, takes_codes = "a logistic model with random intercepts", "nominal"


class OrdinalCodes(NominalCodes):
    takes_codes = "ordinal"


def _with_cluster_means(regression: Regression, clusters: Clusters) -> Regression:
    x, cluster = np.vstack([regression.x_fit, regression.x_new]), np.r_[clusters.fit, clusters.new]
    sums = group_sums(x, cluster, clusters.count)
    means = sums / np.maximum(sums[:, :1], 1)
    totals, between = np.einsum("ij,ij->j", x, x), np.einsum("ij,ij->j", sums, means)
    varies_between = np.ptp(means[sums[:, 0] > 0], axis=0) > 1e-9
    informative = np.flatnonzero((totals - between > 1e-10 * totals) & varies_between)
    # Each mean costs one of the clusters' degrees of freedom.
    informative = informative[: len(np.unique(clusters.fit)) // 4]
    x, rows, kept = (
        np.column_stack([x, means[:, informative][cluster]]),
        len(regression.y),
        regression.kept_predictors,
    )
    names = [*kept.names, *(f"cluster mean of {kept.names[i]}" for i in informative.tolist())]
    predictors = Predictors(names, np.r_[kept.units, kept.units[informative]])
    return Regression(x[:rows], regression.y, x[rows:], predictors, regression.log)
