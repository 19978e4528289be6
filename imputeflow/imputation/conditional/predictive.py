"""Distributions of the missing cells, given drawn parameters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

Sampler = Callable[[np.random.Generator, np.ndarray], np.ndarray]
BATCHES = (1, 3, 12, 48, 192, 768, 3072)
MOST_CANDIDATES = 1_000_000


class Predictive(ABC):
    """`cells` holds positions among the regression's new rows, and may repeat them."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray: ...

    def sample_within(
        self, rng: np.random.Generator, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """Draw from the distribution truncated to each cell's bounds; a failure comes back outside them."""
        return first_accepted(
            lambda at: self.sample(rng, cells[at]),
            lambda at, values: (values >= low[at]) & (values <= high[at]),
            len(cells),
        )[0]


def first_accepted(
    propose: Callable[[np.ndarray], np.ndarray],
    accept: Callable[[np.ndarray, np.ndarray], np.ndarray],
    count: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Rejection sampling for `count` positions, in growing batches.

    Returns the values, and the positions where about 4,000 proposals all failed; those hold a rejected one.
    """
    values = np.empty(count)
    pending = np.arange(count)
    for batch in BATCHES:
        if not len(pending):
            break
        tries = max(1, min(batch, MOST_CANDIDATES // len(pending)))
        at = np.repeat(pending, tries)
        candidates = propose(at)
        accepted = accept(at, candidates).reshape(-1, tries)
        values[pending] = candidates.reshape(-1, tries)[np.arange(len(pending)), accepted.argmax(axis=1)]
        pending = pending[~accepted.any(axis=1)]
    return values, pending


def truncated_standard_normal(rng: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Invert the CDF on the log scale and in the lower tail, where far intervals keep their digits."""
    mirrored = low > -high
    near, far = np.where(mirrored, -low, high), np.where(mirrored, -high, low)
    log_near = special.log_ndtr(near)
    share_beyond = np.exp(special.log_ndtr(far) - log_near)
    drawn = special.ndtri_exp(log_near + np.log1p(-rng.random(len(near)) * (1 - share_beyond)))
    return np.where(mirrored, -drawn, drawn)


def choose_columns(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """For each row, one column with probability proportional to its weight."""
    # NumPy is slow along a short axis, so the long one runs innermost.
    cumulative = weights.T.copy()
    for column in range(1, len(cumulative)):
        cumulative[column] += cumulative[column - 1]
    return (cumulative[:-1] <= rng.random(len(weights)) * cumulative[-1]).sum(axis=0)


@dataclass(eq=False)
class Sampled(Predictive):
    """Any distribution that can be sampled. Bounds are met by rejection."""

    sampler: Sampler

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        return self.sampler(rng, cells)


@dataclass(eq=False)
class NormalCells(Predictive):
    mean: np.ndarray
    sd: float

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        return self.mean[cells] + rng.normal(0.0, self.sd, len(cells))

    def sample_within(
        self, rng: np.random.Generator, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        mean = self.mean[cells]
        if self.sd == 0:
            return mean
        drawn = mean + self.sd * truncated_standard_normal(
            rng, (low - mean) / self.sd, (high - mean) / self.sd
        )
        return drawn.clip(low, high)


@dataclass(eq=False)
class Inverted(Predictive):
    """A SciPy distribution, truncated by inverting its CDF at U(F(low), F(high))."""

    sampler: Sampler
    distribution: Callable[[np.ndarray], Any]
    is_discrete: bool = False

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        return self.sampler(rng, cells).astype(float)

    def sample_within(
        self, rng: np.random.Generator, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        # Inversion is slow, and a first free draw that lands inside is already from the truncated law.
        values = self.sample(rng, cells)
        outside = np.flatnonzero((values < low) | (values > high))
        if len(outside):
            law = self.distribution(cells[outside])
            start = np.ceil(low[outside]) - 1 if self.is_discrete else low[outside]
            end, share = high[outside], rng.random(len(outside))
            below, above = law.cdf(start), law.sf(end)
            from_left = law.ppf(below + share * (law.cdf(end) - below))
            from_right = law.isf(above + share * (law.sf(start) - above))
            drawn = np.where(below < 0.5, from_left, from_right)
            values[outside] = np.where(np.isfinite(drawn), drawn, values[outside])
        return values


@dataclass(eq=False)
class Categories(Predictive):
    """`probabilities` has a row per cell and a column per entry of `values`, which rise."""

    values: np.ndarray
    probabilities: np.ndarray

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        return self.values[choose_columns(rng, self.probabilities.T.take(cells, axis=1).T)]

    def shifted(self, log_odds: np.ndarray) -> "Categories":
        """Add `log_odds` to each cell's log odds of lying above every cut."""
        below = self.probabilities.cumsum(axis=1)[:, :-1].clip(0, 1)
        moved = special.expit(special.logit(below) - log_odds[:, None])
        return Categories(self.values, np.diff(moved, prepend=0.0, append=1.0, axis=1))


@dataclass(eq=False)
class Pools(Predictive):
    """Each cell copies a value from its own stretch of `values`, with equal chances."""

    values: np.ndarray
    start: np.ndarray
    size: np.ndarray

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        return self.values[self.start[cells] + rng.integers(self.size[cells])]

    @classmethod
    def resampled(
        cls, rng: np.random.Generator, values: np.ndarray, group: np.ndarray, cell_group: np.ndarray
    ) -> "Pools":
        """The approximate Bayesian bootstrap within groups: one resample of each group serves all its cells."""
        order = np.argsort(group, kind="stable")
        start, size = runs_of(group[order], group[order])
        return cls(values[order[start + rng.integers(size)]], *runs_of(group[order], cell_group))


def runs_of(ordered: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each key's run of equal values starts in `ordered`, and its length."""
    start = ordered.searchsorted(keys, "left")
    return start, ordered.searchsorted(keys, "right") - start
