"""A formula's design matrix: built once, then rewritten only where filled cells reach it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import reduce
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.data.conditions import nearest_level
from imputeflow.data.kinds import kind_of
from imputeflow.errors import AnalysisError, DataError, name_rows, name_some
from imputeflow.events import Event
from imputeflow.numerics.table import Table
from imputeflow.plan.data import label
from imputeflow.plan.formula import Factor, Term, term_name
from imputeflow.plan.values import ValueLabels, as_written, codes_of
from imputeflow.term_parts import Part

INTERCEPT = "Intercept"
_MOST_COLUMNS = 5000

# One design column is the product of its parts: a number's value, or one level's indicator.
_Parts = tuple[tuple[Factor, int | None], ...]


@dataclass(frozen=True, eq=False)
class Matrix:
    values: np.ndarray
    names: tuple[str, ...]
    groups: dict[str, tuple[str, ...]]

    def without(self, names: Sequence[str]) -> "Matrix":
        kept = [position for position, name in enumerate(self.names) if name not in names]
        return Matrix(self.values[:, kept], tuple(self.names[position] for position in kept), {})


class Design:
    """The rows that a model can use, each factor's values there, and a matrix for each list of terms.

    `values[factor]` holds numbers, or positions in `levels[factor]` for a categorical factor.
    The empty term is the intercept. A boolean or a condition holds 0 and 1, and is coded as a factor is, but
    its one column beside an intercept keeps its plain name.
    """

    def __init__(self, table: Table, sides: Mapping[str, Sequence[Term]], others: Sequence[Factor]) -> None:
        in_terms = dict.fromkeys(factor for terms in sides.values() for term in terms for factor in term)
        raw = {factor: _evaluate(factor, table) for factor in dict.fromkeys([*others, *in_terms])}
        self._selected, self._labels = table.selected, table.labels
        self._gaps = {factor: _gaps(factor, values, table) for factor, values in raw.items()}
        usable = table.selected & ~np.logical_or.reduce(list(self._gaps.values()))
        self.rows = np.flatnonzero(usable)
        self.events = _dropped_rows(table, list(raw), table.selected & ~usable)
        self.cache: dict[object, Any] = {}
        self.values: dict[Factor, np.ndarray] = {}
        self.levels: dict[Factor, list[str]] = {}
        self._indexes: dict[Factor, pd.Index] = {}
        for factor, values in raw.items():
            self._encode(factor, values[self.rows], table)
        self.events += _codes_as_numbers(table, [factor for factor in in_terms if factor not in self.levels])
        self._truths = {
            factor for factor in in_terms if factor not in self.levels and is_truth(factor, table)
        }
        self.parts: dict[str, list[_Parts]] = {}
        # For each column, the factors that it compares with their first level.
        self._references: dict[str, list[set[Factor]]] = {side: [] for side in sides}
        # The factors that some term codes against their first level.
        self.with_reference: list[Factor] = []
        self.matrices = {side: self._build(side, terms) for side, terms in sides.items()}

        self._touched = {
            factor: reduce(np.union1d, filled)
            for factor in raw
            if (filled := [table.filled[name] for name in factor.expression.columns if name in table.filled])
        }
        places = np.cumsum(usable) - 1
        self._kept = {factor: usable[rows] for factor, rows in self._touched.items()}
        self._places = {factor: places[rows[usable[rows]]] for factor, rows in self._touched.items()}
        self._rewrites = [
            (self.matrices[side].values[:, position], parts, reduce(np.union1d, reached))
            for side, columns in self.parts.items()
            for position, parts in enumerate(columns)
            if (reached := [self._places[factor] for factor, _ in parts if factor in self._places])
        ]

    def update(self, table: Table) -> bool:
        """Take in the next set's fills. False if its rows or levels differ, so that it needs a new design."""
        if table.selected is not self._selected and not np.array_equal(table.selected, self._selected):
            return False
        for factor, rows in self._touched.items():
            values = _evaluate(factor, table, rows)
            if not np.array_equal(_undefined(values), self._gaps[factor][rows]):
                return False
            values = values[self._kept[factor]]
            if factor in self.levels:
                values = self._indexes[factor].get_indexer(values)
            self.values[factor][self._places[factor]] = values
            if factor in self.levels and (
                (values < 0).any()
                or not np.bincount(self.values[factor], minlength=len(self.levels[factor])).all()
            ):
                return False
        for column, parts, places in self._rewrites:
            column[places] = _column(self.values, parts, places)
        return True

    def level(self, factor: Factor, position: int | None) -> str | None:
        return None if position is None else self.levels.get(factor, ("False", "True"))[position]

    def described_parts(self, side: str) -> list[tuple[Part, ...]]:
        """Of each column of that side's matrix."""
        references = self._references[side]
        return [
            tuple(self._described(factor, at, factor in own) for factor, at in parts)
            for parts, own in zip(self.parts[side], references, strict=True)
        ]

    def _described(self, factor: Factor, position: int | None, has_reference: bool) -> Part:
        reference = self.level(factor, 0) if has_reference and position is not None else None
        return Part(factor.name, factor.column, self.level(factor, position), reference)

    def _encode(self, factor: Factor, values: np.ndarray, table: Table) -> None:
        dtype = table.dataset.frame[factor.column].dtype if factor.column else None
        if values.dtype == float and not factor.categorical and not isinstance(dtype, pd.CategoricalDtype):
            self.values[factor] = values
            return
        if not factor.categorical and len(values) and isinstance(values[0], date | timedelta):
            raise DataError(
                f"'{factor.name}' holds dates. Use a column of numbers, such as days since entry, "
                f"or C({factor.name}) for a level per date."
            )
        levels = _ordered(pd.unique(values), table.level_order(factor.column) if factor.column else [])
        if factor.reference is not None and levels:
            labels = table.labels.get(factor.column or "", {})
            written, (reference, *others) = _written(levels), codes_of(factor.reference, labels)
            if others or reference not in written:
                nearest = nearest_level(reference, [*written, *labels.values()])
                raise DataError(f"The reference of {factor.name} is not among its levels.{nearest}")
            levels.insert(0, levels.pop(written.index(reference)))
        self._indexes[factor] = pd.Index(levels, dtype=values.dtype)
        self.values[factor] = self._indexes[factor].get_indexer(values)
        if factor.column is not None and values.dtype == float:
            held = table.dataset.frame[factor.column]
            if np.abs(values).max(initial=0) >= 2**53 and held.iloc[self.rows].nunique() > len(levels):
                raise DataError(
                    f"The values of '{factor.column}' have too many digits to be told apart as numbers. "
                    "Store the column as text."
                )
        if factor.labels:
            self.levels[factor] = [factor.labels[int(level)] for level in levels]
            return
        holds_truths = len(levels) <= 2 and is_truth(factor, table)
        self.levels[factor] = [label(bool(level) if holds_truths else level) for level in _written(levels)]

    def _build(self, side: str, terms: Sequence[Term]) -> Matrix:
        columns: list[_Parts] = []
        names: list[str] = []
        groups: dict[str, tuple[str, ...]] = {}
        spanned: set[frozenset[Factor]] = set()
        for term in terms:
            start = len(names)
            categorical = [factor for factor in term if factor in self.levels or factor in self._truths]
            for coding in _codings(term, categorical, spanned):
                choices = [self._choices(factor, full) for factor, full in coding.items()]
                if len(names) + np.prod([len(each) for each in choices], dtype=float) > _MOST_COLUMNS:
                    raise DataError(
                        f"'{term_name(term)}' has so many levels that the model passes {_MOST_COLUMNS} "
                        "coefficients. Merge levels, or leave out an identifier."
                    )
                for choice in product(*reversed(choices)):
                    columns.append(tuple(part for part, _ in reversed(choice)))
                    self._references[side].append({factor for factor, full in coding.items() if not full})
                    names.append(":".join(name for _, name in reversed(choice)) or INTERCEPT)
            groups[term_name(term) or INTERCEPT] = tuple(names[start:])
            if (whole := ":".join(factor.basis or factor.name for factor in term)) != term_name(term):
                groups[whole] = (*groups.get(whole, ()), *names[start:])
        if len(set(names)) < len(names):
            raise DataError(f"A column is named '{INTERCEPT}', or like another term. Rename it.")
        values = np.empty((len(self.rows), len(columns)), order="F")
        for position, parts in enumerate(columns):
            values[:, position] = _column(self.values, parts)
        self.parts[side] = columns
        return Matrix(values, tuple(names), groups)

    def _choices(self, factor: Factor, full: bool) -> list[tuple[tuple[Factor, int | None], str]]:
        if factor in self._truths and full:
            return [((factor, level), f"{factor.name}[{bool(level)}]") for level in (0, 1)]
        if factor not in self.levels:
            return [((factor, None), factor.name)]
        if len(self.levels[factor]) == 1 and not full:
            raise AnalysisError(
                f"'{factor.name}' has one level in the rows analysed. Take it out of the model."
            )
        if not full and factor not in self.with_reference:
            self.with_reference.append(factor)
        named = [
            ((factor, position), f"{factor.name}[{'' if full else 'T.'}{level}]")
            for position, level in enumerate(self.levels[factor])
        ]
        return list(named if full else named[1:])

    def coding(self, offsets: Sequence[Factor], strata: Sequence[Factor] = ()) -> "Coding":
        used = {factor for parts in self.parts["fixed"] for factor, _ in parts}
        return Coding(
            self.parts["fixed"],
            {each: self._indexes.get(each) for each in (*used, *offsets, *strata)},
            offsets,
            self._labels,
        )


