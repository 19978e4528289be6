"""A paper's Table 1: each column's summary in each group, as observed and over the imputed sets."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.analysis.tables import tables_of
from imputeflow.data.conditions import check_levels
from imputeflow.data.dataset import Dataset
from imputeflow.data.infer import type_columns
from imputeflow.errors import DataError, PlanError, name_rows, require_columns
from imputeflow.numerics.design import Design
from imputeflow.numerics.summaries import Moments, moments, quantiles, standardised_difference
from imputeflow.numerics.table import Table, table_of
from imputeflow.plan.formula import Factor, parse_formula_expression
from imputeflow.plan.table_one import TableOnePlan
from imputeflow.section import Key

EVERYONE = "All"
NAMES = ("variable", "level", "group", "data")
FIGURES = ("n", "missing", "mean", "sd", "q1", "median", "q3", "count", "share", "smd")
_MOST_GROUPS = 10
_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True, eq=False)
class _Rows:
    """One table's chosen rows. `groups` marks those of everyone, and then those of each level of `by`."""

    table: Table
    weights: np.ndarray
    groups: list[np.ndarray]


class TableOne:
    """A plan's `table_one`, checked against a table."""

    def __init__(self, plan: TableOnePlan, dataset: Dataset, key: Key = ()) -> None:
        self._key, known = key, dataset.frame.columns
        require_columns(plan.columns, known, (*key, "columns"))
        require_columns(filter(None, [plan.by]), known, (*key, "by"))
        self._where = None if plan.where is None else parse_formula_expression(plan.where, (*key, "where"))
        self._weights = None
        if text := plan.weight_text:
            option = (*key, "survey", "weights") if plan.survey else (*key, "weights")
            self._weights = parse_formula_expression(f"`{text}`" if text in known else text, option)
            require_columns(self._weights.columns or [text], known, option)
        if self._where:
            require_columns(self._where.columns, known, (*key, "where"))
            check_levels(self._where, dataset)
        self._variables, self._by = list(dict.fromkeys(plan.columns)), plan.by
        summarised = list(dict.fromkeys([*self._variables, *filter(None, [plan.by])]))
        self._dataset = _typed(dataset, summarised)
        for name in self._variables:
            self._require_summary(name)
        choosing = (name for each in (self._where, self._weights) if each for name in each.columns)
        self.columns = list(dict.fromkeys([*summarised, *choosing]))

    def _require_summary(self, name: str) -> None:
        column = self._dataset.columns[name]
        if column.type == "text" and self._dataset.frame[name].notna().any():
            raise PlanError(
                f"'{name}' is free text or an identifier, which has no summary. Take it out, or declare its `type`.",
                (*self._key, "columns"),
            )
        if column.type == "date":
            raise PlanError(
                f"'{name}' holds dates. Summarise a column of numbers, such as the year or an age.",
                (*self._key, "columns"),
            )

    def observed(self) -> Table:
        return table_of(self._dataset, self.columns).select(self._where)

    def check(self) -> None:
        """Refuse what no imputation could mend."""
        table = self.observed()
        self._rows(table, self._levels([table]), is_complete=False)

    def frame(self, sets: Sequence[pd.DataFrame], has_observed: bool) -> pd.DataFrame:
        """A row for each variable, level, group and kind of data."""

        def tables() -> Iterator[Table]:
            return tables_of(sets, self.columns, self._where)

        observed = [self.observed()] if has_observed else []
        levels = self._levels(table for each in (observed, tables()) for table in each)
        found = {}
        if observed:
            found["observed"] = self._figures(self._rows(observed[0], levels, is_complete=False), levels)
        if len(sets):
            found["imputed"] = _mean(
                [self._figures(self._rows(table, levels, is_complete=True), levels) for table in tables()]
            )
        groups = [EVERYONE, *(levels[self._by] if self._by else ())]
        names = [
            (name, level, group)
            for name in self._variables
            for level in (levels[name] if self._is_by_level(name) else [""])
            for group in groups
        ]
        return pd.DataFrame(
            [
                (*name, data, *row)
                for data, rows in found.items()
                for name, row in zip(names, rows, strict=True)
            ],
            columns=[*NAMES, *FIGURES],
        )

    def _is_by_level(self, name: str) -> bool:
        return self._dataset.columns[name].is_categorical

    def _coded(self, table: Table, name: str) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The chosen rows that have a value, each one's code, and the levels as formulas name them."""
        factor = Factor(name, parse_formula_expression(f"`{name}`"), categorical=True)
        design = Design(replace(table, dataset=self._dataset, filled={}), {}, [factor])
        return design.rows, design.values[factor], design.levels[factor]

    def _levels(self, tables: Iterable[Table]) -> dict[str, list[str]]:
        """Those that any table holds, in the order of formulas."""
        names = dict.fromkeys([*filter(self._is_by_level, self._variables), *filter(None, [self._by])])
        examples: dict[str, list[np.ndarray]] = {name: [] for name in names}
        for table in tables:
            chosen = table.selected & (self._weights_in(table) > 0)
            for name, seen in examples.items():
                seen.append(pd.unique(table.values[name][chosen]))
        levels = {}
        for name, seen in examples.items():
            values = pd.unique(np.concatenate(seen))
            if name == self._by and pd.notna(values).sum() > _MOST_GROUPS:
                raise PlanError(
                    f"'{name}' makes over {_MOST_GROUPS} groups. Name a column with fewer levels.",
                    (*self._key, "by"),
                )
            together = Table(self._dataset, {name: values}, np.ones(len(values), bool), pd.DataFrame)
            levels[name] = self._coded(together, name)[2]
        if self._by and EVERYONE in levels[self._by]:
            raise PlanError(
                f"A level of '{self._by}' has the name of the first group. Rename it.", (*self._key, "by")
            )
        return levels

    def _weights_in(self, table: Table) -> np.ndarray:
        if self._weights is None:
            return np.ones(len(table.selected))
        weights = table.evaluate(self._weights)
        if weights.dtype != float:
            raise DataError(f"The weight '{self._weights.text}' must hold numbers.")
        if len(wrong := np.flatnonzero(table.selected & ((weights < 0) | np.isinf(weights)))):
            raise DataError(
                f"The weight '{self._weights.text}' is below 0, or infinite, in {name_rows(wrong)}. Correct it, or "
                "leave those rows out with `where`."
            )
        return weights

    def _positions(self, table: Table, name: str, levels: list[str]) -> np.ndarray:
        """Of each row's value among the levels; -1 where it has none."""
        rows, codes, own = self._coded(table, name)
        positions = np.full(len(table.selected), -1)
        positions[rows] = pd.Index(levels).get_indexer(pd.Index(own))[codes]
        return positions

    def _rows(self, table: Table, levels: dict[str, list[str]], is_complete: bool) -> _Rows:
        weights = self._weights_in(table)
        if self._weights and is_complete and len(gaps := np.flatnonzero(table.selected & np.isnan(weights))):
            raise DataError(
                f"The weight '{self._weights.text}' is missing in {name_rows(gaps)}. Give those rows a weight of 0, "
                "or leave them out with `where`."
            )
        groups = [table.selected & (weights > 0)]
        if not groups[0].any() and (is_complete or not table.undecided):
            raise DataError("No row is left to summarise. Check `where` and the weights.")
        if self._by:
            positions = self._positions(table, self._by, levels[self._by])
            groups += [groups[0] & (positions == at) for at in range(len(levels[self._by]))]
        return _Rows(table, weights, groups)

    def _figures(self, rows: _Rows, levels: dict[str, list[str]]) -> np.ndarray:
        """A line of `FIGURES` for each variable, level and group."""
        blocks = []
        for name in self._variables:
            if is_by_level := self._is_by_level(name):
                positions = self._positions(rows.table, name, levels[name])
                columns, has_value = (
                    1.0 * (positions[:, None] == np.arange(len(levels[name]))),
                    positions >= 0,
                )
            else:
                columns, has_value = (
                    rows.table.values[name][:, None].astype(float),
                    pd.notna(rows.table.values[name]),
                )
            blocks.append(_summary(columns, has_value, rows, is_by_level).reshape(-1, len(FIGURES)))
        return np.concatenate(blocks)


