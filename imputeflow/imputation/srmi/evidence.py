"""An observed value of a derived column tells of its missing inputs, as a total does of its parts.

Where one input is missing and one value of it fits, that value is taken. Otherwise the inputs' draws are weighted by
how nearly they give the observed value, and the last iteration's are then moved so that they do.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from imputeflow.imputation.conditional.support import Support
from imputeflow.imputation.srmi.rules import is_unlike
from imputeflow.imputation.srmi.variables import CodedTable, Values, Variable, View

_MOST_UNLIKE = 0.05
_HALVINGS = 60
_POINTS = 9
# A level other than the observed one is this many widths away.
_OTHER_LEVEL = 8.0


@dataclass(frozen=True, eq=False)
class Evidence:
    """The observed values of one derived column, as a weight on the draws of its `inputs`.

    `width` is the SD of a normal kernel about the observed value: wide enough for one input to move alone.
    """

    derived: Variable
    inputs: list[Variable]
    width: float

    def gap(self, view: View) -> np.ndarray:
        """The computed value less the observed one; NaN where either is unknown."""
        assert self.derived.derived is not None
        computed, observed = view.evaluate(self.derived.derived), self.derived.values[view.rows]
        if not self.derived.column.is_categorical:
            return computed - observed
        gap = self.derived.recode(computed) - observed
        is_no_level = np.isnan(gap) & ~np.isnan(observed) & ~pd.isna(computed)
        return np.where(is_no_level, 1.0, np.abs(np.sign(gap)))

    def __call__(self, view: View) -> np.ndarray:
        """The log weight of each row's proposed values."""
        return -np.nan_to_num((self.gap(view) / self.width) ** 2 / 2)

    def rows_lacking(self, variable: Variable) -> np.ndarray:
        return variable.missing[~np.isnan(self.derived.values[variable.missing])]

    def deduce(self, table: CodedTable) -> None:
        for variable in self.inputs:
            rows = self.rows_lacking(variable)
            found, is_sure = self._solved(variable, Values(table), rows)
            values = np.full(table.row_count, np.nan)
            values[rows[is_sure]] = found[is_sure]
            variable.deduce(values)

    def reconcile(self, values: Values) -> None:
        """Each missing input in turn takes up as much as it can of what the draws leave unexplained."""
        if self.derived.column.is_categorical:
            return
        for variable in self.inputs:
            if len(rows := self.rows_lacking(variable)):
                found, name = self._solved(variable, values, rows)[0], variable.name
                gain = np.abs(self.gap(values.at(rows))) - np.abs(self.gap(values.at(rows, {name: found})))
                fills, is_better = values.fills[name].copy(), gain > 1e-9 * self.width
                fills[variable.missing.searchsorted(rows[is_better])] = found[is_better]
                values.set(name, fills)

    def _solved(self, variable: Variable, values: Values, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The input's value that comes nearest in each row, and whether it alone fits."""

        def gap_at(candidates: np.ndarray | float) -> np.ndarray:
            return self.gap(values.at(rows, {variable.name: np.full(len(rows), candidates)}))

        seen = variable.values[variable.observed]
        if variable.column.is_categorical:
            levels = np.unique(seen)
            gaps = np.nan_to_num(np.abs([gap_at(level) for level in levels]), nan=np.inf)
            return levels[gaps.argmin(axis=0)], (gaps < 0.2 * self.width).sum(axis=0) == 1
        support, reach = Support(seen), np.ptp(seen)
        least = max(support.limits[0], seen.min() / 2 if seen.min() > 0 else -np.inf, seen.min() - reach)
        low, high = values.at(rows).bounds(variable)
        low, high = low.clip(min=least), high.clip(max=min(support.limits[1], seen.max() + reach))
        gaps = np.array([gap_at(low + share * (high - low)) for share in np.linspace(0, 1, _POINTS)])
        rises, falls = (np.diff(gaps, axis=0) > 0).all(axis=0), (np.diff(gaps, axis=0) < 0).all(axis=0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_above = (gap_at(middle) > 0) == rises
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        found = support.rounded(middle)
        return np.where(rises | falls, found, np.nan), (rises | falls) & (np.abs(gap_at(found)) < self.width)


def evidence_in(table: CodedTable) -> list[Evidence]:
    """Deduce the inputs that follow from observed values, and return the evidence on those that are still missing."""
    found = list(_candidates(table))
    # A value that one column gives may let an earlier column give another.
    for _ in range(2):
        for evidence in found:
            evidence.deduce(table)
    return [each for each in found if any(len(each.rows_lacking(variable)) for variable in each.inputs)]


def _candidates(table: CodedTable) -> Iterator[Evidence]:
    """Each derived column that is observed where an input is missing, unless its values contradict its expression."""
    view = Values(table).at()
    for derived in table.variables.values():
        if derived.derived is None or derived.condition:
            continue
        inputs = [
            table.variables.get(name) for name in sorted(table.sources(derived.derived.columns), key=str)
        ]
        drawn = [
            v for v in inputs if v and len(v.missing) and len(v.observed) and not (v.derived or v.condition)
        ]
        drawn = [
            v for v in drawn if v.column.type != "date" and not np.isnan(derived.values[v.missing]).all()
        ]
        if not drawn:
            continue
        computed = derived.recode(view.evaluate(derived.derived))
        both = np.count_nonzero(~np.isnan(computed + derived.values))
        if is_unlike(derived, computed).sum() <= _MOST_UNLIKE * both:
            yield Evidence(derived, drawn, _width(derived, drawn, table))


def _width(derived: Variable, inputs: list[Variable], table: CodedTable) -> float:
    """A third of the SD of the change in the derived value when one input is shuffled; the median over the inputs."""
    assert derived.derived is not None
    if derived.column.is_categorical:
        return 1 / _OTHER_LEVEL
    rng, variables = np.random.default_rng(0), [v for v in table.variables.values() if len(v.observed)]
    filled = Values(
        table, {v.name: rng.choice(v.values[v.observed], len(v.missing)) for v in variables if not v.derived}
    )
    usual = filled.at().number(derived.derived)
    others = ({v.name: rng.permutation(filled.completed(v.name))} for v in inputs)
    changes = [np.nanstd(filled.at(proposed=other).number(derived.derived) - usual) for other in others]
    return float(np.median(changes)) / 3 or 1.0
