"""The sampler of the latent normal model, for many sets at a time (Albert and Chib 1993; Cowles 1996; Tang 2018).

A subject has latent values Z ~ N(B x, R) at J visits, and shows level k where Z_j lies between that visit's k-th and
next threshold. R is a correlation matrix. Of a visit's thresholds one is 0, and widths w separate them. The priors are
R ~ the correlation of IW(J + 1, I), each column of B ~ N(0, 4 R), and each w ~ Exp(1).

Every array has the sets on its first axis, and subjects on its last.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from imputeflow.imputation.joint.gaps import transposed

_PRIOR_VARIANCE = 4.0
_FIRST_CORRELATION = 0.5
_STEP = 1.5
_TINY = np.finfo(float).tiny


class Seen:
    """The levels that were observed. `codes` has a row for each visit, with -1 where none was."""

    def __init__(self, codes: np.ndarray, levels: int) -> None:
        self.is_missing = codes < 0
        # The positions, among a visit's edges, of those below and above each latent value.
        self.below = np.where(self.is_missing, 0, codes)
        self.above = np.where(self.is_missing, levels, codes + 1)
        self.counts = np.array([np.bincount(row[row >= 0], minlength=levels) for row in codes])
        shares = (self.counts + 0.5).cumsum(axis=1)
        self.probits = ndtri(shares[:, :-1] / shares[:, -1:])
        # The threshold that is held at 0 is the one that the data place best.
        self.fixed = np.abs(self.probits).argmin(axis=1)

    def edges(self, widths: np.ndarray, visit: int) -> np.ndarray:
        """One visit's thresholds in each set, between minus and plus infinity."""
        cuts = np.column_stack([np.zeros(len(widths)), widths.cumsum(axis=1)])
        infinity = np.full(len(widths), np.inf)
        return np.column_stack([-infinity, cuts - cuts[:, self.fixed[visit], None], infinity])

    def intervals(self, widths: np.ndarray, visit: int) -> tuple[np.ndarray, np.ndarray]:
        """The edges below and above each subject's latent value, in each set."""
        edges = self.edges(widths, visit)
        return edges.take(self.below[visit], axis=1), edges.take(self.above[visit], axis=1)


