"""Which values a numeric column can plausibly take, judged from those that were observed."""

import numpy as np

_FEW_VALUES = 11
_HEAP_SHARE = 0.05
_MOST_DECIMALS = 6
_SAMPLE = 1000


class Support:
    """`limits` are the ends that no draw passes, and `heaps` those of them that hold a twentieth of the rows.

    An end is a limit if many rows sit on it, as at a floor or a ceiling, or if the column is a short scale. A
    count has no ceiling, unless its top value is commoner than the one before.
    """

    def __init__(self, observed: np.ndarray, is_count: bool = False) -> None:
        self.least, self.most = float(observed.min()), float(observed.max())
        self.limits = [0.0 if self.least == 0 else -np.inf, np.inf]
        self.heaps: list[float] = []
        self.is_short_scale = False
        self.values: np.ndarray | None = None
        self.step = _step_of(observed)
        sample = observed[:: -(-len(observed) // _SAMPLE)]
        if len(np.unique(sample)) < len(sample):
            self._read_ties(*np.unique(observed, return_counts=True), is_count)

    def _read_ties(self, values: np.ndarray, counts: np.ndarray, is_count: bool) -> None:
        if counts.mean() >= 2:
            self.values, self.is_short_scale = values, len(values) <= _FEW_VALUES
        # Eight values or more that thin out from 0 are taken for a count, unless they stop at 10.
        thins_out = len(values) >= 8 and values[0] == 0 and values[-1] != 10 and counts[-1] < counts[0] / 10
        has_tail = (is_count or thins_out) and len(values) > 1 and counts[-1] <= max(counts[-2], 2)
        for end in (0,) if has_tail else (0, -1):
            # One row far out among eight values or more is a count's tail, not a scale's last point.
            ends_scale = self.is_short_scale and (counts[end] > 1 or len(values) < 8)
            if ends_scale or counts[end] >= max(3, counts.mean() / 2):
                self.limits[end] = values[end]
                if counts[end] >= max(3, _HEAP_SHARE * counts.sum()):
                    self.heaps.append(values[end])

    @property
    def is_scaled_from_heap(self) -> bool:
        """Whether a value's distance from its one heap is an amount. On a rating scale it is only a position."""
        return len(self.heaps) == 1 and (not self.is_short_scale or self.least == 0)

    def nearest(self, drawn: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Plausible values near the draws. Each moves up or down at random, so as to keep its mean."""
        if self.limits[0] > -np.inf or self.limits[1] < np.inf:
            drawn = drawn.clip(self.limits[0], self.limits[1])
        if self.values is not None:
            above = self.values.searchsorted(drawn).clip(1, len(self.values) - 1)
            low, high = self.values[above - 1], self.values[above]
            seen = np.where(rng.random(len(drawn)) * (high - low) < drawn - low, high, low)
            is_beyond = (drawn < self.least) | (drawn > self.most)
            drawn = np.where(is_beyond, self._on_grid(drawn, rng), seen) if is_beyond.any() else seen
        elif self.step:
            drawn = self._on_grid(drawn, rng).clip(self.limits[0], self.limits[1])
        # A value just above 0 would be an outlier on the log scale.
        return np.where(drawn < self.least / 2, self.least, drawn) if self.least > 0 else drawn

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """To the nearest multiple of the column's resolution."""
        units, per_one = self.step or (0.0, 0.0)
        return np.rint(values * (per_one / units)) * units / per_one if units else values

    def _on_grid(self, drawn: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.step:
            return drawn
        units, per_one = self.step
        return np.floor(drawn * (per_one / units) + rng.random(len(drawn))) * units / per_one


def _step_of(observed: np.ndarray) -> tuple[float, float] | None:
    """The column's resolution as a fraction, such as 5 / 10; None if its values are not rounded."""
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = observed[:8] * 10.0**decimals
        if _is_whole(scaled, decimals) and _is_whole(scaled := observed * 10.0**decimals, decimals):
            is_small = np.abs(scaled).max() < 2**53
            units = np.gcd.reduce(np.rint(scaled).astype(np.int64)) if is_small and len(scaled) >= 10 else 1
            return float(max(units, 1)), 10.0**decimals
    return None


def _is_whole(scaled: np.ndarray, decimals: int) -> bool:
    """Decimals may have passed through float32, which keeps seven digits."""
    slack = np.minimum(2e-7 * np.abs(scaled), 1e-2) if decimals else 0.0
    return bool((np.abs(scaled - np.rint(scaled)) <= slack).all())
