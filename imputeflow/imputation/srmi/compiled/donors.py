"""`Matching` and `Support.nearest`."""

import math
from typing import Any

import numpy as np
from numpy import uint64

from imputeflow.numerics.compiling import inner
from imputeflow.numerics.matching_kernels import bit_length, ordered


@inner
def _first_from(keys: np.ndarray, wanted: Any) -> int:
    low, size = 0, len(keys)
    while size > 0:
        low, size = low + (keys[uint64(low + size // 2)] < wanted) * (size - size // 2), size // 2
    return low


@inner
def _run_of(keys: np.ndarray, score: int, bits: int) -> tuple[int, int]:
    """Where the donors with this score start, and how many they are."""
    start = _first_from(keys, score << bits)
    return start, _first_from(keys, score + 1 << bits) - start


@inner
def _below(rng: np.random.Generator, size: int) -> int:
    return int(rng.integers(0, size)) if size > 1 else 0


@inner
def choose_donors(
    scores: np.ndarray,
    targets: np.ndarray,
    own_scores: np.ndarray,
    window: int,
    halves: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    count, cells = len(scores), len(targets)
    bits = bit_length(count + cells)
    mask = (1 << bits) - 1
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
    for at in range(cells):
        places[at] += int(rng.random() * window)
    for at in range(cells):
        place = places[at]
        if has_pools:
            start, size = _run_of(keys, int(own_scores[at]), bits)
            place = start if size > window else place
        if repeated and (repeats[place] or repeats[place + 1]):
            start, size = _run_of(keys, keys[place] >> bits, bits)
            place = start + _below(rng, size)
        if has_pools:
            place = resample[place]
        elif halves:
            place = place & ~1 | resample[place >> 1]
        places[at] = keys[place] & mask
    return places


@inner
def make_plausible(step: Any, values: np.ndarray, drawn: np.ndarray, rng: np.random.Generator) -> None:
    """`values` is empty unless the draws move to observed ones."""
    is_any_beyond = False
    for at in range(len(drawn)):
        drawn[at] = value = min(max(drawn[at], step.floor), step.ceiling)
        if len(values):
            above = min(max(_first_from(values, value), 1), len(values) - 1)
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
