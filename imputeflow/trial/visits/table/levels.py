"""The levels of a binary or ordinal outcome, which all visits share."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from imputeflow.data.dataset import Column, Dataset


def with_shared_levels(dataset: Dataset, names: Sequence[str]) -> Dataset:
    """In a wide table, a visit that shows only some of the levels, as one with no responder does, has them all."""
    columns = [dataset.columns[name] for name in names]
    with_levels = [column for column in columns if column.type in ("binary", "ordinal")]
    if not with_levels:
        return dataset
    fullest = max(with_levels, key=lambda column: (column.type == "ordinal", len(column.levels)))
    others = [column for column in columns if column.type != "ordinal" and not _is_alike(column, fullest)]
    if not others or not all(_can_hold(dataset.frame[each.name], fullest.levels) for each in others):
        return dataset
    shared = {column.name: replace(column, type=fullest.type, levels=fullest.levels) for column in others}
    return replace(dataset, columns=dataset.columns | shared)


def _is_alike(column: Column, other: Column) -> bool:
    return (column.type, column.levels) == (other.type, other.levels)


def _can_hold(values: pd.Series, levels: Sequence[object]) -> bool:
    allowed = getattr(values.dtype, "categories", levels)
    return set(values.dropna()) <= set(levels) <= set(allowed)
