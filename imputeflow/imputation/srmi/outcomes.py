"""An analysis's likelihood of one row, under drawn parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from imputeflow.imputation.conditional.counts import draw_overdispersion
from imputeflow.imputation.conditional.multinomial import LogitLikelihood
from imputeflow.imputation.conditional.ordinal import CumulativeLikelihood
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.quasi_likelihood import QuasiLikelihood, Variance
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.spread import has_unequal_spread, spread_limits, spread_line
from imputeflow.imputation.srmi.survival import CoxLikelihood, RiskSets

_GRID = np.linspace(-12, 12, 481)


@dataclass(frozen=True, eq=False)
class DrawnLikelihood:
    """`coefficients` has a column for each linear predictor. `log_density(rows, y, predictors)` may lack a constant."""

    coefficients: np.ndarray
    log_density: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class OutcomeSampler:
    """One chain's draws. Each method is named after a family."""

    def __init__(self) -> None:
        self._posterior = Posterior()
        self._overdispersion = 0.1

    def normal(self, regression: Regression, rng: np.random.Generator) -> DrawnLikelihood:
        """-(y - eta)^2 / (2 s^2)."""
        drawn, sd = regression.draw_least_squares(rng)
        centre, scale = regression.centre, regression.scale
        return DrawnLikelihood(
            drawn[:, None],
            lambda _, y, eta: -((((y - centre) / scale - eta[:, 0]) / max(sd, 1e-12)) ** 2) / 2,
        )

    def linear(self, regression: Regression, rng: np.random.Generator) -> DrawnLikelihood:
        """log g((y - eta) / s(x)) - log s(x), with s from `spread_line` and g from `_log_density_of`.

        Least squares assumes neither normal errors nor equal spread, so the draws must not either.
        """
        centre, scale, estimate = regression.centre, regression.scale, regression.least_squares()
        residuals = (regression.y - centre) / scale - regression.fitted(estimate)
        line = np.eye(regression.size)[0]
        if has_unequal_spread(regression, regression.fitted(estimate), residuals):
            line = spread_line(regression, residuals)
            # A wild bootstrap, so that the line's own uncertainty reaches the draws.
            misfit = np.abs(residuals) - regression.fitted(line)
            line = line + regression.solve(misfit * rng.standard_normal(len(misfit)))
        spreads = regression.fitted(line)
        limits = spread_limits(spreads)
        spreads = spreads.clip(*limits)
        standard = residuals / spreads
        squares = max(float(standard @ standard), 1e-300)
        log_density = _log_density_of(standard / np.sqrt(squares / len(standard)))
        sd = np.sqrt(squares / rng.chisquare(regression.df))
        drawn = estimate + regression.solve(spreads * rng.normal(0.0, sd, len(spreads)))

        def of_rows(_: np.ndarray, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
            spread = np.maximum(eta[:, 1].clip(*limits) * sd, 1e-12)
            return log_density(((y - centre) / scale - eta[:, 0]) / spread) - np.log(spread)

        return DrawnLikelihood(np.column_stack([drawn, line]), of_rows)

    def multinomial(self, regression: Regression, rng: np.random.Generator) -> DrawnLikelihood:
        """eta_y - log sum_k exp(eta_k)."""
        likelihood = LogitLikelihood(regression)
        drawn = self._posterior.draw(likelihood, rng).reshape(likelihood.equations, -1)

        def of_rows(_: np.ndarray, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
            own = (eta * (y[:, None] == likelihood.modelled_classes)).sum(axis=1)
            return own - np.logaddexp.reduce(eta, axis=1, initial=0.0)

        return DrawnLikelihood(drawn.T, of_rows)

    logistic = multinomial

    def ordinal(self, regression: Regression, rng: np.random.Generator) -> DrawnLikelihood:
        """log(expit(c_y - eta) - expit(c_(y-1) - eta))."""
        likelihood = CumulativeLikelihood(regression, probit=False)
        drawn = self._posterior.draw(likelihood, rng)
        cuts = np.r_[-np.inf, drawn[: likelihood.leading], np.inf]

        def of_rows(_: np.ndarray, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
            rank = likelihood.classes.searchsorted(y).clip(max=likelihood.leading)
            return special.log_expit(cuts[rank + 1] - eta[:, 0]) + special.log_expit(eta[:, 0] - cuts[rank])

        return DrawnLikelihood(np.r_[0.0, drawn[likelihood.leading :]][:, None], of_rows)

    def count(self, regression: Regression, rng: np.random.Generator) -> DrawnLikelihood:
        """y eta - (y + 1/a) log(1 + a exp(eta)): the negative binomial, which has Poisson's as a limit."""
        likelihood = QuasiLikelihood(regression, Variance(1, -self._overdispersion))
        drawn = self._posterior.draw(likelihood, rng)
        a = self._overdispersion = draw_overdispersion(
            rng, regression.y, likelihood.mean(regression.fitted(drawn))
        )
        return DrawnLikelihood(
            drawn[:, None],
            lambda _, y, eta: y * eta[:, 0] - (y + 1 / a) * np.logaddexp(0, eta[:, 0] + np.log(a)),
        )

    def cox(self, regression: Regression, rng: np.random.Generator, sets: RiskSets) -> DrawnLikelihood:
        """With H = H0(t) exp(eta) and each stratum's Breslow H0: -H if censored, log H + 1 - H after an event."""
        drawn = np.r_[0.0, self._posterior.draw(CoxLikelihood(regression, sets), rng)]
        log_hazard = np.log(sets.cumulative_hazard(np.exp(regression.fitted(drawn)))[sets.place])

        def of_rows(rows: np.ndarray, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
            log_total = log_hazard[rows] + eta[:, 0]
            return np.where(y == 1, log_total + 1, 0.0) - np.exp(log_total)

        return DrawnLikelihood(drawn[:, None], of_rows)


def _log_density_of(errors: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """For errors of variance 1: the normal, unless Jarque and Bera's (1980) test rejects it at 1%.

    Then a kernel estimate with Silverman's bandwidth, shrunk to variance 1, and mixed with 1% of a t on 3 df.
    """
    squares = errors * errors
    skewness, excess = (squares @ errors) / len(errors), (squares @ squares) / len(errors) - 3
    if len(errors) / 6 * (skewness**2 + excess**2 / 4) < special.chdtri(2, 0.01):
        return lambda e: -e * e / 2
    spacing = _GRID[1] - _GRID[0]
    width = max(
        0.9 * min(1.0, np.subtract(*np.percentile(errors, [75, 25])) / 1.34) * len(errors) ** -0.2, spacing
    )
    places = np.rint((errors / np.hypot(1, width) - _GRID[0]) / spacing).clip(0, len(_GRID) - 1)
    kernel = np.exp(-((_GRID / width) ** 2) / 2)
    density = np.convolve(np.bincount(places.astype(np.intp), minlength=len(_GRID)), kernel, "same")
    density *= 0.99 / (density.sum() * spacing)
    return lambda e: np.log(np.interp(e, _GRID, density, 0, 0) + 0.01 * 2 / np.pi / (1 + e * e) ** 2)
