"""The Gibbs sampler behind the t, skew-t and strobit models (von Maltitz 2015, chapters 4 and 6)."""

import math

import numpy as np
from scipy import special
from scipy.linalg import lapack

from imputeflow.imputation.conditional.df_priors import DF_GRID, DfPrior, grid_log_prior
from imputeflow.imputation.conditional.regression import FitFailure

_DFS: list[float] = DF_GRID.tolist()
_LOG_T_CONSTANTS = [math.lgamma((v + 1) / 2) - math.lgamma(v / 2) - math.log(v) / 2 for v in _DFS]
_REACHES = (4, 12, 40)


class SkewTSampler:
    """y = x'b + d z + e, with z = |N(0, 1)|, e ~ N(0, 1 / (tau l)) and l ~ Ga(v/2, v/2). d = 0 is the t.

    Priors: b ~ N(0, `slope_variance`), d ~ N(0, `skew_variance`), tau ~ Ga(0.1, 0.2). A number for `skewness`
    or `df` fixes it. With u = y - Xb and e = u - dz, one `step` draws:

    1. (b, d) ~ N(P^-1 tau D'Ly, P^-1), with D = [X z], L = diag(l) and P = tau D'LD + prior precisions;
    2. tau ~ Ga(n/2 + 0.1, sum(l e^2)/2 + 0.2), unless it is fixed at 1;
    3. z ~ N(V tau l d u, V) above 0, with 1/V = 1 + tau l d^2;
    4. v by Metropolis moves on its grid with l integrated out, which mixes far faster than v given l;
    5. l ~ Ga((v + 1)/2, (v + tau e^2)/2).
    """

    def __init__(
        self,
        df_prior: DfPrior = "jeffreys",
        skewness: float | None = None,
        df: float | None = None,
        free_precision: bool = True,
        slope_variance: float = 1e4,
        skew_variance: float = 1e3,
    ) -> None:
        self._log_prior = grid_log_prior(df_prior)
        self._free_skewness, self._free_df, self._free_precision = (
            skewness is None,
            df is None,
            free_precision,
        )
        self._variances = slope_variance, skew_variance
        self._df_index = 50
        self.df = df or _DFS[self._df_index]
        self.skewness = skewness or 0.0
        self.precision = 1.0
        self.half_normal = self.mixing = self.coefficients = self.location = np.empty(0)

    def attach(self, x: np.ndarray, rng: np.random.Generator) -> bool:
        """Take this sweep's predictors. True if the rows are new, so that their latent values start afresh."""
        fresh = len(self.mixing) != len(x)
        if fresh:
            self.half_normal, self.mixing = np.abs(rng.standard_normal(len(x))), np.ones(len(x))
        self._size = x.shape[1]
        # A row per term, then z and y, so that one product gives both D'LD and D'Ly.
        self._rows = np.vstack([x.T, *[self.half_normal] * (1 + self._free_skewness)])
        variances = [self._variances[0]] * self._size + [self._variances[1]] * self._free_skewness
        self._prior = np.diag(1 / np.array(variances))
        return fresh

    def step(self, y: np.ndarray, rng: np.random.Generator) -> None:
        unexplained = y - self._draw_coefficients(y, rng)
        if self._free_precision:
            errors = unexplained - self.skewness * self.half_normal
            self.precision = rng.gamma(len(y) / 2 + 0.1) / ((self.mixing * errors) @ errors / 2 + 0.2)
        errors = unexplained
        if self.skewness:
            self.half_normal = self._draw_half_normal(unexplained, rng)
            errors = unexplained - self.skewness * self.half_normal
        self.location = y - errors
        squares = errors * errors * self.precision
        if self._free_df:
            self._move_df(squares, rng)
        self.mixing = rng.gamma((self.df + 1) / 2, 2.0, len(y)) / (squares + self.df)

    def run_compiled(self, y: np.ndarray, count: int, rng: np.random.Generator) -> None:
        """`count` steps, for a free precision and df, and a skewness that is free or 0."""
        from imputeflow.imputation.conditional.skew_t_kernel import advance
        from imputeflow.numerics.generators import lent

        rows = np.array([*self._rows[: self._size], self.half_normal, y])
        grid = np.array([_DFS, self._log_prior, _LOG_T_CONSTANTS])
        state = np.array([self.precision, self._df_index])
        priors = self._prior.diagonal().copy()
        with lent(rng) as generator:
            drawn = advance(rows, priors, self.mixing, grid, np.array(_REACHES), state, count, generator)
        if not len(drawn):
            raise FitFailure("its sampler met a singular matrix")
        self.coefficients, self.half_normal = drawn[: self._size], rows[self._size]
        self.skewness = float(drawn[-1]) if self._free_skewness else 0.0
        self.precision, self._df_index, self.df = float(state[0]), int(state[1]), _DFS[int(state[1])]

    def noise(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Fresh d |N(0, 1)| + t_v / sqrt(tau) for each cell."""
        skew = self.skewness * np.abs(rng.standard_normal(count))
        return skew + rng.standard_t(self.df, count) / math.sqrt(self.precision)

    def _draw_coefficients(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = self._rows
        if self._free_skewness:
            rows[-2], rows[-1] = self.half_normal, y
        else:
            rows[-1] = y - self.skewness * self.half_normal
        products = (rows[:-1] * (self.mixing * self.precision)) @ rows.T
        factor, failed = lapack.dpotrf(products[:, :-1] + self._prior, lower=True)
        if failed:
            raise FitFailure("its sampler met a singular matrix")
        rotated = lapack.dtrtrs(factor, products[:, -1], lower=True)[0] + rng.standard_normal(len(factor))
        drawn = lapack.dtrtrs(factor, rotated, lower=True, trans=1)[0]
        self.coefficients = drawn[: self._size]
        if self._free_skewness:
            self.skewness = float(drawn[-1])
        return self.coefficients @ rows[: self._size]

    def _draw_half_normal(self, unexplained: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        pull = self.mixing * (self.precision * self.skewness)
        root = np.sqrt(pull * self.skewness + 1)
        # The floor keeps the normal CDF from underflowing; z is within 0.03 SD of zero there anyway.
        centre = np.maximum(pull * unexplained / root, -35.0)
        # A free draw that lands above zero is already from the truncated law, and spares the inversion.
        drawn = centre + rng.standard_normal(len(root))
        below = (drawn < 0).nonzero()[0]
        centre = centre[below]
        drawn[below] = centre - special.ndtri((1 - rng.random(len(below))) * special.ndtr(centre))
        return drawn / root

    def _move_df(self, squares: np.ndarray, rng: np.random.Generator) -> None:
        def log_target(index: int) -> float:
            df = _DFS[index]
            tails = float(np.add.reduce(np.log1p(squares * (1 / df))))
            return self._log_prior[index] + len(squares) * _LOG_T_CONSTANTS[index] - (df + 1) / 2 * tails

        current = log_target(self._df_index)
        for reach, (move, threshold) in zip(_REACHES, rng.random((len(_REACHES), 2)).tolist(), strict=True):
            index = self._df_index + int(move * (2 * reach + 1)) - reach
            if 0 <= index < len(_DFS):
                proposed = log_target(index)
                if proposed - current > math.log1p(-threshold):
                    self._df_index, current = index, proposed
        self.df = _DFS[self._df_index]