class TruncatedNormal:
    """An interval above the mean is reflected, since the upper tail of the distribution function has no digits."""

    def __init__(self, mean: np.ndarray, sd: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        is_reflected = low > mean
        self._mean = mean
        self._scale = np.where(is_reflected, -sd, sd)
        self._start = (np.where(is_reflected, high, low) - mean) / self._scale
        self._end = (np.where(is_reflected, low, high) - mean) / self._scale
        self._before = ndtr(self._start)
        self._chance = ndtr(self._end) - self._before

    def log_chance(self) -> np.ndarray:
        """That of all the intervals in a set."""
        return np.log(np.maximum(self._chance, _TINY)).sum(axis=-1)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        standard = ndtri(np.clip(self._before + shares * self._chance, _TINY, 1 - 2**-53))
        return self._mean + self._scale * np.clip(standard, self._start, self._end)


def draw_between(
    mean: np.ndarray,
    sd: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    normals: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """A plain normal draw that falls in its interval is a truncated one. Only the others need the slow quantile."""
    drawn = mean + sd * normals
    outside = np.flatnonzero((drawn <= low) | (drawn > high))
    own_sd = sd.take(outside // drawn.shape[1])
    within = TruncatedNormal(mean.take(outside), own_sd, low.take(outside), high.take(outside))
    drawn.put(outside, within.quantile(shares.take(outside)))
    return drawn


def given_the_others(
    latent: np.ndarray, means: np.ndarray, precision: np.ndarray, visit: int
) -> tuple[np.ndarray, np.ndarray]:
    """With Q the inverse of R, Z_j has the mean Z_j - Q_j (Z - means) / Q_jj and the variance 1 / Q_jj."""
    own = precision[:, visit, visit, None]
    pull = (precision[:, visit : visit + 1] @ (latent - means))[:, 0]
    return latent[:, visit] - pull / own, 1 / np.sqrt(own)


class LatentChains:
    """One chain for each generator. `x` has a row for each predictor, of which the first is 1."""

    def __init__(self, seen: Seen, x: np.ndarray, rngs: Sequence[np.random.Generator]) -> None:
        self._seen = seen
        self._x = x
        self._rngs = rngs
        sets, predictors, _ = x.shape
        visits = len(seen.fixed)
        self._spread = np.linalg.inv(x @ transposed(x) + np.eye(predictors) / _PRIOR_VARIANCE)
        self._spread_root = np.linalg.cholesky(self._spread)
        self.widths = np.tile(np.diff(seen.probits, axis=1), (sets, 1, 1))
        self.coefficients = np.zeros((sets, visits, predictors))
        self.coefficients[:, :, 0] = -seen.probits[np.arange(visits), seen.fixed]
        first_correlation = _FIRST_CORRELATION + (1 - _FIRST_CORRELATION) * np.eye(visits)
        self.correlation = np.tile(first_correlation, (sets, 1, 1))
        self.latent = self.coefficients @ x

    def edges(self) -> np.ndarray:
        """By set, visit and position."""
        visits = range(self.widths.shape[1])
        return np.stack([self._seen.edges(self.widths[:, visit], visit) for visit in visits], axis=1)

    def iterate(self) -> None:
        _, visits, subjects = self.latent.shape
        precision = np.linalg.inv(self.correlation)
        means = self.coefficients @ self._x
        # A visit's last share decides on its widths.
        shares = np.array([rng.random((visits, subjects + 1)) for rng in self._rngs])
        normals = self._normals((visits, subjects))
        steps = self._normals(self.widths.shape[1:])
        for visit in range(visits):
            mean, sd = given_the_others(self.latent, means, precision, visit)
            if self.widths.size:
                self._draw_widths(visit, mean, sd, steps[:, visit], shares[:, visit, -1])
            low, high = self._seen.intervals(self.widths[:, visit], visit)
            self.latent[:, visit] = draw_between(
                mean, sd, low, high, normals[:, visit], shares[:, visit, :-1]
            )
        self._draw_parameters(precision)

    def _normals(self, shape: Sequence[int]) -> np.ndarray:
        return np.array([rng.standard_normal(shape) for rng in self._rngs])

    def _draw_widths(
        self, visit: int, mean: np.ndarray, sd: np.ndarray, steps: np.ndarray, share: np.ndarray
    ) -> None:
        """A random walk in log w, judged by the chance of the observed levels, with this visit's Z integrated out."""

        def log_density(widths: np.ndarray) -> np.ndarray:
            return TruncatedNormal(mean, sd, *self._seen.intervals(widths, visit)).log_chance() + _log_prior(
                widths
            )

        widths, counts = self.widths[:, visit], self._seen.counts[visit, 1:-1]
        proposed = widths * np.exp(_STEP * steps / np.sqrt(len(counts) * (counts + 1)))
        is_accepted = np.log1p(-share) < log_density(proposed) - log_density(widths)
        widths[is_accepted] = proposed[is_accepted]

    def _draw_parameters(self, precision: np.ndarray) -> None:
        """On scales that are drawn from their prior, the model is a multivariate regression, which is conjugate.

        With d_j^2 = Q_jj / chi2(J + 1) and W = diag(d) Z, S is IW(n + J + 1, I + W W' - M X W') and A is matrix normal
        about M = W X' (X X' + I / 4)^-1. Only the widths' prior is left to correct for, by a Metropolis step.
        """
        sets, visits, subjects = self.latent.shape
        diagonal = np.arange(visits)
        df = np.array([np.full(visits, visits + 1), subjects + visits + 1 - diagonal])
        chi_squares = np.array([rng.chisquare(df) for rng in self._rngs])
        normals = self._normals((visits, visits + self._x.shape[1]))
        share = np.array([rng.random() for rng in self._rngs])

        scales = np.sqrt(precision[:, diagonal, diagonal] / chi_squares[:, 0])[:, :, None]
        scaled = self.latent * scales
        products = scaled @ transposed(self._x)
        centre = products @ self._spread
        squares = np.eye(visits) + scaled @ transposed(scaled) - centre @ transposed(products)
        bartlett = np.tril(normals[:, :, :visits], -1)
        bartlett[:, diagonal, diagonal] = np.sqrt(chi_squares[:, 1])
        root = np.linalg.cholesky(squares) @ transposed(np.linalg.inv(bartlett))
        covariance = root @ transposed(root)
        coefficients = centre + root @ normals[:, :, visits:] @ transposed(self._spread_root)

        sds = np.sqrt(covariance[:, diagonal, diagonal])[:, :, None]
        widths = self.widths * scales / sds
        gain = _log_prior(widths.reshape(sets, -1)) - _log_prior(self.widths.reshape(sets, -1))
        is_accepted = (np.log1p(-share) <= gain)[:, None, None]
        self.latent = np.where(is_accepted, scaled / sds, self.latent)
        self.coefficients = np.where(is_accepted, coefficients / sds, self.coefficients)
        self.widths = np.where(is_accepted, widths, self.widths)
        self.correlation = np.where(is_accepted, covariance / (sds * transposed(sds)), self.correlation)


def _log_prior(widths: np.ndarray) -> np.ndarray:
    """The log density of log w, for w ~ Exp(1)."""
    return (np.log(widths) - widths).sum(axis=-1)
