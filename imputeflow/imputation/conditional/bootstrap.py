"""Donor methods that need no model for the column itself (von Maltitz 2015, section 2.5)."""

import numpy as np
from pydantic import Field
from scipy import special

from imputeflow.imputation.conditional.model import CATEGORIES, NUMBERS, ConditionalModel
from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.pmm import DonorOptions
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.predictive import Pools, Predictive, Sampled, choose_columns
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.section import Section

_DISTANCES_AT_ONCE = 2_000_000


class _DonorModel(ConditionalModel):
    column_types = (*NUMBERS, *CATEGORIES)
    copies_donors = True


class BayesianBootstrap(_DonorModel):
    """Draw Dirichlet(1, ..., 1) weights, then each fill from the observed values with them. Rubin (1981)."""

    title = "the Bayesian bootstrap"
    uses_predictors = False

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        weights = rng.dirichlet(np.ones(len(regression.y)))
        return Sampled(lambda rng, cells: rng.choice(regression.y, len(cells), p=weights))


class ApproximateBootstrap(_DonorModel):
    """Resample the observed values once, then draw every fill from that pool. Rubin and Schenker (1986)."""

    title = "the approximate Bayesian bootstrap"
    uses_predictors = False

    def chances(self, y: np.ndarray) -> np.ndarray | None:
        return None

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        pool = rng.choice(regression.y, len(regression.y), p=self.chances(regression.y))
        return Sampled(lambda rng, cells: rng.choice(pool, len(cells)))


class TiltOptions(Section):
    power: float = Field(allow_inf_nan=False)


class TiltedBootstrap(ApproximateBootstrap):
    """The pool is resampled with chances proportional to y^power, so that the missing values run larger
    (power > 0) or smaller than the observed ones. Siddique and Belin (2008)."""

    Options = TiltOptions
    column_types = ("continuous", "count")
    title = "a tilted approximate Bayesian bootstrap (missing not at random)"

    def objection(self, observed: np.ndarray) -> str | None:
        return "values above 0" if observed.min() <= 0 else None

    def chances(self, y: np.ndarray) -> np.ndarray:
        return special.softmax(self.options.power * np.log(y))


class StrataOptions(Section):
    strata: int = Field(default=5, ge=1)


class PropensityStrata(_DonorModel):
    """The approximate Bayesian bootstrap within quantile strata of the fitted P(missing).

    Lavori, Dawson and Shera (1995). It keeps the column's mean, but weakens its correlations.
    """

    Options = StrataOptions
    title = "the approximate Bayesian bootstrap within propensity strata"

    def __init__(self, options: StrataOptions) -> None:
        super().__init__(options)
        self._posterior = Posterior()

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        x, donors = np.vstack([regression.x_fit, regression.x_new]), len(regression.y)
        is_missing = (np.arange(len(x)) >= donors) * 1.0
        response = Regression(x, is_missing, x[:0], regression.kept_predictors, regression.log)
        likelihood = LogitLikelihood(response)
        score = likelihood.probabilities(self._posterior.mode(likelihood), response.x_fit)[:, 1].round(12)
        cuts = np.unique(np.quantile(score, np.arange(1, self.options.strata) / self.options.strata))
        while len(cuts):
            stratum = cuts.searchsorted(score)
            sizes = np.bincount(stratum[:donors], minlength=len(cuts) + 1)
            if sizes.min() >= 2:
                break
            if (stratum == sizes.argmin()).any():
                regression.log.note(
                    "merged_strata", "A propensity stratum had under two donors, and was merged."
                )
            cuts = np.delete(cuts, min(int(sizes.argmin()), len(cuts) - 1))
        stratum = cuts.searchsorted(score)
        return Pools.resampled(rng, regression.y, stratum[:donors], stratum[donors:])


class NeighbourOptions(DonorOptions):
    donors: float = 0.1


class Neighbours(_DonorModel):
    """The Bayesian bootstrap among the donors nearest in standardised predictors, ties included.

    All cells share one Exp(1) weight per donor.
    """

    Options = NeighbourOptions
    title = "the Bayesian bootstrap among nearest neighbours"

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        x, last = regression.x_fit, self.options.window(regression) - 1
        weights, norms = rng.standard_exponential(len(x)), (x * x).sum(axis=1)

        def sample(rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
            values = []
            for part in np.array_split(cells, 1 + len(cells) * len(x) // _DISTANCES_AT_ONCE):
                distance = norms - 2 * regression.x_new[part] @ x.T
                reach = np.partition(distance, last, axis=1)[:, last, None] + 1e-9
                values.append(regression.y[choose_columns(rng, weights * (distance <= reach))])
            return np.concatenate(values)

        return Sampled(sample)
