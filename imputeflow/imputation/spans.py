"""Whether a model's terms span another term, judged on the data, so that any spelling of it is recognised."""

from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from imputeflow.imputation.demands import columns_of
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import Factor, Term
from imputeflow.plan.values import ValueLabels

_ROUNDING = 1e-6
_MOST_ROWS = 20_000
_MOST_FEATURES = 300


class Spans:
    """Tests terms within each group of `by`, on the rows that have every value.

    The `categorical` columns count by level.
    """

    def __init__(
        self, frame: pd.DataFrame, categorical: Collection[str], by: Sequence[str], labels: ValueLabels
    ) -> None:
        self.frame = frame.iloc[:: -(-len(frame) // _MOST_ROWS)]
        self._categorical, self._labels = categorical, labels
        codes = np.zeros(len(self.frame), dtype=np.intp)
        for name in by:
            if name in frame.columns:
                codes = pd.factorize(codes * len(codes) + pd.factorize(self.frame[name])[0])[0]
        self._groups = codes

    def evaluate(self, expression: Expression) -> np.ndarray:
        return np.broadcast_to(expression.evaluate(self.frame, self._labels), len(self.frame))

    def is_constant(self, values: np.ndarray | pd.Series) -> bool:
        return bool(pd.Series(np.asarray(values)).groupby(self._groups).nunique(dropna=False).max() <= 1)

    def holds(self, model: Sequence[Term], term: Term) -> bool:
        if all(self.is_constant(self.frame[name]) for name in columns_of(term)):
            return True
        wanted = self._features(term, ())
        parts = [part for each in model if (part := self._features(each, self._categorical)) is not None]
        basis = np.column_stack([np.ones(len(self.frame)), *parts])
        if wanted is None or basis.shape[1] > _MOST_FEATURES:
            return False
        known, was_tested = np.isfinite(basis).all(axis=1) & np.isfinite(wanted).all(axis=1), False
        for group in np.unique(self._groups[known]):
            rows = known & (self._groups == group)
            x, y = basis[rows], wanted[rows]
            x[:, 1:] -= x[:, 1:].mean(axis=0)
            x /= np.abs(x).max(axis=0).clip(min=1e-300)
            coefficients, _, rank, _ = np.linalg.lstsq(x, y)
            was_tested |= len(x) > rank
            if (np.abs(y - x @ coefficients) > _ROUNDING * np.ptp(y, axis=0) + 1e-12 * np.abs(y)).any():
                return False
        return was_tested

    def _features(self, term: Term, categorical: Collection[str]) -> np.ndarray | None:
        """The term's columns of a design matrix, or None where there are too many to compare."""
        parts = [self._factor(factor, categorical) for factor in term]
        found = [part for part in parts if part is not None]
        if len(found) < len(parts) or np.prod([part.shape[1] for part in found]) > _MOST_FEATURES:
            return None
        return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), found)

    def _factor(self, factor: Factor, categorical: Collection[str]) -> np.ndarray | None:
        values = self.evaluate(factor.expression)
        if (
            values.dtype.kind == "f"
            and not is_by_level(factor, self.frame)
            and factor.column not in categorical
        ):
            return values[:, None]
        codes, levels = pd.factorize(values)
        if len(levels) > _MOST_FEATURES:
            return None
        return np.where(codes[:, None] < 0, np.nan, codes[:, None] == np.arange(len(levels)))


def is_by_level(factor: Factor, frame: pd.DataFrame) -> bool:
    """Whether a formula gives a column of numbers a term for each level."""
    return factor.categorical or (factor.column is not None and frame[factor.column].dtype == "category")
