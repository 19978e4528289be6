"""Von Maltitz (2015): robust sequential regression, its samplers and its priors."""

import numpy as np
from scipy import stats

from imputeflow.imputation.conditional.df_priors import DfPrior, df_prior_density
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.ordinal import CumulativeLikelihood
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.regression import Predictors, Regression
from imputeflow.qualification.cases import von_maltitz_samplers as samplers
from imputeflow.qualification.cases.case import Check, recomputed, worked_out

SOURCE = "von Maltitz (2015)"


def quick() -> list[Check]:
    return [
        *samplers.skew_t_against_likelihood(),
        *samplers.strobit_against_quadrature(),
        *_priors(),
        *_probit_errors(),
    ]


def _priors() -> list[Check]:
    """The densities follow from the Fisher information of (scale, df), which is integrated here."""
    df, step = 5.0, 1e-4
    law = stats.t(df)

    def df_score(x: float) -> float:
        return float(stats.t.logpdf(x, df + step) - stats.t.logpdf(x, df - step)) / (2 * step)

    def scale_score(x: float) -> float:
        return (df + 1) * x * x / (df + x * x) - 1

    scale, cross, own = (
        law.expect(lambda x, f=f, g=g: f(x) * g(x))
        for f, g in ((scale_score, scale_score), (scale_score, df_score), (df_score, df_score))
    )
    expected: dict[DfPrior, float] = {
        "jeffreys": np.sqrt(2 * (scale * own - cross**2)),
        "reference_1": 2 * np.sqrt(own - cross**2 / scale),
        "reference_2": 2 * np.sqrt(own),
    }
    return [
        recomputed(
            "Closed form, the Fisher information of the t distribution",
            f"{prior} prior at 5 df",
            worked_out(value, __name__),
            float(df_prior_density(prior, np.array(df))),
            1e-6,
        )
        for prior, value in expected.items()
    ]


def _probit_errors(runs: int = 40, rows: int = 1000) -> list[Check]:
    """The thesis cuts the fitted latent variable, whose first cut point is 0, at the true cut points."""
    checks, rng = [], np.random.default_rng(8)
    for cuts, published in (([2.0], 0.180), ([-2.0, 2.0], 0.321)):
        errors = []
        for _ in range(runs):
            x = np.column_stack([np.ones(2 * rows), rng.normal(0.5, 1, 2 * rows)])
            y = np.searchsorted(cuts, x @ [-1, 4] + rng.standard_normal(2 * rows)) * 1.0
            regression = Regression(
                x[:rows], y[:rows], x[rows:], Predictors(["1", "x"], np.ones(2)), ColumnLog("y")
            )
            *fitted_cuts, slope = Posterior().mode(CumulativeLikelihood(regression, probit=True))
            latent = slope * x[rows:, 1] + rng.standard_normal(rows)
            predicted = np.searchsorted(cuts, latent - fitted_cuts[0]), np.searchsorted(fitted_cuts, latent)
            errors.append([np.abs(each - y[rows:]).mean() for each in predicted])
        as_printed, proper = np.mean(errors, axis=0)
        note = f"Scored as the thesis does. At the fitted cut points the error is {proper:.3f}."
        checks.append(
            Check(
                f"{SOURCE}, section 6.5.1",
                f"probit error, {len(cuts) + 1} classes",
                published,
                as_printed,
                0.03,
                note,
            )
        )
    return checks