@dataclass(frozen=True, eq=False)
class Coding:
    """A design without its rows. It gives the matrix and the offset of other rows, with the same levels."""

    parts: list[_Parts]
    levels: dict[Factor, pd.Index | None]
    offsets: Sequence[Factor]
    labels: ValueLabels

    def __call__(self, frame: pd.DataFrame) -> tuple[np.ndarray, Any]:
        return self.matrix(self.values(frame), len(frame))

    def values(self, frame: pd.DataFrame) -> dict[Factor, np.ndarray]:
        """As `Design.values` holds them."""
        values = {}
        for factor, levels in self.levels.items():
            held = factor.expression.evaluate(frame, self.labels)
            values[factor] = held if levels is None else levels.get_indexer(held)
            if len(wrong := np.flatnonzero(_undefined(held) if levels is None else values[factor] < 0)):
                raise DataError(
                    f"{factor.name} has no value that the fit knows in {name_rows(wrong)}. Correct that."
                )
        return values

    def matrix(self, values: Mapping[Factor, np.ndarray], rows: int) -> tuple[np.ndarray, Any]:
        columns = [np.broadcast_to(_column(values, parts), rows) for parts in self.parts]
        return np.column_stack(columns).astype(float), sum(values[factor] for factor in self.offsets)


def _column(
    values: Mapping[Factor, np.ndarray], parts: _Parts, places: np.ndarray | slice = slice(None)
) -> Any:
    factors = (values[factor][places] if at is None else values[factor][places] == at for factor, at in parts)
    return reduce(np.multiply, factors) if parts else 1.0


