"""Nearest donors by one sort and one search, with ties broken afresh for each recipient."""

import math

import numpy as np

from imputeflow.imputation.conditional.predictive import runs_of
from imputeflow.imputation.conditional.sorting import search, sort_packed


def score_resolution(donor_count: int) -> float:
    """The factor that turns a standardised prediction into a whole-number score.

    Rounding to about 1e-9 SD makes equal rows tie whatever order BLAS added them in, and leaves the low
    bits of an int64 free for the donor's number. The factor is irrational so that no round prediction
    sits on a step.
    """
    bits = donor_count.bit_length()
    return math.sqrt(2) * 2.0 ** min(30, 58 - bits - (bits + 1) // 2)


class Matching:
    """Among sorted scores s, the d nearest to t are a window [i, i + d), where i counts the midpoints
    (s[j] + s[j + d]) / 2 below t. Scores are predictions times `score_resolution`."""

    def __init__(self, donor_scores: np.ndarray, recipient_scores: np.ndarray, window: int) -> None:
        count = len(donor_scores)
        bits = count.bit_length()
        # Sorting score and number packed in one integer is several times faster than an argsort.
        keys = donor_scores.astype(np.int64)
        keys <<= bits
        keys |= np.arange(count)
        self._keys = keys = sort_packed(keys, bits)
        self._mask = (1 << bits) - 1
        self.scores = scores = keys >> bits
        self.window = window
        self.targets = recipient_scores
        self.start = search(
            scores[: count - window] + scores[window:], (2 * recipient_scores).astype(np.int64)
        )
        self._has_ties = bool(np.count_nonzero(scores[1:] == scores[:-1]))
        self._resample: np.ndarray | None = None
        self._own_pool: np.ndarray | None = None

    @property
    def has_tied_pools(self) -> bool:
        """Whether some score is shared by more donors than a window holds."""
        return self._has_ties and bool((self.scores[self.window :] == self.scores[: -self.window]).any())

    def use_tied_pools(self, rng: np.random.Generator, own_scores: np.ndarray | None = None) -> None:
        """Draw from a large tied pool by the approximate Bayesian bootstrap, which keeps it proper.

        A recipient whose `own_scores` entry is such a pool's score shares its predictors, and draws from it.
        """
        start, size = runs_of(self.scores, self.scores)
        self._resample = np.where(size > self.window, start + rng.integers(size), np.arange(len(size)))
        if own_scores is not None:
            start, size = runs_of(self.scores, own_scores.astype(np.int64))
            self._own_pool = np.where(size > self.window, start, -1)

    def choose(self, rng: np.random.Generator, recipients: np.ndarray) -> np.ndarray:
        """One donor's number for each recipient."""
        place = self.start[recipients] + (rng.random(len(recipients)) * self.window).astype(np.intp)
        if self._own_pool is not None:
            place = np.where(self._own_pool[recipients] < 0, place, self._own_pool[recipients])
        if self._has_ties:
            score = self.scores[place]
            neighbours = self.scores.take(place - 1, mode="wrap"), self.scores.take(place + 1, mode="wrap")
            tied = np.flatnonzero((neighbours[0] == score) | (neighbours[1] == score))
            start, size = runs_of(self.scores, score[tied])
            place[tied] = start + rng.integers(size)
        if self._resample is not None:
            place = self._resample[place]
        return self._keys[place] & self._mask

    def donors_in_order(self) -> np.ndarray:
        return self._keys & self._mask
