"""The predictors, encoded once as centred and scaled columns of one matrix."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations

import numpy as np
import pandas as pd

from imputeflow.errors import DataError, name_rows
from imputeflow.imputation.assumptions import spelled
from imputeflow.imputation.conditional.regression import Predictors
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.srmi.variables import CodedTable, Values, Variable, View
from imputeflow.plan.expression import Expression
from imputeflow.plan.formula import Factor, term_name
from imputeflow.plan.formula import Term as FormulaTerm
from imputeflow.section import Key


@dataclass(eq=False)
class Term:
    """One predictor: a column, an expression or an interaction. A categorical one spans several features.

    `sources` are the columns that it depends on. `raw` gives its features for a view, NaN where unknown.
    """

    name: str
    sources: frozenset[str]
    raw: Callable[[View], np.ndarray]
    centre: np.ndarray
    scale: np.ndarray
    is_indicator: bool
    place: slice
    expression: Expression | None = None
    # As `assumptions.spelled` writes it; None for a column itself, and for what no formula can spell.
    spelling: str | None = None
    stands_for: Sequence[str] = ()
    # Of a curve that `shapes.py` chose: its function's name and constants, and the columns of the matrix that it reads.
    curve: tuple[str, tuple[float, ...], tuple[int, ...]] | None = None

    def standardised(self, view: View) -> np.ndarray:
        return (self.raw(view) - self.centre) / self.scale

    def features(self, view: View) -> np.ndarray:
        """The standardised features, in which an unknown or skipped cell counts as the mean."""
        features = self.standardised(view)
        features[~np.isfinite(features)] = 0.0
        return features

    @cached_property
    def columns(self) -> tuple[int, ...]:
        return tuple(range(self.place.start, self.place.stop))

    @cached_property
    def width(self) -> int:
        return self.place.stop - self.place.start


class PredictorMatrix:
    """Collects the terms that any model uses. Column 0 of the matrix is the intercept."""

    def __init__(self, table: CodedTable, scales: dict[str, Scale]) -> None:
        self.table = table
        self.scales = scales
        self.terms: dict[object, Term] = {}
        self.width = 1
        self.matrix = np.empty((table.row_count, 0))
        self._start: list[np.ndarray] = []
        self.names = ["Intercept"]
        self._units = [1.0]
        self.own = {name: self._own_term(variable) for name, variable in table.variables.items()}

    def add(
        self,
        identity: object,
        name: str,
        columns: Iterable[str],
        raw: Callable[[View], np.ndarray],
        is_indicator: bool = False,
    ) -> Term:
        """The term with this identity, made on first use and standardised on the observed data."""
        if identity not in self.terms:
            with np.errstate(all="ignore"):
                values = raw(Values(self.table).at())
            centre, scale = _moments(values)
            place = slice(self.width, self.width + values.shape[1])
            self.terms[identity] = Term(
                name, self.table.sources(columns), raw, centre, scale, is_indicator, place
            )
            self.width = place.stop
            self._start.append(values)
            self.names += [name] * len(scale)
            self._units += list(scale) if is_indicator else [1.0] * len(scale)
        return self.terms[identity]

    def _own_term(self, variable: Variable) -> Term:
        name = variable.name
        if not variable.column.is_categorical:
            scale = self.scales.get(name, Scale())
            term = self.add(("column", name), str(name), [name], Number(name, scale))
            if scale.power is not None:
                term.spelling = f"I(`{name}` ** {scale.power})" if scale.power else f"I(log(`{name}`))"
            return term
        seen = np.unique(variable.values[variable.observed])
        if variable.derived:
            seen = np.arange(len(variable.column.levels), dtype=float)
        elif not np.isnan(variable.otherwise):
            seen = np.union1d(seen, [variable.otherwise])
        return self.add(("column", name), str(name), [name], Indicators(name, seen[1:]), True)

    def formula_terms(self, term: FormulaTerm, key: Key) -> list[Term]:
        """A formula's term after its lower-order relatives: a product of centred features needs them all."""
        parts = (part for order in range(1, len(term) + 1) for part in combinations(term, order))
        found = {spelled(part): self._product(part, key) for part in parts}
        for spelling, each in found.items():
            if each not in self.own.values():
                each.spelling = spelling
        return list(found.values())

    def _product(self, factors: Sequence[Factor], key: Key) -> Term:
        parts = [self._factor(factor, key) for factor in factors]
        if len(parts) == 1:
            return parts[0]
        columns = [name for part in parts for name in part.sources]
        identity = frozenset(part.place.start for part in parts), tuple(sorted(part.name for part in parts))
        raw = Crossed(parts)
        return self.add(identity, term_name(tuple(factors)), columns, raw, all(p.is_indicator for p in parts))

    def _factor(self, factor: Factor, key: Key) -> Term:
        expression = factor.expression
        for name in expression.columns:
            self.table.named(name, key)
        self.table.check_levels(expression)
        variable = self.table.variables.get(factor.column or "")
        if variable and (
            variable.column.is_categorical or not (factor.categorical or variable.name in self.scales)
        ):
            return self.own[variable.name]
        values = Values(self.table).at().evaluate(expression)
        if factor.categorical or values.dtype == object:
            raw = LevelIndicators(expression, pd.unique(values[~pd.isna(values)])[1:])
            return self.add(("levels", expression.text), factor.name, expression.columns, raw, True)
        return self.expression_term(expression, factor.name)

    def expression_term(self, expression: Expression, name: str) -> Term:
        view = Values(self.table).at()
        undefined = is_undefined(view, expression)
        if undefined.any():
            raise DataError(
                f"'{expression.text}' is not a finite number in {name_rows(np.flatnonzero(undefined))}. "
                "Correct the data, or change the expression."
            )
        term = self.add(("expression", expression.text), name, expression.columns, Evaluated(expression))
        term.expression = expression
        return term

    def finish(self) -> None:
        """Build the matrix that every chain starts from, with 0 in the cells that are not known yet.

        A later call adds the terms that are new since the last.
        """
        if not self._start and self.matrix.size:
            return
        built, new = self.matrix, list(self.terms.values())[len(self.terms) - len(self._start) :]
        self.matrix = np.empty((self.table.row_count, self.width))
        self.units = np.array(self._units)
        # Filled by stretches of rows, so that the strided writes stay in cache.
        for first in range(0, len(self.matrix), 2048):
            rows = slice(first, first + 2048)
            stretch = self.matrix[rows]
            stretch[:, 0] = 1.0
            stretch[:, : built.shape[1]] = built[rows]
            for term, values in zip(new, self._start, strict=True):
                stretch[:, term.place] = (values[rows] - term.centre) / term.scale
            stretch[~np.isfinite(stretch)] = 0.0
        self._start = []

    def select(self, terms: Iterable[Term]) -> tuple[np.ndarray, Predictors]:
        """The matrix columns of the intercept and these terms."""
        columns = [0, *chain.from_iterable(term.columns for term in terms)]
        places = np.array(columns)
        return places, Predictors([self.names[column] for column in columns], self.units[places])