def _typed(dataset: Dataset, names: Sequence[str]) -> Dataset:
    """Tables that another program completed come with no types."""
    if not (lacking := [name for name in names if name not in dataset.columns]):
        return dataset
    return replace(dataset, columns=dataset.columns | type_columns(dataset.frame[lacking], {}, None).columns)


def _summary(columns: np.ndarray, has_value: np.ndarray, rows: _Rows, are_shares: bool) -> np.ndarray:
    """By column, group and figure."""
    table = np.full((columns.shape[1], len(rows.groups), len(FIGURES)), np.nan)
    found: list[Moments] = []
    for at, members in enumerate(rows.groups):
        values, weights = columns[members & has_value], rows.weights[members & has_value]
        found.append(own := moments(values, weights, are_shares))
        figures: dict[str, Any] = {"n": len(values), "missing": members.sum() - len(values)}
        if are_shares:
            figures |= {"count": values.sum(axis=0), "share": own.means}
        else:
            figures |= {"mean": own.means, "sd": np.sqrt(own.variances)}
            figures |= zip(("q1", "median", "q3"), quantiles(values[:, 0], weights, _QUARTILES), strict=True)
        if at > 1:
            figures["smd"] = standardised_difference(own, found[1])
        for name, value in figures.items():
            table[:, at, FIGURES.index(name)] = value
    return table


def _mean(sets: Sequence[np.ndarray]) -> np.ndarray:
    """A figure that some sets lack, as where a small group is empty, is the mean of the others'."""
    figures = np.array(sets)
    counts = np.isfinite(figures).sum(axis=0)
    return np.asarray(np.nansum(figures, axis=0) / np.where(counts, counts, np.nan))
