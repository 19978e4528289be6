"""Whether what was computed again is what the record holds: bit for bit, to rounding, or not at all."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from imputeflow.imputation.engine import Draw
from imputeflow.record.store.setfiles import differing_columns

_WORDING = ("text", "reason", "remedy", "events", "findings", "endpoint", "assuming")
# Another processor or BLAS changes the sixteenth digit, and solving an ill-conditioned system up to half of them.
_RELATIVE = 1e-8
# What is left where a difference that should be 0, such as a variance between equal fits, was rounded.
_ABSOLUTE = 1e-12
# These are found by a search that stops near its optimum, and reaches that by different paths.
_ITERATED = re.compile(r"missingness\..*little\.(statistic|p_value)$|\.model_sequence\.gap")
_ITERATED_TOLERANCE = 1e-4


class Agreement:
    """`rounded` counts the values so far that were not identical, but the same to rounding."""

    def __init__(self) -> None:
        self.rounded = 0

    def differing_columns(self, recorded: Draw, again: Draw) -> list[str]:
        """Those whose imputed values differ beyond the rounding of the column's largest."""
        differing = []
        for name in differing_columns(recorded, again):
            before, after = (np.asarray(draw.fills.get(name, ()), dtype=float) for draw in (recorded, again))
            tolerance = _RELATIVE * np.abs(before[np.isfinite(before)]).max(initial=0)
            # Levels, counts and days are whole numbers, and are never rounded.
            are_whole = all(np.array_equal(each, each.round(), equal_nan=True) for each in (before, after))
            if are_whole or before.shape != after.shape or not np.allclose(before, after, 0, tolerance, True):
                differing.append(name)
            else:
                self.rounded += int(np.count_nonzero(np.abs(before - after) > 0))
        return differing

    def differences(self, recorded: Any, again: Any, path: str) -> list[str]:
        """Where two JSON documents differ. A key that a later release added is no difference, nor is wording."""
        return list(self._walk(recorded, again, path))

    def _walk(self, recorded: Any, again: Any, path: str) -> Iterator[str]:
        if isinstance(recorded, dict) and isinstance(again, dict):
            for key, value in recorded.items():
                if not (key in _WORDING and key in again and isinstance(value, str | list)):
                    yield from self._walk(value, again.get(key), f"{path}.{key}")
        elif isinstance(recorded, list) and isinstance(again, list) and len(recorded) == len(again):
            for position, (before, after) in enumerate(zip(recorded, again, strict=True)):
                yield from self._walk(before, after, f"{path}[{position}]")
        elif recorded != again:
            if _is_rounding(recorded, again, path):
                self.rounded += 1
            else:
                yield path


def _is_rounding(recorded: Any, again: Any, path: str) -> bool:
    if not (isinstance(recorded, float) and isinstance(again, float)):
        return False
    if _ITERATED.search(path):
        return math.isclose(recorded, again, rel_tol=_ITERATED_TOLERANCE, abs_tol=_ITERATED_TOLERANCE)
    return math.isclose(recorded, again, rel_tol=_RELATIVE, abs_tol=_ABSOLUTE)
