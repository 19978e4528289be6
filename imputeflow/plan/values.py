"""A column's values as a plan means them: plain arrays, decimals as written, and labels for codes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_NUMBER_KINDS = ("integer", "floating", "decimal", "boolean")

# For each column, the label of each code.
ValueLabels = Mapping[str, Mapping[Any, str]]


def codes_of(value: Any, labels: Mapping[Any, str]) -> list[Any]:
    """The codes that have this label, or else the value itself."""
    return [code for code, label in labels.items() if label == value and value not in labels] or [value]


def as_written(values: np.ndarray) -> np.ndarray:
    """6.1 again for the 6.099999904632568 that float32, or Stata's float, makes of it.

    A fraction is restored if float32 holds it exactly, and makes it from a decimal of up to seven digits.
    """
    if values.dtype != float:
        return values
    with np.errstate(all="ignore"):
        narrow = (values.astype(np.float32) == values) & (values != np.rint(values))
        if not narrow.any():
            return values
        restored = values.copy()
        held = values[narrow]
        best, magnitude = held, np.floor(np.log10(np.abs(held)))
        # Float32 may not tell seven digits apart, and then the shorter decimal is the one that was written.
        for digits in (7, 6):
            scale = 10.0 ** (digits - 1 - magnitude)
            decimal = np.rint(held * scale) / scale
            best = np.where(decimal.astype(np.float32) == held, decimal, best)
        restored[narrow] = best
    return restored


def as_array(values: pd.Series) -> np.ndarray:
    """A new array: floats with NaN for numbers and booleans, otherwise objects with None."""
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    objects = values.astype(object).to_numpy(dtype=object, na_value=None, copy=True)
    # A database's decimals are numbers too, alone or beside the floats that filled their gaps.
    is_numeric = (kind := pd.api.types.infer_dtype(objects)) in _NUMBER_KINDS or (
        kind.startswith("mixed") and all(cell is None or pd.api.types.is_number(cell) for cell in objects)
    )
    return objects.astype(float) if is_numeric else objects
