"""Numbers that stand so far from the rest of their column that they may be codes for "missing".

Honest columns have far values too: long tails, heaps, top codes, doses. So the outermost values are held against the
tail that leads up to them, and the less one looks like a code, the further out it must lie.
"""

import re
from dataclasses import dataclass

import numpy as np

_NINES = re.compile(r"9{2,}(\.9+)?|9\.9+")
# 998, 9990, 999.25, 888, 5555, and the ends of a computer's whole numbers.
_CUSTOMARY = re.compile(r"9+[5-8]|9{2,}[0-9]{1,2}0*(\.[0-9]+)?|7{2,}|8{2,}|([1-6])\2{3,}|3276[78]|65535")
_SMALLEST_OTHER_CODE = 50
# A value's reach is its distance from the centre, in units of that of the outermost other value.
_REACH_OF_NINES, _REACH_OF_CUSTOMARY, _FAR_REACH, _VAST_REACH = 1.2, 2.0, 5.0, 25.0
_MOST_CODES = 8
_TAIL_ROWS, _TAIL_VALUES = 20, 6
_FEWEST_VALUES_OF_A_MEASUREMENT = 10
_RARE = 2e-4


@dataclass(frozen=True)
class _Tally:
    """Distinct values in rising order, and the number of rows of each."""

    values: np.ndarray
    counts: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, part: slice | np.ndarray) -> "_Tally":
        return _Tally(self.values[part], self.counts[part])

    def mirrored(self) -> "_Tally":
        return _Tally(-self.values[::-1], self.counts[::-1])

    @property
    def is_measurement(self) -> bool:
        return len(self) >= _FEWEST_VALUES_OF_A_MEASUREMENT

    @property
    def top_steps(self) -> np.ndarray:
        return np.diff(self.values[-_TAIL_VALUES:])

    @property
    def rows_per_value(self) -> float:
        """A subject's or a site's value stands in each of its rows, and is still one observation."""
        return float(np.median(self.counts[-_TAIL_VALUES:])) if self.is_measurement else 1.0

    def top_rows(self, rows_per_value: float) -> np.ndarray:
        """The values of the highest observations, highest first."""
        top = self[-_TAIL_ROWS:]
        times = np.ceil(top.counts / rows_per_value).clip(max=_TAIL_ROWS).astype(int)
        return np.repeat(top.values, times)[::-1][:_TAIL_ROWS]


def far_codes(numbers: np.ndarray) -> list[float]:
    """The distinct values that may be codes, in order. Zero is never one."""
    whole = _Tally(*np.unique(numbers[np.isfinite(numbers)], return_counts=True))
    high = _top_codes(whole)
    rest = whole[~np.isin(whole.values, high)].mirrored()
    low = _top_codes(rest)
    rest = rest[~np.isin(rest.values, low)]
    negative = rest.values > 0
    if _are_negative_codes(rest[negative], rest[~negative]):
        low += rest.values[negative].tolist()
    return sorted([*high, *(-value for value in low)])


def is_written_as_code(value: float) -> bool:
    return value < 0 or value in (7, 8, 9) or _is_customary(value)


def is_all_nines(value: float) -> bool:
    return _NINES.fullmatch(f"{abs(value):.15g}") is not None


def _is_customary(value: float) -> bool:
    return is_all_nines(value) or _CUSTOMARY.fullmatch(f"{abs(value):.15g}") is not None


def _top_codes(tally: _Tally) -> list[float]:
    # One stray value, such as a year of birth among ages, must not hide the codes below it.
    has_stray = len(tally) > 2 and tally.counts[-1] == 1 and tally.counts[-2] > 2
    for outer in (tally, tally[:-1]) if has_stray else (tally,):
        for size in range(1, min(_MOST_CODES, len(outer) - 2) + 1):
            if _are_codes(outer[-size:], outer[:-size]):
                return [*_top_codes(outer[:-size]), *outer.values[-size:].tolist()]
    return []


def _are_codes(codes: _Tally, rest: _Tally) -> bool:
    step = rest.top_steps.max()
    if codes.values[0] - rest.values[-1] < 2 * step:
        return False
    centre = float(np.median(rest.values))
    reach = (codes.values[0] - centre) / (rest.values[-1] - centre)
    values = codes.values.tolist()
    # 9 is a code beside answers that go up one at a time, and a dose beside 1 and 3.
    digits = (7, 8, 9) if 9 in values and step <= 1 else ()
    has_nines, all_repeat = any(map(is_all_nines, values)), codes.counts.min() > 1
    if all(_is_customary(value) or value in digits for value in values):
        lone = codes.values[codes.counts == 1].tolist()
        if reach >= _FAR_REACH and not digits and all(map(is_all_nines, lone)):
            return True
        is_far = reach >= (_REACH_OF_NINES if has_nines else _REACH_OF_CUSTOMARY)
        is_far &= all_repeat or (codes.counts.max() > 1 and reach >= _REACH_OF_CUSTOMARY)
    else:
        # A repeated value that was computed, such as the logarithm of a floor, has many decimals.
        are_typed = all(abs(value) >= _SMALLEST_OTHER_CODE and value == round(value, 2) for value in values)
        # Beside few other values it may be a dose or a visit; in many rows, the end of follow-up.
        may_be_design = not rest.is_measurement or codes.counts.sum() > rest.counts.sum() / 2
        if are_typed and all_repeat and reach >= _VAST_REACH:
            return True
        is_far = are_typed and all_repeat and reach >= _FAR_REACH and not may_be_design
    if not is_far:
        return False
    rows_per_value = 1.0 if has_nines else rest.rows_per_value
    tail = np.log(rest[rest.values > centre].top_rows(rows_per_value) - centre)
    return _is_rare(np.ceil(codes.counts.sum() / rows_per_value) * np.log(reach), tail)


def _are_negative_codes(codes: _Tally, rest: _Tally) -> bool:
    """Whether a column's only negative values are a few whole numbers out of step with it. Both are mirrored."""
    if not 0 < len(codes) <= _MOST_CODES or len(rest) < 2 or codes.counts.max() < 2:
        return False
    values = codes.values.tolist()
    if not all(value.is_integer() or _is_customary(value) for value in values):
        return False
    observations = codes.counts.max() / rest.rows_per_value
    gap, steps = codes.values[0] - rest.values[-1], rest.top_steps
    if rest.is_measurement and observations >= _FAR_REACH and codes.counts.max() > rest.counts[-2:].min():
        return True
    # -1, 0, 1 is a scale, and so is -10, 0, 5, 10.
    if steps.min() / 2 <= gap < 2 * steps.max():
        return False
    if gap >= _FAR_REACH * steps.max() and all(
        value in (1, 7, 8, 9) or _is_customary(value) for value in values
    ):
        return True
    return _is_rare(np.ceil(observations) * gap, rest.top_rows(rest.rows_per_value))


def _is_rare(weighted_gap: float, tail: np.ndarray) -> bool:
    """Whether an exponential tail would seldom leave so wide a gap under its k highest rows.

    k times that gap is exponential with the tail's mean (Renyi 1953), also where those rows were top-coded. With
    the mean estimated from j excesses of sum S, P(k gap > t) = (1 + t / S) ** -j. Logarithms give a Pareto tail.
    """
    j, total = len(tail) - 1, (tail - tail[-1]).sum()
    return j > 0 and bool(weighted_gap > total * (_RARE ** (-1 / j) - 1))
