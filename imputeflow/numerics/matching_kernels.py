"""The compiled twin of `order_donors` in `conditional/matching.py`.

It gives the same integers, in time linear in the rows. Indices are cast to unsigned, so that no code is spent on
negative ones.
"""

import numpy as np
from numpy import uint64

from imputeflow.numerics.algebra_kernels import copy_into
from imputeflow.numerics.compiling import inner

# Keys are first dealt into piles of about 2^10, each of which is then sorted within the fastest caches.
_PILE_BITS = 10
_MOST_DIGIT_BITS = 12


@inner
def _deal(keys: np.ndarray, out: np.ndarray, shift: int, ends: np.ndarray) -> None:
    """A stable counting sort on the digit above `shift`. `ends` gets the end of each digit's run."""
    mask = len(ends) - 1
    for digit in range(len(ends)):
        ends[digit] = 0
    for at in range(len(keys)):
        ends[uint64(keys[at] >> shift & mask)] += 1
    total = 0
    for digit in range(len(ends)):
        ends[digit], total = total, total + ends[digit]
    for at in range(len(keys)):
        key = keys[at]
        slot = uint64(key >> shift & mask)
        place = ends[slot]
        out[uint64(place)] = key
        ends[slot] = place + 1


@inner
def bit_length(number: int) -> int:
    bits = 0
    while bits < 64 and number >> bits:
        bits += 1
    return bits


@inner
def _finish_by_insertion(keys: np.ndarray, low: int) -> bool:
    """A stable sort on the bits from `low`. False if it gave up, after as many moves as there are keys."""
    moves = 0
    for at in range(1, len(keys)):
        key, place = keys[at], at
        while place and keys[uint64(place - 1)] >> low > key >> low:
            keys[uint64(place)] = keys[uint64(place - 1)]
            place -= 1
        if place < at:
            keys[uint64(place)] = key
            moves += at - place
            if moves > len(keys):
                return False
    return True


@inner
def _sort(keys: np.ndarray, spare: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable radix sort on bits `low` to `high`. Returns both arrays, the sorted one first."""
    size = bit_length(len(keys))
    top = min(min(max(size - _PILE_BITS, 0), _MOST_DIGIT_BITS), high - low - 1)
    pile_ends = np.empty(1 << top, np.uint32)
    pile_ends[0] = len(keys)
    if top:
        _deal(keys, spare, high - top, pile_ends)
        keys, spare = spare, keys
    most = _MOST_DIGIT_BITS if size > _PILE_BITS else size
    passes = -(-(high - top - low) // most)
    width, first = -(-(high - top - low) // passes), 0
    # Spread-out scores are nearly sorted without their lowest digit.
    skipped = int(passes > 2 and size > _PILE_BITS)
    ends = np.empty(1 << width, np.uint32)
    for pile in range(len(pile_ends)):
        last = int(np.int64(pile_ends[pile]))
        source, target = keys[first:last], spare[first:last]
        for done in range(skipped, passes * (last > first)):
            _deal(source, target, low + done * width, ends)
            source, target = target, source
        if skipped and not _finish_by_insertion(source, low):
            for done in range(passes):
                _deal(source, target, low + done * width, ends)
                source, target = target, source
            if passes % 2:
                copy_into(target, source)
        first = last
    return (spare, keys) if (passes - skipped) % 2 else (keys, spare)


@inner
def _pack(donors: np.ndarray, recipients: np.ndarray, bits: int, keys: np.ndarray) -> tuple[int, int]:
    """Keys with scores counted from just below the lowest donor's. Returns that origin, and their span."""
    count = len(donors)
    least = most = np.int64(donors[0])
    for at in range(count):
        least, most = min(least, np.int64(donors[at])), max(most, np.int64(donors[at]))
    least, most = least - 1, most + 1
    # Recipients go first, so that the stable sort leaves each before the donors of its own score.
    for at in range(len(recipients)):
        score = (
            least if recipients[at] < least else np.int64(recipients[at]) if recipients[at] < most else most
        )
        keys[at] = (score - least) << bits | (count + at)
    for at in range(count):
        keys[uint64(len(recipients) + at)] = (np.int64(donors[at]) - least) << bits | at
    return int(least), int(most - least)


@inner
def _separate(keys: np.ndarray, origin: int, bits: int, count: int, recipients: np.ndarray) -> None:
    """Move the `count` donors to the front. Each key is written to both lists, and only its own list moves
    on, since a branch would often be mispredicted."""
    seen = 0
    for at in range(len(keys)):
        key = keys[at] + (origin << bits)
        keys[uint64(seen)] = recipients[uint64(at - seen)] = key
        seen += (key & (1 << bits) - 1) < count


@inner
def _find_windows(
    keys: np.ndarray, recipients: np.ndarray, window: int, bits: int, start: np.ndarray
) -> None:
    """The recipients are in order, so the window only moves up."""
    low, last = 0, len(keys) - window
    for at in range(len(start)):
        key = recipients[at]
        twice = 2 * (key >> bits)
        while low < last and (keys[uint64(low)] >> bits) + (keys[uint64(low + window)] >> bits) < twice:
            low += 1
        start[uint64((key & (1 << bits) - 1) - len(keys))] = low


@inner
def _mark_repeats(keys: np.ndarray, bits: int, repeats: np.ndarray) -> None:
    repeats[0] = repeats[-1] = False
    for at in range(len(keys) - 1):
        repeats[at + 1] = keys[at] >> bits == keys[at + 1] >> bits


@inner
def ordered(
    donors: np.ndarray, recipients: np.ndarray, window: int, bits: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Recipients are sorted along with the donors, which saves a search for each."""
    count, total = len(donors), len(donors) + len(recipients)
    keys = np.empty(total, np.int64)
    origin, span = _pack(donors, recipients, bits, keys)
    keys, spare = _sort(keys, np.empty(total, np.int64), bits, min(bits + max(bit_length(span), 1), 63))
    start = np.empty(len(recipients), np.int64)
    _separate(keys, origin, bits, count, spare)
    keys, repeats = keys[:count], np.empty(count + 1, np.bool_)
    _find_windows(keys, spare, window, bits, start)
    _mark_repeats(keys, bits, repeats)
    return keys, start, repeats
