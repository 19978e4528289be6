"""Answers to a question that allows several choices, such as 1,3. They are text, though they look like decimals."""

import re
from itertools import pairwise

import pyarrow as pa

from imputeflow.data.numbers import all_match

_LIST = r"^(0|[1-9][0-9]?)((, ?|; ?|\|| )[1-9][0-9]?)*$"
_FEW_OPTIONS = 12
_ENOUGH_LISTS = 10


def may_be_choices(text: pa.Array) -> bool:
    """Whether the cells list small whole numbers, none twice, from one set of options."""
    lists = _lists(text)
    if not any(len(each) > 1 for each in lists):
        return False
    firsts = {each[0] for each in lists}
    later = {option for each in lists for option in each[1:]}
    return len(firsts | later) <= _FEW_OPTIONS or len(later & firsts) > len(later) / 2


def must_be_choices(text: pa.Array) -> bool:
    """Whether they cannot be a measurement, with a slip or without: many lists, which rise or are no decimals."""
    if not may_be_choices(text):
        return False
    several = [each for each in _lists(text) if len(each) > 1]
    if not all_match(text, "^[0-9]+(,[0-9]+)?$"):
        return len(several) > 1
    count = sum("," in cell for cell in text.drop_null().to_pylist())
    all_rise = all(first < second for each in several for first, second in pairwise(each))
    # Half points, such as 1,5 and 2,5, rise too.
    return count >= _ENOUGH_LISTS and all_rise and {each[1] for each in several} - {5, 25, 75} != set()


def _lists(text: pa.Array) -> list[list[int]]:
    """The distinct cells as numbers, or none if any cell is not a list of different ones."""
    if not all_match(text, _LIST):
        return []
    lists = [list(map(int, re.findall(r"\d+", cell))) for cell in text.drop_null().unique().to_pylist()]
    return lists if all(len(set(each)) == len(each) for each in lists) else []
