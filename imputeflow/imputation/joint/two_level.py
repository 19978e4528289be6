"""The Gibbs sampler of the two-level multivariate normal model (Schafer and Yucel 2002; Brathen 2006, 5.4).

    rows:      Y_i = X_i B + Z_i b_i + E_i,  rows of E_i ~ N(0, Sigma)
    clusters:  (m_i, w_i) = C'u_i + v_i,     (vec b_i, v_i) ~ N(0, Psi)
    complete:  t_ij ~ N(m_i, S)

The second line brings in incomplete cluster-level columns (Carpenter and Kenward 2013, chapter 9). The third
serves clusters of unequal size: it lets b_i and w_i rest on the latent means of complete columns, of which
a small cluster's own mean says less than a large one's (Grund, Luedtke and Robitzsch 2018).
B is drawn with the b_i integrated out, which mixes far faster than drawing each given the other.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, eigh, solve_triangular

from imputeflow.imputation.joint.level import Level

# Each standardised coefficient has prior SD 10. That is flat in effect, and keeps a separated latent model proper.
_PRIOR_PRECISION = 1e-2


@dataclass(frozen=True, eq=False)
class State:
    rows: np.ndarray
    clusters: np.ndarray
    # R, where the inverse of Psi is R'R.
    between_root: np.ndarray


class TwoLevelSampler:
    """Rows are sorted by cluster. X, Z, U and T have uncorrelated columns of mean square 1.

    Each covariance has an inverse Wishart prior with as many df as it has rows, and a guess as its scale, so that
    each variance's prior weighs one observation. The usual scale, df times the guess, weighs as many
    observations as there are rows, and visibly inflates the variance between clusters.
    """

    def __init__(
        self,
        designs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
        cluster: np.ndarray,
        levels: tuple[Level, Level],
        guesses: tuple[np.ndarray, np.ndarray],
    ) -> None:
        (self.x, self.z, self.u, t), self.cluster = designs, cluster
        (self.rows, self.clusters), (self.within_guess, self.between_guess) = levels, guesses
        self._starts = np.flatnonzero(np.diff(cluster, prepend=-1))
        self._sizes = np.bincount(cluster)[:, None]
        self._own_means = np.add.reduceat(t, self._starts) / self._sizes
        self._scatter = (t - self._own_means[cluster]).T @ (t - self._own_means[cluster])
        # A row with no observed response says nothing. Feeding its fills back would only slow the chain.
        self._seen = ~np.isnan(self.rows.observed).min(axis=1, initial=True)
        self._seen_x, self._seen_z = self.x * self._seen[:, None], self.z * self._seen[:, None]
        self._xx = self._seen_x.T @ self.x
        self._first = (
            _at_least_squares(self.rows.observed, self.x),
            _at_least_squares(self.clusters.observed, self.u),
        )
        self._zz, self._zx = self._by_cluster(self.z), self._by_cluster(self.x)
        self._zx_pairs = np.einsum("gap,gbs->gabps", self._zx, self._zx).reshape(self._zz.size, -1)

    def _by_cluster(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(self._seen_z[:, :, None] * values[:, None, :], self._starts)

    def run(self, rng: np.random.Generator, iterations: int) -> Iterator[State]:
        y, w = self._first
        within_root, between_root = (
            np.linalg.inv(np.linalg.cholesky(each)) for each in (self.within_guess, self.between_guess)
        )
        count, effects = len(self._scatter), np.empty((len(w), 0))
        lead, w = self.clusters.lead - count, np.hstack([self._own_means, w])
        cluster_means = self.u @ (self.u.T @ w) / len(w)
        for _ in range(iterations):
            between = between_root.T @ between_root
            if self.rows.width:
                pull = -(w - cluster_means) @ between[lead:, :lead]
                means, effects = self._draw_effects(
                    y, within_root.T @ within_root, between[:lead, :lead], pull, rng
                )
                within_root = _precision_root((y - means)[self._seen], self.within_guess, rng)
                y = self.rows.redraw(y - means, means, within_root, rng)
            if w.size:
                cluster_means = self.u @ self._draw_cluster_coefficients(w, effects, between, rng)
            residuals = np.hstack([effects, w - cluster_means])
            between_root = _precision_root(residuals, self.between_guess, rng)
            if count:
                residuals[:, lead : lead + count] = self._draw_latent(
                    w[:, :count], residuals, between_root, rng
                )
                w[:, :count] = cluster_means[:, :count] + residuals[:, lead : lead + count]
            if self.clusters.width:
                w[:, count:] = self.clusters.redraw(residuals, cluster_means[:, count:], between_root, rng)
            yield State(y, w[:, count:], between_root)

    def _draw_latent(
        self, latent: np.ndarray, residuals: np.ndarray, between_root: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """S, then each m_i less its mean, with precision (Psi^-1)_mm + n_i S^-1. One basis makes that diagonal."""
        at, rows = slice(self.clusters.lead - latent.shape[1], self.clusters.lead), len(self.cluster)
        errors, guess = self._own_means - latent, np.diag(self._scatter.diagonal() / (rows - len(latent)))
        root = _precision_root(np.sqrt(self._sizes) * errors, guess + self._scatter, rng, rows)
        between, within = between_root.T @ between_root, root.T @ root
        pull = self._sizes * (errors + residuals[:, at]) @ within
        pull -= residuals @ between[:, at] - residuals[:, at] @ between[at, at]
        ratios, basis = eigh(within, between[at, at])
        precisions = 1 + self._sizes * ratios
        return (pull @ basis + np.sqrt(precisions) * rng.standard_normal(pull.shape)) / precisions @ basis.T

    def _draw_effects(
        self,
        y: np.ndarray,
        within: np.ndarray,
        between: np.ndarray,
        pull: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """B, then each b_i ~ N(U_i h_i, U_i), with U_i^-1 = Psi^-1 + Sigma^-1 (x) Z_i'Z_i. Returns XB + Zb and b."""
        (groups, q, p), r = self._zx.shape, len(within)

        def flat(by_effect: np.ndarray) -> np.ndarray:
            return (by_effect @ within).swapaxes(1, 2).reshape(groups, -1, 1)

        covariance = np.linalg.inv(
            between + np.einsum("ab,gij->gaibj", within, self._zz).reshape(groups, r * q, -1)
        )
        centre = covariance @ (flat(self._by_cluster(y)) + pull[:, :, None])
        blocks = covariance.reshape(groups, r, q, r, q).transpose(1, 3, 0, 2, 4).reshape(r * r, -1)
        absorbed = (blocks @ self._zx_pairs).reshape(r, r, p, p).swapaxes(1, 2).reshape(r * p, -1)
        spread = np.kron(within, np.eye(p))
        precision = np.kron(within, self._xx) - spread @ absorbed @ spread + _PRIOR_PRECISION * np.eye(r * p)
        explained = np.tensordot(centre.reshape(groups, r, q), self._zx, ((0, 2), (0, 1)))
        fixed = _normal(precision, (within @ (y.T @ self._seen_x - explained)).ravel(), rng).reshape(r, p).T
        noise = np.linalg.cholesky(covariance) @ rng.standard_normal((groups, r * q, 1))
        effects = (centre - covariance @ flat(self._zx @ fixed) + noise)[:, :, 0]
        random = np.einsum("nq,nrq->nr", self.z, effects.reshape(groups, r, q)[self.cluster])
        return self.x @ fixed + random, effects

    def _draw_cluster_coefficients(
        self, w: np.ndarray, effects: np.ndarray, between: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        lead, size = self.clusters.lead - len(self._scatter), self.u.shape[1]
        pull = (w @ between[lead:, lead:] + effects @ between[:lead, lead:]).T @ self.u
        precision = np.kron(
            len(w) * between[lead:, lead:] + _PRIOR_PRECISION * np.eye(w.shape[1]), np.eye(size)
        )
        return _normal(precision, pull.ravel(), rng).reshape(-1, size).T


def _at_least_squares(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The chain's start: each gap at its column's own least-squares prediction."""
    filled = values.copy()
    for column in filled.T:
        gaps = np.isnan(column)
        column[gaps] = x[gaps] @ np.linalg.lstsq(x[~gaps], column[~gaps])[0]
    return filled


def _normal(precision: np.ndarray, pull: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    root = np.linalg.cholesky(precision)
    return np.asarray(
        cho_solve((root, True), pull + root @ rng.standard_normal(len(pull)), check_finite=False)
    )


def _precision_root(
    residuals: np.ndarray, guess: np.ndarray, rng: np.random.Generator, n: int = 0
) -> np.ndarray:
    """R with R'R ~ Wishart(k + n, (guess + E'E)^-1), by Bartlett's decomposition. n is by default E's rows."""
    size = len(guess)
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare(size + (n or len(residuals)) - np.arange(size))))
    root = np.linalg.cholesky(guess + residuals.T @ residuals)
    return np.asarray(solve_triangular(root, bartlett, lower=True, trans="T", check_finite=False).T)