def is_undefined(view: View, expression: Expression) -> np.ndarray:
    """Rows where every input is known, yet the result is not a finite number."""
    variables = view.source.table.variables
    undefined = ~np.isfinite(view.number(expression))
    for name in expression.columns:
        if name in variables:
            undefined &= ~np.isnan(view.coded(name))
    return undefined


def _moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre, scale = np.zeros(values.shape[1]), np.ones(values.shape[1])
    for j, column in enumerate(values.T):
        known = column[np.isfinite(column)]
        if len(known) and known.min() == known.max():
            centre[j] = known[0]
        elif len(known):
            centre[j] = known.mean()
            reach = np.abs(known - centre[j]).max()
            scale[j] = reach * ((known - centre[j]) / reach).std()
    return centre, scale


@dataclass(frozen=True, eq=False)
class Number:
    name: str
    scale: Scale

    def __call__(self, view: View) -> np.ndarray:
        return self.scale.forward(view.coded(self.name))[:, None]


@dataclass(frozen=True, eq=False)
class Indicators:
    name: str
    codes: np.ndarray

    def __call__(self, view: View) -> np.ndarray:
        values = view.coded(self.name)[:, None]
        return np.where(np.isnan(values), np.nan, values == self.codes)


@dataclass(frozen=True, eq=False)
class LevelIndicators:
    expression: Expression
    levels: np.ndarray

    def __call__(self, view: View) -> np.ndarray:
        values = view.evaluate(self.expression)[:, None]
        return np.where(pd.isna(values), np.nan, values == self.levels)


@dataclass(frozen=True, eq=False)
class Evaluated:
    expression: Expression

    def __call__(self, view: View) -> np.ndarray:
        return view.number(self.expression)[:, None]


@dataclass(frozen=True, eq=False)
class Crossed:
    parts: Sequence[Term]

    def __call__(self, view: View) -> np.ndarray:
        product = self.parts[0].standardised(view)
        for part in self.parts[1:]:
            product = (product[:, :, None] * part.standardised(view)[:, None, :]).reshape(len(product), -1)
        return product