def design_for(table: Table, sides: Mapping[str, Sequence[Term]], others: Sequence[Factor]) -> Design:
    """The design of the pass that `table` belongs to, brought up to date."""
    design: Design | None = table.cache.get(Design)
    if design is None or not design.update(table):
        design = table.cache[Design] = Design(table, sides, others)
    return design


def _codings(
    term: Term, categorical: list[Factor], spanned: set[frozenset[Factor]]
) -> list[dict[Factor, bool]]:
    """The blocks of columns that a term adds: for each factor, whether all its levels get a column.

    A term spans one subspace for each subset of its categorical factors. Those that no earlier term
    spans are kept, and two that differ by one factor merge into a block with all of that factor's levels.
    """
    blocks: list[dict[Factor, bool]] = []
    for size in range(len(categorical) + 1):
        for subset in combinations(categorical, size):
            block = {factor: False for factor in term if factor in subset or factor not in categorical}
            if frozenset(block) not in spanned:
                spanned.add(frozenset(block))
                blocks.append(block)
    while merge := next(
        (
            (small, large)
            for large, small in product(blocks, blocks)
            if len(large) == len(small) + 1 and small.items() < large.items()
            if not any(full for factor, full in large.items() if factor not in small)
        ),
        None,
    ):
        small, large = merge
        blocks.remove(small)
        large.update({factor: True for factor in large if factor not in small})
    return blocks


