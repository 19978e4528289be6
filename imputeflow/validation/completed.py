"""Checks of the completed sets."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from imputeflow.errors import ImputationError, name_some
from imputeflow.imputation.checks import check_set
from imputeflow.imputation.coding import with_fills
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.sets import ImputedSets
from imputeflow.validation.check import check_frame
from imputeflow.validation.suites import completed_rules

_CELLS_AT_ONCE = 4_000_000


def validate_sets(sets: ImputedSets, on_set: Callable[[int], None] = lambda done: None) -> None:
    """Raise unless every set is complete, leaves observed cells alone, and keeps levels and bounds.

    Great Expectations costs the same for a few rows as for many, so it gets the filled cells of
    many sets in one table.
    """
    filled = {name: rows for name, rows in sets.cells.items() if len(rows)}
    height = max(map(len, filled.values()), default=1)
    at_once = max(1, _CELLS_AT_ONCE // (height * max(len(filled), 1)))
    for first in range(0, len(sets), at_once):
        draws = list(sets.draws[first : first + at_once])
        for number, draw in enumerate(draws, first + 1):
            if broken := check_set(sets, draw):
                raise ImputationError(f"Set {number} is not valid: {' '.join(broken)}")
            on_set(number)
        if rules := completed_rules(sets.dataset, filled):
            stack = pd.DataFrame(
                {name: _filled_cells(sets, name, draws, height) for name in filled}, copy=False
            )
            for failure in check_frame(stack, rules).failures:
                numbers = name_some(sorted({first + row // height + 1 for row in failure.rows}))
                raise ImputationError(
                    f"In set {numbers or first + 1}, column '{failure.column}' {failure.problem}. "
                    "Choose another method for it."
                )


def _filled_cells(sets: ImputedSets, name: str, draws: Sequence[Draw], height: int) -> pd.Series:
    """`height` decoded cells for each draw. A column with fewer repeats its own."""
    values, column, rows = sets.dataset.frame[name], sets.dataset.columns[name], sets.cells[name]
    taken = np.resize(rows, height)
    parts = [with_fills(values, column, rows, draw.fills[name]).take(taken) for draw in draws]
    return pd.concat(parts, ignore_index=True)
