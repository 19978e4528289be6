"""`Matching` and `Support.nearest`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from imputeflow.numerics.compiling import inner
from imputeflow.numerics.matching_kernels import bit_length, ordered


class Matching(NamedTuple):
    """`places` has each cell's first donor among the sorted `keys`."""

    keys: np.ndarray
    places: np.ndarray
    repeats: np.ndarray
    resample: np.ndarray
    own_scores: np.ndarray
    window: int
    bits: int
    has_ties: bool
    has_pools: bool
    halves: bool


@inner
def first_from(keys: np.ndarray, wanted: Any) -> int:
    low, size = 0, len(keys)
    while size > 0:
        low, size = low + (keys[uint64(low + size // 2)] < wanted) * (size - size // 2), size // 2
    return low


@inner
def _run_of(keys: np.ndarray, score: int, bits: int) -> tuple[int, int]:
    """Where the donors with this score start, and how many they are."""
    start = first_from(keys, score << bits)
    return start, first_from(keys, score + 1 << bits) - start


@inner
def _below(rng: np.random.Generator, size: int) -> int:
    return int(rng.integers(0, size)) if size > 1 else 0


@inner
def match(
    scores: np.ndarray,
    targets: np.ndarray,
    own_scores: np.ndarray,
    window: int,
    halves: bool,
    rng: np.random.Generator,
) -> Matching:
    count, cells = len(scores), len(targets)
    bits = bit_length(count + cells)
    keys, places, repeats = ordered(scores, targets, window, bits)
    repeated = run = longest = 0
    for at in range(count):
        repeated += repeats[at]
    for at in range(count * (repeated >= window)):
        run = run + 1 if repeats[at] else 1
        longest = max(longest, run)
    has_pools = longest > window
    resample = np.empty(count if has_pools else (count + 1) // 2 * halves, np.int32)
    start = size = 0
    for at in range(len(resample) * has_pools):
        if not repeats[at]:
            start, size = _run_of(keys, keys[at] >> bits, bits)
        drawn = start + _below(rng, size)
        resample[at] = drawn if size > window else at
    for at in range(len(resample) * (not has_pools)):
        resample[at] = (rng.random() < 0.5) & (at < count // 2)
    return Matching(
        keys, places, repeats, resample, own_scores, window, bits, repeated > 0, has_pools, halves
    )


@inner
def choose_donors(matching: Matching, cells: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    keys, repeats, resample, bits = matching.keys, matching.repeats, matching.resample, matching.bits
    donors = np.empty(len(cells), np.int64)
    for at in range(len(cells)):
        donors[at] = matching.places[cells[at]] + int(rng.random() * matching.window)
    for at in range(len(cells)):
        place = donors[at]
        if matching.has_pools:
            start, size = _run_of(keys, int(matching.own_scores[cells[at]]), bits)
            place = start if size > matching.window else place
        if matching.has_ties and (repeats[place] or repeats[place + 1]):
            start, size = _run_of(keys, keys[place] >> bits, bits)
            place = start + _below(rng, size)
        if matching.has_pools:
            place = resample[place]
        elif matching.halves:
            place = place & ~1 | resample[place >> 1]
        donors[at] = keys[place] & (1 << bits) - 1
    return donors


@inner
def make_plausible(step: Any, values: np.ndarray, drawn: np.ndarray, rng: np.random.Generator) -> None:
    """`values` is empty unless the draws move to observed ones."""
    is_any_beyond = False
    for at in range(len(drawn)):
        drawn[at] = value = min(max(drawn[at], step.floor), step.ceiling)
        if len(values):
            above = min(max(first_from(values, value), 1), len(values) - 1)
            low, high = values[above - 1], values[above]
            seen = high if rng.random() * (high - low) < value - low else low
            if step.least <= value <= step.most:
                drawn[at] = seen
            else:
                is_any_beyond = True
    if step.units and (is_any_beyond or not len(values)):
        for at in range(len(drawn)):
            rounded = (
                np.floor(drawn[at] * (step.per_one / step.units) + rng.random()) * step.units / step.per_one
            )
            if not len(values):
                drawn[at] = min(max(rounded, step.floor), step.ceiling)
            elif not step.least <= drawn[at] <= step.most:
                drawn[at] = rounded
    if step.least > 0:
        for at in range(len(drawn)):
            drawn[at] = step.least if drawn[at] < step.least / 2 else drawn[at]


@inner
def resolution_for(rows: int) -> float:
    bits = bit_length(rows)
    return math.sqrt(2) * (1 << min(30, 58 - bits - (bits + 1) // 2))