def _ordered(present: np.ndarray, declared: list[Any]) -> list[Any]:
    seen = present.tolist()
    try:
        seen.sort()
    except TypeError:
        seen.sort(key=str)
    rank = {level: position for position, level in enumerate(declared)}
    return sorted(seen, key=lambda level: rank.get(level, len(rank)))


def _evaluate(factor: Factor, table: Table, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    if factor.column is not None:
        return table.values[factor.column][rows]
    return table.evaluate(factor.expression, rows)


def is_truth(factor: Factor, table: Table) -> bool:
    def is_boolean(values: pd.Series) -> bool:
        is_category = isinstance(values.dtype, pd.CategoricalDtype)
        return kind_of(pd.Series(values.dtype.categories) if is_category else values) == "boolean"

    names = [name for name in factor.expression.columns if table.values[name].dtype == float]
    return factor.expression.is_condition([name for name in names if is_boolean(table.dataset.frame[name])])


def _written(levels: list[Any]) -> list[Any]:
    return (
        as_written(np.array(levels)).tolist() if all(isinstance(each, float) for each in levels) else levels
    )


def _undefined(values: np.ndarray) -> np.ndarray:
    return ~np.isfinite(values) if values.dtype == float else np.asarray(pd.isna(values))


def _gaps(factor: Factor, values: np.ndarray, table: Table) -> np.ndarray:
    """Where a factor has no value because a cell is missing. Any other lack of a value is refused."""
    gaps = _undefined(values)
    if not gaps.any():
        return gaps
    names = factor.expression.columns
    missing = np.logical_or.reduce([pd.isna(table.values[name]) for name in names])
    wrong = np.flatnonzero(gaps & ~missing & table.selected)
    for name in names:
        if len(drawn := np.intersect1d(wrong, table.filled.get(name, []))):
            raise AnalysisError(
                f"{factor.name} has no finite value for the imputed values of '{name}' in {name_rows(drawn)}. Impute "
                f"'{name}' by pmm or on the log scale, or set data.columns.{name}.min to a value at which "
                f"{factor.name} is finite."
            )
    if len(wrong):
        raise DataError(
            f"{factor.name} has no finite value in {name_rows(wrong)}. Correct those rows, leave them out "
            "with `where`, or change the formula (a logarithm needs values above 0)."
        )
    return gaps


def _codes_as_numbers(table: Table, numeric: list[Factor]) -> tuple[Event, ...]:
    message = "It is nominal, but the formula gives its codes one slope. For a term per level, write C({})."
    return tuple(
        Event("nominal_as_number", name, message.format(name))
        for name in (factor.column for factor in numeric)
        if name in table.dataset.columns and table.dataset.columns[name].type == "nominal"
    )


def _dropped_rows(table: Table, factors: list[Factor], dropped: np.ndarray) -> tuple[Event, ...]:
    if not dropped.any():
        return ()
    names = dict.fromkeys(name for factor in factors for name in factor.expression.columns)
    causes = [name for name in names if pd.isna(table.values[name][dropped]).any()]
    message = (
        f"{dropped.sum()} of {table.selected.sum()} rows were left out of the fit, because missing values of "
        f"{name_some(causes)} were not imputed."
    )
    return (Event("rows_dropped", causes[0], message),)
