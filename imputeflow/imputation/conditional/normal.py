"""Bayesian linear regression."""

import numpy as np

from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.predictive import NormalCells, Predictive
from imputeflow.imputation.conditional.regression import Regression


class Normal(ConditionalModel):
    """s*^2 = RSS / chi2(n - p); b* ~ N(b, s*^2 (X'X)^-1); y* ~ N(x'b*, s*^2). Rubin (1987), section 5.3."""

    title = "Bayesian linear regression"

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        coefficients, sd = regression.draw_least_squares(rng)
        mean = regression.centre + regression.predict(coefficients * regression.scale)
        return NormalCells(mean, sd * regression.scale)
