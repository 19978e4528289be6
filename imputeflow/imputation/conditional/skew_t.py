"""Regression with t and skew-t errors."""

import math
from typing import ClassVar

import numpy as np

from imputeflow.imputation.conditional.df_priors import DfPrior
from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.predictive import Predictive, Sampled
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.skew_t_sampler import SkewTSampler
from imputeflow.plan.limits import Iterations
from imputeflow.section import Section


class SamplerOptions(Section):
    df_prior: DfPrior = "jeffreys"
    burn_in: Iterations = 1000
    steps: Iterations = 30


class BurnIn:
    """Spends the burn-in once, in the first sweep that has all the predictors."""

    def __init__(self, options: SamplerOptions) -> None:
        self._options = options
        self._is_done = False

    def steps(self, regression: Regression, has_new_rows: bool) -> int:
        if regression.log.is_start:
            return self._options.steps
        was_done, self._is_done = self._is_done, True
        if not was_done:
            return self._options.burn_in
        # Under a skip pattern the rows change: the parameters carry over, but the latent values must settle.
        return self._options.steps * (5 if has_new_rows else 1)


class SkewT(ConditionalModel):
    """y* = x'b* + d* |N(0, 1)| + t_v* / sqrt(tau*), from the last step of `SkewTSampler`.

    The sampler keeps its state between sweeps. It sees y centred and divided by the OLS residual SD,
    so that its priors carry no units.
    """

    Options = SamplerOptions
    title = "regression with skew-t errors"
    is_skewed: ClassVar[bool] = True

    def __init__(self, options: SamplerOptions) -> None:
        super().__init__(options)
        self.sampler = SkewTSampler(options.df_prior, None if self.is_skewed else 0.0)
        self._burn_in = BurnIn(options)
        self.unit = 0.0

    def draw_line(self, regression: Regression, rng: np.random.Generator) -> np.ndarray:
        """Advance the sampler; the coefficients come back in y's units, about `regression.centre`."""
        sampler = self.sampler
        unit = regression.scale * max(math.sqrt(regression.residual_squares / regression.df), 1e-8)
        if self.unit:
            sampler.skewness *= self.unit / unit
            sampler.precision *= (unit / self.unit) ** 2
        self.unit = unit
        # Sampling about the OLS line keeps the prior on b vague however well the line fits.
        line = regression.least_squares() * regression.scale
        residuals = (regression.y - regression.centre - regression.fitted(line)) / unit
        steps = self._burn_in.steps(regression, sampler.attach(regression.x_fit, rng))
        sampler.run_compiled(residuals, steps, rng)
        regression.log.trace("df", sampler.df)
        if self.is_skewed:
            regression.log.trace("skewness", sampler.skewness * unit)
        return line + sampler.coefficients * unit

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        mean = regression.centre + regression.predict(self.draw_line(regression, rng))
        return Sampled(lambda rng, cells: mean[cells] + self.unit * self.sampler.noise(rng, len(cells)))


class StudentT(SkewT):
    """The symmetric case, d = 0."""

    title = "regression with Student t errors"
    is_skewed = False
