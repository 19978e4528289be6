"""Checks of the completed sets."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from imputeflow.errors import ImputationError, name_some
from imputeflow.imputation.checks import check_set
from imputeflow.imputation.coding import with_fills
from imputeflow.imputation.sets import ImputedSets
from imputeflow.validation.check import check_frame
from imputeflow.validation.suites import completed_rules

_CELLS_AT_ONCE = 4_000_000


def validate_sets(sets: ImputedSets, on_set: Callable[[int], None] = lambda done: None) -> None:
    """Raise unless every set is complete, leaves observed cells alone, and keeps levels and bounds.

    `check_set` reads every cell. A call to Great Expectations costs half a second whatever its size,
    so that gets the deciding cells of many sets in one table.
    """
    for others in sets.separate:
        validate_sets(others)
    filled = {name: sets.dataset.columns[name] for name, rows in sets.cells.items() if len(rows)}
    height = max([3, *(len(column.levels) + 2 for column in filled.values())])
    at_once = max(1, _CELLS_AT_ONCE // (height * max(len(filled), 1)))
    for first in range(0, len(sets), at_once):
        parts: dict[str, list[pd.Series]] = {name: [] for name in filled}
        for number in range(first + 1, min(first + at_once, len(sets)) + 1):
            draw = sets.draws[number - 1]
            if broken := check_set(sets, draw):
                raise ImputationError(f"Set {number} is not valid: {' '.join(broken)}")
            for name in filled:
                parts[name].append(_deciding_cells(sets, name, draw.fills[name], height))
            on_set(number)
        if rules := completed_rules(sets.dataset, filled):
            stack = pd.DataFrame({name: pd.concat(each, ignore_index=True) for name, each in parts.items()})
            for failure in check_frame(stack, rules).failures:
                numbers = name_some(sorted({first + row // height + 1 for row in failure.rows}))
                raise ImputationError(
                    f"In set {numbers or first + 1}, column '{failure.column}' {failure.problem}. "
                    "Choose another method for it."
                )


def _deciding_cells(sets: ImputedSets, name: str, fills: np.ndarray, height: int) -> pd.Series:
    """`height` decoded fills, which break a rule if any fill does: a gap, each level, and the extremes."""
    values, column = sets.dataset.frame[name], sets.dataset.columns[name]
    if column.is_categorical:
        deciding = np.flatnonzero(~pd.Series(fills).duplicated())
    else:
        gaps = np.isnan(fills)
        ends = np.where(gaps, np.inf, fills).argmin(), np.where(gaps, -np.inf, fills).argmax()
        deciding = np.array([gaps.argmax(), *ends])
    rows = sets.cells[name][deciding]
    return with_fills(values, column, rows, fills[deciding]).take(np.resize(rows, height))
