"""The table as coded columns, and views of some of its rows on which expressions can be evaluated."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from imputeflow.data.conditions import check_levels, value_labels
from imputeflow.data.dataset import Column
from imputeflow.errors import DataError, PlanError, name_rows, require_columns
from imputeflow.events import Event
from imputeflow.imputation.coding import encode, holds_only_integers
from imputeflow.imputation.engine import Problem
from imputeflow.plan.expression import Expression, parse_expression
from imputeflow.section import Key

Rows = np.ndarray | slice
EVERY_ROW = slice(None)


class Lowest(NamedTuple):
    """A column's least value, the share of all rows that have it, and the next value if there is one."""

    value: float
    share: float
    following: float | None


@dataclass(eq=False)
class Variable:
    """A usable column: its coded values, and its declared rules as parsed expressions."""

    column: Column
    values: np.ndarray
    integer_range: tuple[float, float] | None
    derived: Expression | None
    condition: Expression | None
    low: Expression | float | None
    high: Expression | float | None
    learning_rows: np.ndarray | None = None
    missing: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.name = self.column.name
        self.missing = np.flatnonzero(np.isnan(self.values))

    def deduce(self, values: np.ndarray) -> None:
        """Missing cells whose values follow from observed ones count as observed from here on."""
        self.values = np.where(np.isnan(self.values), values, self.values)
        self.missing = np.flatnonzero(np.isnan(self.values))
        vars(self).pop("observed", None)
        vars(self).pop("lowest", None)

    @cached_property
    def lowest(self) -> Lowest:
        least = np.fmin.reduce(self.values)
        above = self.values[self.values > least]
        return Lowest(least, float(np.mean(self.values == least)), above.min() if len(above) else None)

    @cached_property
    def observed(self) -> np.ndarray:
        """The rows that its models learn from."""
        return np.flatnonzero(
            ~np.isnan(self.values) & (True if self.learning_rows is None else self.learning_rows)
        )

    @property
    def has_bounds(self) -> bool:
        return self.low is not None or self.high is not None

    @property
    def has_rules(self) -> bool:
        return self.has_bounds or self.derived is not None or self.condition is not None

    @property
    def whole_numbers(self) -> bool:
        return self.integer_range is not None or self.column.type == "count"

    @cached_property
    def otherwise(self) -> float:
        """The coded value of a skipped cell; NaN leaves it empty."""
        given, key = self.column.otherwise, ("data", "columns", self.name, "otherwise")
        if given is None:
            return np.nan
        if self.column.is_categorical and given not in self.column.levels:
            raise PlanError("This is not one of the column's levels. Add it to 'levels'.", key)
        if self.column.is_categorical:
            return float(self.column.levels.index(given))
        if isinstance(given, str) or self.column.type == "date":
            raise PlanError("A numeric column needs a number here, and a date column takes none.", key)
        return float(given)

    def decode(self, coded: np.ndarray) -> np.ndarray:
        """Values as an expression sees them."""
        if self.column.type == "date":
            return np.rint(coded * 86_400_000).astype("datetime64[ms]")
        if not self.column.is_categorical:
            return coded
        return self._levels[np.nan_to_num(coded, nan=-1).astype(np.intp)]

    def recode(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `decode`, for what a derived column's expression gives."""
        if self.column.is_categorical:
            matches = values[:, None] == self._levels[:-1]
            return np.where(matches.any(axis=1), matches.argmax(axis=1), np.nan)
        if values.dtype.kind != "f" or self.column.type == "date":
            raise PlanError("This must give a number.", ("data", "columns", self.name, "derived"))
        return np.rint(values) if self.integer_range else values

    @cached_property
    def _levels(self) -> np.ndarray:
        levels = self.column.levels
        if all(isinstance(level, int | float | np.number | np.bool_) for level in levels):
            return np.array([*levels, np.nan], dtype=float)
        return np.array([*levels, None], dtype=object)


class CodedTable:
    """The usable columns as `Variable`s. The others can still be read by an expression."""

    def __init__(self, problem: Problem, carried: Iterable[str] = ()) -> None:
        self.frame, self._dataset = problem.dataset.frame, problem.dataset
        self.labels = value_labels(problem.dataset)
        self.events: list[Event] = []
        self.row_count, self._learning_rows = len(self.frame), problem.learning_rows
        self.variables = {
            name: self._variable(problem.dataset.columns[name])
            for name in problem.usable_columns
            if name not in carried
        }
        for variable in self.variables.values():
            if variable.derived:
                self.sources([variable.name])

    def _variable(self, column: Column) -> Variable:
        def parsed(key: str) -> Any:
            given = getattr(column, key)
            return (
                self.parse(given, ("data", "columns", column.name, key)) if isinstance(given, str) else given
            )

        series = self.frame[column.name]
        values = encode(series, column)
        if np.isinf(values).any():
            rows = name_rows(np.flatnonzero(np.isinf(values)))
            raise DataError(
                f"Column '{column.name}' is infinite in {rows}. Correct those cells, or empty them."
            )
        if (column.min, column.max) != (None, None) and (column.is_categorical or column.type == "date"):
            raise PlanError("Only a numeric column takes min and max.", ("data", "columns", column.name))
        limits = None
        if holds_only_integers(series, column):
            info = np.iinfo(getattr(series.dtype, "numpy_dtype", series.dtype))
            limits = float(max(info.min, -(2**62))), float(min(info.max, 2**62))
        return Variable(
            column,
            values,
            limits,
            parsed("derived"),
            parsed("only_if"),
            parsed("min"),
            parsed("max"),
            self._learning_rows,
        )

    def parse(self, text: str, key: Key) -> Expression:
        expression = parse_expression(text, key)
        require_columns(expression.columns, self.frame.columns, key)
        self.check_levels(expression)
        return expression

    def check_levels(self, expression: Expression) -> None:
        """Check the levels that the engine's own keys name. Columns' rules and analyses are checked elsewhere."""
        if expression.key[:1] == ("imputation",):
            self.events += check_levels(expression, self._dataset)

    @cached_property
    def with_rules(self) -> list[Variable]:
        return [variable for variable in self.variables.values() if variable.has_rules]

    def sources(self, names: Iterable[str], path: tuple[str, ...] = ()) -> frozenset[str]:
        """These columns, and all that they are derived from."""
        found: set[str] = set()
        for name in names:
            if name in path:
                circle = " -> ".join((*path[path.index(name) :], name))
                raise PlanError(
                    f"Derived columns depend on each other in a cycle ({circle}). Impute one of them.",
                    ("data", "columns"),
                )
            variable = self.variables.get(name)
            rules = (variable.derived, variable.condition) if variable and variable.derived else ()
            inputs = [column for rule in rules if rule for column in rule.columns]
            found |= {name} | self.sources(inputs, (*path, name))
        return frozenset(found)

    def is_incomplete(self, names: Iterable[str]) -> bool:
        """Whether any of these columns has a value to impute."""
        return any(len(self.variables[name].missing) for name in names if name in self.variables)

    def named(self, name: str, key: Key) -> list[str]:
        """The variables that a plan key means: one column, or a trial's outcome at every visit."""
        visits = [each for each in self.variables if str(each).startswith(f"{name}@")]
        if name in self.variables or not visits:
            require_columns([name], self.frame.columns, key)
            if name not in self.variables:
                raise PlanError(
                    f"Column '{name}' takes no part in the imputation: it is excluded, a group, a cluster, "
                    "an identifier or free text. Remove it here, or change that.",
                    key,
                )
            return [name]
        return visits


class Values:
    """The table with the values that one chain has imputed so far. Without any, it is the observed data."""

    def __init__(self, table: CodedTable, fills: Mapping[str, np.ndarray] | None = None) -> None:
        self.table = table
        self.fills = dict(fills or {})
        self._completed: dict[str, np.ndarray] = {}

    def set(self, name: str, fills: np.ndarray) -> None:
        self.fills[name] = fills
        self._completed.pop(name, None)

    def completed(self, name: str) -> np.ndarray:
        variable = self.table.variables[name]
        if name not in self.fills:
            return variable.values
        if name not in self._completed:
            self._completed[name] = variable.values.copy()
            self._completed[name][variable.missing] = self.fills[name]
        return self._completed[name]

    def at(self, rows: Rows = EVERY_ROW, proposed: Mapping[str, np.ndarray] | None = None) -> "View":
        return View(self, rows, dict(proposed or {}))


@dataclass(eq=False)
class View:
    """Some rows, which may repeat, perhaps with proposed values for a column. Derived cells follow suit."""

    source: Values
    rows: Rows
    known: dict[str, np.ndarray]

    def coded(self, name: str) -> np.ndarray:
        if name not in self.known:
            variable = self.source.table.variables[name]
            values = self.source.completed(name)[self.rows]
            if variable.derived and len(variable.missing):
                computed = variable.recode(self.evaluate(variable.derived))
                if variable.condition:
                    computed = np.where(self.evaluate(variable.condition) == 0, variable.otherwise, computed)
                values = np.where(self.was_observed(name), values, computed)
            self.known[name] = values
        return self.known[name]

    def was_observed(self, name: str) -> np.ndarray:
        return ~np.isnan(self.source.table.variables[name].values[self.rows])

    def evaluate(self, expression: Expression | float) -> np.ndarray:
        table = self.source.table
        count = table.row_count if isinstance(self.rows, slice) else len(self.rows)
        if not isinstance(expression, Expression):
            return np.full(count, float(expression))
        inputs = {
            name: table.variables[name].decode(self.coded(name))
            if name in table.variables
            else table.frame[name].iloc[self.rows]
            for name in expression.columns
        }
        return np.broadcast_to(expression.evaluate(inputs, table.labels), count)

    def number(self, expression: Expression | float) -> np.ndarray:
        values = self.evaluate(expression)
        if isinstance(expression, Expression) and values.dtype.kind != "f":
            raise PlanError(
                f"'{expression.text}' must give a number or a condition, such as status == 'dead'.",
                expression.key,
            )
        return values

    def bounds(self, variable: Variable) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bound in each row. One that cannot be computed yet is infinite."""
        low = self.number(-np.inf if variable.low is None else variable.low)
        high = self.number(np.inf if variable.high is None else variable.high)
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)
