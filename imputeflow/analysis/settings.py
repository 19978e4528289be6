"""What else changes in a row when a margin sets some of its columns: derived columns, and skipped ones."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError
from imputeflow.imputation.computed import functions_among
from imputeflow.plan.expression import Expression, parse_expression
from imputeflow.section import Key


def columns_behind(dataset: Dataset, names: Iterable[str]) -> set[str]:
    """These columns, and all that they are derived from."""
    found, waiting = set[str](), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            if (column := dataset.columns.get(name)) and column.derived:
                waiting += parse_expression(column.derived).columns
    return found


class Consequences:
    """Of setting the `chosen` columns, for a model that reads the `predictors`. `columns` are all that it needs."""

    def __init__(
        self, dataset: Dataset, predictors: Sequence[str], chosen: Collection[str], key: Key
    ) -> None:
        self._dataset, self._chosen, self._key = dataset, chosen, key
        known = [name for name in dict.fromkeys([*predictors, *chosen]) if name in dataset.columns]
        texts = functions_among(dataset, known, chosen, chosen)
        texts |= {name: each.derived for name, each in dataset.columns.items() if each.derived}
        self._derived = {name: parse_expression(text) for name, text in texts.items()}
        self._asked = {
            n: parse_expression(each.only_if) for n, each in dataset.columns.items() if each.only_if
        }
        self.reached = self._with_inputs(predictors)
        needed = {name: self._inputs(name) for name in self.reached}
        self._following = [
            name
            for name in TopologicalSorter(needed).static_order()
            if not self._with_inputs(needed[name]).isdisjoint(chosen)
        ]
        self.columns = list(
            dict.fromkeys([*predictors, *(n for each in self._following for n in needed[each])])
        )
        for name in (each for each in chosen if each in self._derived):
            if inputs := self._with_inputs(self._derived[name].columns) & {*predictors, *chosen}:
                raise PlanError(
                    f"'{name}' is derived from '{min(inputs)}', which the model reads too. Set that one.", key
                )

    def _inputs(self, name: str) -> list[str]:
        rules: list[Expression] = [each[name] for each in (self._derived, self._asked) if name in each]
        return [column for rule in rules for column in rule.columns]

    def _with_inputs(self, names: Iterable[str]) -> set[str]:
        found, waiting = set[str](), list(names)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += self._inputs(name)
        return found

    def moves(self, column: str, name: str) -> bool:
        return column in self._with_inputs([name])

    def applied(self, rows: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
        labels, changed = value_labels(self._dataset), rows.assign(**values)
        for name in self._following:
            if name in self._derived and name not in values:
                changed[name] = self._derived[name].evaluate(changed, labels)
            if condition := self._asked.get(name):
                was_asked, is_asked = (condition.evaluate(each, labels) == 1 for each in (rows, changed))
                if name not in values and name not in self._derived and (is_asked & ~was_asked).any():
                    raise PlanError(
                        f"'{name}' is known only where {condition.text}, which this margin makes true in other rows. "
                        f"Give it a value under `at`, as in at: {{{name}: 1}}.",
                        self._key,
                    )
                otherwise = self._dataset.columns[name].otherwise
                changed[name] = changed[name].where(is_asked, np.nan if otherwise is None else otherwise)
        return changed
