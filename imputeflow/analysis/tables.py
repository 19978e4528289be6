"""A pass over imputed sets, which rewrites only the imputed cells of one table."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.data.infer import declared_dataset
from imputeflow.imputation.coding import holds_only_integers, with_fills
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.table import Table, table_of
from imputeflow.plan.expression import Expression
from imputeflow.plan.values import as_array


def tables_of(
    sets: Sequence[pd.DataFrame], columns: Sequence[str], where: Expression | None = None
) -> Iterator[Table]:
    """Each set in turn. A table is valid only until the next is asked for."""
    if not isinstance(sets, ImputedSets):
        for frame in sets:
            yield table_of(declared_dataset(frame), columns).select(where)
        return
    table = table_of(sets.dataset, columns)
    table.filled = {name: rows for name, rows in sets.cells.items() if name in table.values and len(rows)}
    table.observed = {
        name: table.values[name].copy() for name in table.filled if not may_stay_empty(sets.dataset, name)
    }
    decoders = {name: _decoder(sets, name) for name in table.filled}
    for draw in sets.draws:
        for name, rows in table.filled.items():
            table.values[name][rows] = decoders[name](draw.fills[name])
        table.frame = partial(sets.completed, draw)
        yield table.select(where)


def may_stay_empty(dataset: Dataset, name: str) -> bool:
    """Of such a column, missing() asks whether a skip pattern left it empty."""
    column = dataset.columns[name]
    return column.only_if is not None and column.otherwise is None


def _decoder(sets: ImputedSets, name: str) -> Callable[[np.ndarray], np.ndarray]:
    """From coded fills to exactly the values that `sets[i]` holds."""
    column, values, rows = sets.dataset.columns[name], sets.dataset.frame[name], sets.cells[name]
    if column.is_categorical:
        levels = as_array(pd.Series([*column.levels, None], dtype=object))
        return lambda fills: levels[np.nan_to_num(fills, nan=-1).astype(np.intp)]
    if column.type != "date" and holds_only_integers(values, column):
        return np.rint
    if column.type != "date" and values.dtype == np.float64:
        return np.asarray
    return lambda fills: as_array(with_fills(values, column, rows, fills).iloc[rows])
