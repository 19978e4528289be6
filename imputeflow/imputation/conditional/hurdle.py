"""Matched draws for a column with many rows on its least value, such as an amount that is often 0."""

import math

import numpy as np

from imputeflow.imputation.conditional.matched_residual import MOST_GROWTH, MatchedOptions, MatchedResidual
from imputeflow.imputation.conditional.matching import Matching, score_resolution
from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.predictive import Predictive, Sampled
from imputeflow.imputation.conditional.regression import Regression

_FEWEST_ROWS = 10


def has_hurdle(regression: Regression) -> bool:
    """Whether the least value is the one heap, with enough rows on it and above it."""
    support = regression.support
    above = int(np.count_nonzero(regression.y > support.least))
    return support.heaps == [support.least] and min(above, len(regression.y) - above) >= _FEWEST_ROWS


class MatchedHurdle(MatchedResidual):
    """A logistic model gives the chance p of a value above the least (Mullahy 1986), and a line gives the mean mu.

    The donors are the rows above the least. A donor's value is scaled by the ratio of the cell's mu / p to its own, so
    the column keeps both its mean and its share of zeros. The line is drawn as in `MatchedResidual`.
    """

    title = "matched draws beyond a logistic hurdle"

    def __init__(self, options: MatchedOptions) -> None:
        super().__init__(options)
        self._occurrence = Posterior()

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        if not has_hurdle(regression):
            return super().fit(regression, rng)
        estimate, centre, scale = regression.least_squares(), regression.centre, regression.scale
        shift = self._wild_shift(
            regression, (regression.y - centre) / scale - regression.fitted(estimate), rng
        )
        shift *= math.sqrt(regression.df / rng.chisquare(regression.df))
        fitted, means = regression.fitted(estimate + shift / 2), regression.predict(estimate + shift)
        return self._beyond_hurdle(regression, centre + scale * fitted, centre + scale * means, rng)

    def _beyond_hurdle(
        self, regression: Regression, fitted: np.ndarray, means: np.ndarray, rng: np.random.Generator
    ) -> Predictive:
        support = regression.support
        is_above = regression.y > support.least
        likelihood = LogitLikelihood(occurrence := regression.with_response(1.0 * is_above))
        drawn = self._occurrence.draw(likelihood, rng)
        chances = likelihood.probabilities(drawn, occurrence.x_new)[:, 1]
        of_donors = likelihood.probabilities(drawn, occurrence.x_fit)[is_above, 1]
        given = regression.y[is_above]
        # Means are counted from the next value above the least. None is trusted to be under a fifth of the usual one.
        step, smallest = given.min() - support.least, (given.mean() - given.min()) / 5 or 1.0
        donors = ((fitted[is_above] - support.least) / of_donors.clip(min=1e-9) - step).clip(min=smallest)
        cells = ((means - support.least) / chances.clip(min=1e-9) - step).clip(
            smallest, MOST_GROWTH * donors.max()
        )
        resolution = score_resolution(len(donors) + len(cells)) / 8
        scores, targets = (np.log(each / donors.mean()) * resolution for each in (donors, cells))
        # The nearest third, up to 6 sqrt(n). Fewer would repeat the chance pattern of a skewed sample.
        narrow = self.window(len(donors))
        matching = Matching(scores, targets, max(narrow, min(len(donors) // 3, 3 * narrow)))
        matching.use_half_sample(rng)

        def sample(rng: np.random.Generator, at: np.ndarray) -> np.ndarray:
            chosen = matching.choose(rng, at)
            amounts = given.min() + (given[chosen] - given.min()) * cells[at] / donors[chosen]
            return np.where(rng.random(len(at)) < chances[at], support.nearest(amounts, rng), support.least)

        return Sampled(sample)
