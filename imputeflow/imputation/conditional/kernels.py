"""Compiled twins of the sort and the search in `sorting.py`. They give the same integers, in linear time."""

import numba
import numpy as np

_DIGIT_BITS = 12


@numba.njit(cache=True, nogil=True)
def sort_packed(keys: np.ndarray, bits: int) -> np.ndarray:
    """A radix sort on the scores above the low `bits`. It is stable, so the numbers below stay in order."""
    least = keys.min() >> bits
    span = (keys.max() >> bits) - least
    spare, starts = np.empty_like(keys), np.empty((1 << _DIGIT_BITS) + 1, dtype=np.int32)
    shift, mask = 0, (1 << _DIGIT_BITS) - 1
    while span >> shift:
        starts[:] = 0
        for key in keys:
            starts[np.uint64((((key >> bits) - least) >> shift) & mask) + np.uint64(1)] += 1
        for digit in range(mask):
            starts[digit + 1] += starts[digit]
        for key in keys:
            slot = np.uint64((((key >> bits) - least) >> shift) & mask)
            spare[np.uint64(starts[slot])] = key
            starts[slot] += 1
        keys, spare = spare, keys
        shift += _DIGIT_BITS
    return keys


@numba.njit(cache=True, nogil=True)
def search(ordered: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """For each key, the number of smaller entries. A table of even stretches leaves a short bisection."""
    count = len(ordered)
    least, shift = ordered[0], 0
    while (ordered[-1] - least) >> shift > count // 4:
        shift += 1
    firsts = np.zeros(((ordered[-1] - least) >> shift) + 2, dtype=np.int32)
    for value in ordered:
        firsts[np.uint64((value - least) >> shift) + np.uint64(1)] += 1
    for stretch in range(len(firsts) - 1):
        firsts[stretch + 1] += firsts[stretch]
    places = np.empty(len(keys), dtype=np.int64)
    for i, key in enumerate(keys):
        if key <= least or key > ordered[-1]:
            places[i] = 0 if key <= least else count
            continue
        stretch = (key - least) >> shift
        low, size = np.int64(firsts[stretch]), np.int64(firsts[stretch + 1] - firsts[stretch])
        while size > 16:
            half = size // 2
            low += half * (ordered[low + half - 1] < key)
            size -= half
        smaller = 0
        for value in ordered[low : low + size]:
            smaller += value < key
        places[i] = low + smaller
    return places
