"""Imputation from a mean and a variance function alone (Zhu 2016, chapter 4), and its gamma case."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np
import scipy
from pydantic import model_validator
from scipy import special

from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.posterior import Posterior
from imputeflow.imputation.conditional.predictive import Inverted, NormalCells, Predictive, choose_columns
from imputeflow.imputation.conditional.quasi_likelihood import QuasiLikelihood
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.numerics.likelihoods.quasi import Link, Variance
from imputeflow.plan.data import ColumnType
from imputeflow.section import Section

_POWERS = {"constant": 0, "mu": 1, "mu_squared": 2, "quadratic": 1}
_GRID_POINTS = 400
_CELLS_AT_ONCE = 2000


class QuasiOptions(Section):
    variance: Literal["constant", "mu", "mu_squared", "quadratic"] = "mu"
    c: float | None = None
    link: Link = "log"
    # The thesis's draw, whose mean is not mu. Kept to reproduce its tables.
    draw: Literal["corrected", "printed"] = "corrected"

    @model_validator(mode="after")
    def _c_is_for_the_quadratic(self) -> Self:
        if self.c is not None and self.variance != "quadratic":
            raise ValueError("'c' belongs to variance: quadratic. Set that, or remove 'c'.")
        return self


class Quasi(ConditionalModel):
    """E(y) = mu, var(y) = phi V(mu).

    1. Solve the quasi-score for b; phi = sum (y - mu)^2 / V(mu) / (n - p).
    2. phi* = (n - p) phi / chi2(n - p); b* ~ N(b, phi* (D'W^-1 D)^-1).
    3. Draw y* as in `QuasiCells`.

    Without `c`, the quadratic V = mu (1 - c mu) takes it from regressing (y - mu)^2 on mu and mu^2.
    """

    Options: ClassVar[type[Section]] = QuasiOptions
    column_types: ClassVar[tuple[ColumnType, ...]] = ("count", "continuous", "semicontinuous")
    title = "quasi-likelihood regression"
    has_log_link = True

    def __init__(self, options: Section) -> None:
        super().__init__(options)
        self._posterior = Posterior()

    def objection(self, observed: np.ndarray) -> str | None:
        options = self.options
        if options.variance == "mu_squared" and observed.min() <= 0:
            return "values above 0"
        if (options.variance != "constant" or options.link != "identity") and observed.min() < 0:
            return "values of 0 or more"
        if options.draw == "corrected" and (options.c or 0) * observed.max() > 1:
            return "values of at most 1/c"
        return None

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        options, y = self.options, regression.y
        variance = Variance(_POWERS[options.variance], options.c or 0.0)
        if options.variance == "quadratic" and options.c is None:
            variance = Variance(1, _estimate_c(y, self._fit_mean(regression, variance)[1]))
            regression.log.trace("c", variance.c)
        likelihood, fitted = self._fit_mean(regression, variance)
        dispersion = float(((y - fitted) ** 2 / variance(fitted)).sum() / rng.chisquare(regression.df))
        regression.log.trace("dispersion", dispersion)
        drawn = self._posterior.draw_near_mode(likelihood, rng, dispersion * likelihood.weights[0])
        wanted = likelihood.mean(regression.predict(drawn))
        mean = wanted.clip(*likelihood.mean_range)
        message = "A predicted mean lay where the variance is not positive, and was moved to the edge."
        regression.log.note("clipped_mean", message, np.count_nonzero(mean != wanted))
        corrected = options.draw == "corrected"
        if corrected and variance.power == 2 and not regression.whole_numbers:
            shape, scale = 1 / dispersion, mean * dispersion
            return Inverted(
                lambda rng, cells: rng.gamma(shape, scale[cells]),
                lambda cells: scipy.stats.gamma(shape, scale=scale[cells]),
            )
        if variance.power == 0 and not regression.whole_numbers:
            return NormalCells(mean, np.sqrt(dispersion))
        return QuasiCells(mean, dispersion, variance, regression.whole_numbers, corrected)

    def _fit_mean(self, regression: Regression, variance: Variance) -> tuple[QuasiLikelihood, np.ndarray]:
        likelihood = QuasiLikelihood(regression, variance, self.options.link)
        # Weighting by a rough 1/phi makes the stopping rule independent of y's units.
        level = np.clip(regression.centre, *likelihood.mean_range)
        likelihood.weights *= variance(level) / regression.scale**2
        fitted = likelihood.mean(regression.fitted(self._posterior.mode(likelihood)))
        return likelihood, fitted.clip(*likelihood.mean_range)


class Gamma(Quasi):
    """y* ~ Gamma with mean exp(x'b*) and shape 1/phi*: the case V = mu^2."""

    Options = Section
    column_types = ("continuous", "semicontinuous")
    title = "gamma regression"

    def __init__(self, options: Section) -> None:
        super().__init__(QuasiOptions(variance="mu_squared"))


def _estimate_c(y: np.ndarray, mean: np.ndarray) -> float:
    """The coefficients of mu and mu^2 are phi and -phi c. The ceiling 1/c is kept above the data."""
    linear, square = np.linalg.lstsq(np.column_stack([mean, mean**2]), (y - mean) ** 2)[0]
    steepest = -100 / y.mean()
    return float(np.clip(-square / linear, steepest, 1 / y.max())) if linear > 0 else float(steepest)


@dataclass(eq=False)
class QuasiCells(Predictive):
    """p(y) proportional to h(y) exp(-d(y, mu) / (2 phi) + eta y), on a grid for each cell.

    The thesis omits h and eta, and its draws then miss mu. For counts h = y^y e^-y / y!, which with phi = 1
    and V = mu is exactly Poisson; otherwise h = V(y)^-1/2. Newton's method finds the eta that gives mean mu.
    """

    mean: np.ndarray
    dispersion: float
    variance: Variance
    counts: bool
    corrected: bool = True

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        unbounded = np.full(len(cells), np.inf)
        return self.sample_within(rng, cells, -unbounded, unbounded)

    def sample_within(
        self, rng: np.random.Generator, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        values = np.empty(len(cells))
        for first in range(0, len(cells), _CELLS_AT_ONCE):
            part = slice(first, first + _CELLS_AT_ONCE)
            grid, width, log_mass = self.masses(self.mean[cells[part]])
            allowed = (grid >= low[part, None]) & (grid <= high[part, None]) & np.isfinite(log_mass)
            log_mass[~allowed & allowed.any(axis=1, keepdims=True)] = -np.inf
            chosen = np.arange(len(grid)), choose_columns(rng, special.softmax(log_mass, axis=1))
            drawn = grid[chosen] + width[chosen] * (rng.random(len(grid)) - 0.5)
            drawn = np.rint(drawn) if self.counts else drawn
            values[part] = np.where(allowed[chosen], drawn.clip(low[part], high[part]), drawn)
        return values

    def masses(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each mean, a row of grid points, the widths that they stand for, and their log masses."""
        mean = mean[:, None]
        grid, width = self._grid(mean)
        with np.errstate(all="ignore"):
            log_mass = np.log(width) - self.variance.deviance(grid, mean) / (2 * self.dispersion)
            if self.corrected and self.counts:
                log_mass += special.xlogy(grid, grid) - grid - special.gammaln(grid + 1)
            elif self.corrected:
                log_mass -= np.log(self.variance(grid)) / 2
        log_mass[np.isnan(log_mass) | (grid > self.variance.ceiling)] = -np.inf
        return grid, width, _tilted(log_mass, grid, mean) if self.corrected else log_mass

    def _grid(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sd = np.sqrt(self.dispersion * np.abs(self.variance(mean)))
        # Skewed laws reach much farther to the right, by a multiple of variance / mean.
        tail = 0 if self.variance.power == 0 else 15 * sd**2 / mean
        low = np.maximum(mean - 8 * sd, 0.0)
        high = np.minimum(np.maximum(mean, 0) + 8 * sd + tail, self.variance.ceiling)
        if self.counts:
            # Unit steps from the low end, widening quadratically where the range is too long for them.
            low = np.maximum(np.floor(low), self.variance.power == 2)
            steps = np.arange(min(_GRID_POINTS, int((high - low).max()) + 3) + 1.0)
            edges = (
                low - 0.5 + steps + np.rint(np.maximum(high - low - steps[-1], 0) * (steps / steps[-1]) ** 2)
            )
        else:
            edges = low + (high - low) * np.linspace(0, 1, _GRID_POINTS + 1) ** 2
        return (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges, axis=1)


def _tilted(log_mass: np.ndarray, grid: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Add eta * y to each row, so that its mean is `mean`. Newton steps are kept inside a bracket."""
    offset = (grid - mean) / np.ptp(grid, axis=1, keepdims=True)
    eta = np.zeros_like(mean)
    below, above = np.full_like(mean, -1e5), np.full_like(mean, 1e5)
    for _ in range(60):
        mass = special.softmax(log_mass + eta * offset, axis=1)
        miss = (mass * offset).sum(axis=1, keepdims=True)
        spread = np.maximum((mass * offset**2).sum(axis=1, keepdims=True) - miss**2, 1e-300)
        if (miss**2 < 1e-12 * spread).all():
            break
        below, above = np.where(miss < 0, eta, below), np.where(miss > 0, eta, above)
        stepped = eta - (miss / spread).clip(-10 - np.abs(eta), 10 + np.abs(eta))
        eta = np.where((stepped >= below) & (stepped <= above), stepped, (below + above) / 2)
    return log_mass + eta * offset
