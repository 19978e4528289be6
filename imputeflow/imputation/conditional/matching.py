"""Nearest donors by one sort and one search, with ties broken afresh for each recipient."""

import math

import numpy as np


def score_resolution(row_count: int) -> float:
    """The factor that turns a standardised prediction into a whole-number score.

    Rounding to about 1e-9 SD makes equal rows tie whatever order BLAS added them in, and leaves the low
    bits of an int64 free for the row's number. The factor is irrational so that no round prediction
    sits on a step. `row_count` counts donors and recipients.
    """
    bits = row_count.bit_length()
    return math.sqrt(2) * 2.0 ** min(30, 58 - bits - (bits + 1) // 2)


def order_donors(
    donors: np.ndarray, recipients: np.ndarray, window: int, bits: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted keys, each recipient's first donor among them, and which keys repeat the score before.

    A key is a donor's whole-number score above its number in the low `bits`; sorting these is several times
    faster than an argsort. Among sorted scores s, the d nearest to t are a window [i, i + d), where i counts
    the midpoints (s[j] + s[j + d]) / 2 below t. The repeats end with an extra False.
    """
    count = len(donors)
    keys = donors.astype(np.int64)
    keys <<= bits
    keys |= np.arange(count)
    keys.sort()
    scores = keys >> bits
    midpoints = scores[: count - window] + scores[window:]
    midpoints >>= 1
    repeats = np.zeros(count + 1, dtype=bool)
    np.equal(scores[1:], scores[:-1], out=repeats[1:count])
    return keys, midpoints.searchsorted(np.trunc(recipients)), repeats


class Matching:
    """Each recipient's `window` nearest donors. Scores are predictions times `score_resolution`."""

    def __init__(self, donor_scores: np.ndarray, targets: np.ndarray, window: int) -> None:
        self.window, self.targets = window, targets
        self._bits = bits = (len(donor_scores) + len(targets)).bit_length()
        self._mask = (1 << bits) - 1
        self._keys, self._start, self._repeats = order_donors(donor_scores, targets, window, bits)
        self._repeat_count = np.count_nonzero(self._repeats)
        self._resample: np.ndarray | None = None
        self._own_pool: np.ndarray | None = None
        self._kept_of_pair: np.ndarray | None = None

    @property
    def has_tied_pools(self) -> bool:
        """Whether some score is shared by more donors than a window holds."""
        if self._repeat_count < self.window:
            return False
        places, reach = np.flatnonzero(self._repeats), self.window - 1
        return bool((places[reach:] - places[: len(places) - reach] == reach).any())

    def use_tied_pools(self, rng: np.random.Generator, own_scores: np.ndarray | None = None) -> None:
        """Draw from a large tied pool by the approximate Bayesian bootstrap, which keeps it proper.

        A recipient whose `own_scores` entry is such a pool's score shares its predictors, and draws from it.
        """
        edges = np.flatnonzero(~self._repeats)
        sizes = np.diff(edges)
        start, size = edges[:-1].repeat(sizes), sizes.repeat(sizes)
        self._resample = np.where(size > self.window, start + rng.integers(size), np.arange(len(size)))
        if own_scores is not None:
            pools = edges[:-1][sizes > self.window]
            scores, own = self._keys[pools] >> self._bits, own_scores.astype(np.int64)
            nearest = scores.searchsorted(own).clip(max=len(pools) - 1)
            self._own_pool = np.where(scores[nearest] == own, pools[nearest], -1)

    def use_half_sample(self, rng: np.random.Generator) -> None:
        """Keep one of each two neighbouring donors. A window's mean then varies as it would under a bootstrap."""
        self._kept_of_pair = rng.random((len(self._keys) + 1) // 2) < 0.5
        self._kept_of_pair[len(self._keys) // 2 :] = False

    def choose(self, rng: np.random.Generator, recipients: np.ndarray) -> np.ndarray:
        """One donor's number for each recipient."""
        place = self._start.take(recipients) + (rng.random(len(recipients)) * self.window).astype(np.intp)
        if self._own_pool is not None:
            place = np.where(self._own_pool[recipients] < 0, place, self._own_pool[recipients])
        if self._repeat_count:
            tied = np.flatnonzero(self._repeats.take(place) | self._repeats[1:].take(place))
            last_keys = self._keys[place[tied]] | self._mask
            start = self._keys.searchsorted(last_keys - self._mask)
            place[tied] = start + rng.integers(self._keys.searchsorted(last_keys, "right") - start)
        if self._resample is not None:
            place = self._resample[place]
        if self._kept_of_pair is not None:
            place = place & ~1 | self._kept_of_pair.take(place >> 1)
        return self._keys.take(place) & self._mask

    def donors_in_order(self) -> tuple[np.ndarray, np.ndarray]:
        """Their numbers and their scores."""
        return self._keys & self._mask, self._keys >> self._bits
