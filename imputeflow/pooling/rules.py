"""Rules that combine m estimates and their variances. Arrays have a row per set and a column per term."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Combined:
    """Per term: the pooled estimate, its total variance, df, relative increase in variance and Monte Carlo SE."""

    estimate: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    riv: np.ndarray
    mc_error: np.ndarray

    @property
    def fmi(self) -> np.ndarray:
        """(r + 2 / (df + 3)) / (r + 1): the fraction of missing information (Rubin 1987, 3.1.10)."""
        return 1 - (1 - 2 / (self.df + 3)) / (1 + self.riv)


def rubin(estimates: np.ndarray, variances: np.ndarray, complete_df: np.ndarray | float = np.inf) -> Combined:
    """T = U + (1 + 1/m) B (Rubin 1987, 3.1), with the df of Barnard and Rubin (1999)."""
    m = len(estimates)
    mean, between = _moments(estimates, np.full(m, 1 / m))
    between = between * m / (m - 1)
    return _combine(mean, variances.mean(axis=0), [((1 + 1 / m) * between, m - 1)], complete_df, between / m)


def weighted(
    estimates: np.ndarray,
    variances: np.ndarray,
    weights: np.ndarray,
    complete_df: np.ndarray | float = np.inf,
) -> Combined:
    """Importance weights w of mean 1 (Meng 1994): B = sum w (Q_j - Q)^2 / (m - 1), T = U + (1 + (1 + var w) / m) B."""
    m, shares = len(estimates), weights / weights.sum()
    mean, between = _moments(estimates, shares)
    between, inflation = between * m / (m - 1), (1 + np.var(m * shares, ddof=1)) / m
    added = [((1 + inflation) * between, m - 1)]
    return _combine(mean, shares @ variances, added, complete_df, inflation * between)


def reweighted(
    estimates: np.ndarray, variances: np.ndarray, shares: np.ndarray, complete_df: np.ndarray | float = np.inf
) -> Combined:
    """Q, U and B are sums weighted by `shares`; T = U + (1 + 1/m) B (Carpenter, Kenward and White 2007).

    The df count the effective number of sets, 1 / sum(shares^2), in place of m.
    """
    mean, between = _moments(estimates, shares)
    effective = 1 / (shares @ shares)
    added = [((1 + 1 / len(estimates)) * between, max(effective - 1, 1))]
    return _combine(mean, shares @ variances, added, complete_df, between / effective)


def nested(
    estimates: np.ndarray, variances: np.ndarray, complete_df: np.ndarray | float = np.inf
) -> Combined:
    """m nests of k sets, indexed [nest, set, term] (Shen 2000; Rubin 2003).

    T = U + (1 + 1/m) var(nest means) + (1 - 1/k) mean(variance within a nest).
    """
    m, k = estimates.shape[:2]
    between, within = estimates.mean(axis=1).var(axis=0, ddof=1), estimates.var(axis=1, ddof=1).mean(axis=0)
    added = [((1 + 1 / m) * between, m - 1), ((1 - 1 / k) * within, m * (k - 1))]
    return _combine(estimates.mean(axis=(0, 1)), variances.mean(axis=(0, 1)), added, complete_df, between / m)


def partially_synthetic(estimates: np.ndarray, variances: np.ndarray) -> Combined:
    """T = U + B / m, on (m - 1) (1 + m U / B)^2 df (Reiter 2003)."""
    m = len(estimates)
    error = estimates.var(axis=0, ddof=1) / m
    return _combine(estimates.mean(axis=0), variances.mean(axis=0), [(error, m - 1)], np.inf, error)


def fully_synthetic(estimates: np.ndarray, variances: np.ndarray) -> tuple[Combined, np.ndarray]:
    """T = (1 + 1/m) B - U (Raghunathan, Reiter and Rubin 2003), and where that is not positive.

    There U takes its place (Reiter 2002). The df are (m - 1) (T / ((1 + 1/m) B))^2, and at least
    m - 1 (Reiter and Drechsler 2010), which they never exceed.
    """
    m = len(estimates)
    between, within = estimates.var(axis=0, ddof=1), variances.mean(axis=0)
    total = (1 + 1 / m) * between - within
    df, riv = np.full_like(total, m - 1), np.full_like(total, np.nan)
    variance = np.where(total > 0, total, within)
    return Combined(estimates.mean(axis=0), variance, df, riv, np.sqrt(between / m)), total <= 0


def _moments(estimates: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Working from the first set makes B exactly 0 where all sets agree."""
    offsets = estimates - estimates[0]
    mean = shares @ offsets
    return estimates[0] + mean, shares @ (offsets - mean) ** 2


def _combine(
    mean: np.ndarray,
    within: np.ndarray,
    added: Sequence[tuple[np.ndarray, float]],
    complete_df: np.ndarray | float,
    mc_variance: np.ndarray,
) -> Combined:
    """1 / df = sum (part / T)^2 / its df + 1 / v_obs, with v_obs = c (c + 1) / (c + 3) U / T."""
    extra = np.sum([part for part, _ in added], axis=0)
    total = within + extra
    divisor = np.where(total > 0, total, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        observed_df = complete_df * (1 - 2 / (np.asarray(complete_df) + 3)) * (1 - extra / divisor)
        # With U = 0 the complete-data df say nothing, and only the sets' own df are left.
        inverse_df = np.where((within > 0) | (extra == 0), 1 / observed_df, 0)
        df = 1 / (inverse_df + sum((part / divisor) ** 2 / part_df for part, part_df in added))
        return Combined(mean, total, df, np.where(extra > 0, extra / within, 0), np.sqrt(mc_variance))
