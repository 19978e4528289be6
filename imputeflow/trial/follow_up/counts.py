"""The negative binomial model of a count, and the count after dropout (Keene et al. 2014)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv, pdtr, pdtrik

from imputeflow.errors import AnalysisError
from imputeflow.numerics.design import INTERCEPT, Matrix
from imputeflow.numerics.scaled import fit_negative_binomial, poisson
from imputeflow.trial.follow_up.cox import Sample, draw_normal
from imputeflow.trial.follow_up.parametric import places_in, strata_with_events

_LARGEST_MEAN = 1e5


class CountFit:
    """y has the mean v t and the variance v t + a (v t)^2, with log v = g_s + x'b. Rows with no time add nothing.

    `estimates` are the intercept, the other strata's differences from it, b and, with overdispersion, log a.
    """

    def __init__(self, sample: Sample, start: np.ndarray | None = None) -> None:
        sample = sample.take(np.flatnonzero(sample.time > 0))
        self._strata, self.n = strata_with_events(sample), len(sample.time)
        self.x = self.design(sample)
        names = (INTERCEPT, *["the strata"] * (len(self._strata) - 1), *sample.names)
        counts = poisson(Matrix(self.x, names, {}), sample.y, np.ones(self.n), np.log(sample.time))
        self.size, self.first_of_x = len(names), len(self._strata)
        self.estimates, self.covariance = fit_negative_binomial(counts, start)

    def design(self, rows: Sample) -> np.ndarray:
        strata = np.eye(len(self._strata))[places_in(self._strata, rows.stratum)]
        return np.column_stack([np.ones(len(strata)), strata[:, 1:], rows.x])

    @property
    def dispersion(self) -> float:
        return float(np.exp(self.estimates[-1])) if len(self.estimates) > self.size else 0.0

    @property
    def is_dispersion_vague(self) -> bool:
        """With an SE of its logarithm above 1, the normal is a poor law to draw it from."""
        return self.dispersion > 0 and self.covariance[-1, -1] > 1

    def draw(self, rng: np.random.Generator | None) -> "Rates":
        drawn = self.estimates if rng is None else draw_normal(self.estimates, self.covariance, rng)
        return Rates(self, drawn[: self.size], np.exp(-drawn[-1]) if self.dispersion else np.inf)


@dataclass(frozen=True, eq=False)
class Rates:
    """One set's parameters. `shape` is q = 1 / a, that of the gamma frailty."""

    fit: CountFit
    coefficients: np.ndarray
    shape: float

    def of(self, rows: Sample) -> np.ndarray:
        return np.asarray(np.exp(self.fit.design(rows) @ self.coefficients))

    def frailty(self, rows: Sample, chance: np.ndarray) -> np.ndarray:
        """Given y events in the time c, it is Gamma(q + y, 1) / (q + v c). This is its quantile at `chance`."""
        if np.isinf(self.shape):
            return np.ones(len(chance))
        return np.asarray(gammaincinv(self.shape + rows.y, chance) / (self.shape + self.of(rows) * rows.time))


def poisson_quantile(chance: np.ndarray, mean: np.ndarray) -> np.ndarray:
    if mean.max(initial=0) > _LARGEST_MEAN:
        raise AnalysisError(
            f"A dropout would have over {_LARGEST_MEAN:,.0f} events. Check the units and the multipliers."
        )
    above = np.ceil(np.nan_to_num(pdtrik(chance, mean)))
    below = np.maximum(above - 1, 0)
    return np.where(pdtr(below, mean) >= chance, below, above)
