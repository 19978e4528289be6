"""The order of a column's levels, where the user or the table states one."""

from typing import Any

from imputeflow.data.dataset import Dataset
from imputeflow.data.kinds import kind_of


def stated_order(dataset: Dataset, name: str) -> list[Any]:
    return declared_order(dataset, name) or _order_of_twin(dataset, name)


def declared_order(dataset: Dataset, name: str) -> list[Any]:
    """Levels that the user ordered. Sorted ones say nothing, nor do those of an unordered pandas category."""
    column, dtype = dataset.columns.get(name), dataset.frame[name].dtype
    stored = list(getattr(dtype, "categories", ()))
    levels = list(column.levels) if column and column.levels else stored
    is_ordinal = getattr(dtype, "ordered", False) or (column is not None and column.type == "ordinal")
    by_chance = (sorted(levels, key=str), [level for level in stored if level in levels])
    return levels if is_ordinal or levels not in by_chance else []


def _order_of_twin(dataset: Dataset, name: str) -> list[Any]:
    """ADaM numbers the levels of TRT01P in TRT01PN, one to one."""
    frame, twin = dataset.frame, f"{name}N"
    if twin not in frame or kind_of(frame[twin]) != "number":
        return []
    pairs = frame[[name, twin]].dropna().drop_duplicates()
    is_one_to_one = len(pairs) == pairs[twin].nunique() == pairs[name].nunique() == frame[name].nunique()
    return pairs.sort_values(twin)[name].tolist() if is_one_to_one else []
