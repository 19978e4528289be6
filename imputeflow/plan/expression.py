"""Expressions in a plan: columns, arithmetic, comparisons and a fixed list of functions.

The text is parsed into a tree that is walked here; nothing in it is run as Python. A name with
spaces, or punctuation other than dots, goes in backticks. A missing value spreads through arithmetic and comparisons,
and `and`, `or` and `not` follow SQL's three-valued logic.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.errors import PlanError, require_columns, suggest
from imputeflow.plan import limits
from imputeflow.plan.section import Key

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_NUMERIC_FUNCTIONS: dict[str, np.ufunc] = {
    "abs": np.abs,
    "cbrt": np.cbrt,
    "ceil": np.ceil,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "max": np.maximum,
    "min": np.minimum,
    "round": np.rint,
    "sqrt": np.sqrt,
}
_ARGUMENT_COUNTS = {name: ufunc.nin for name, ufunc in _NUMERIC_FUNCTIONS.items()} | {
    "missing": 1,
    "ifelse": 3,
}
# Quoted text, a name in backticks, a bare name that is not called, or a line end.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*\()|([\r\n#])""")
KEYWORDS = {word: word for word in ("and", "or", "not", "in")} | {
    spelling: word for word in ("True", "False") for spelling in (word, word.lower(), word.upper())
}
_NUMBER_KINDS = ("integer", "floating", "decimal", "boolean")
_MOST_QUOTED = 200


class _OrderOfWords(Exception):
    """By the alphabet 'high' is below 'low', and 'Week 10' below 'Week 2'."""


@dataclass(frozen=True)
class Expression:
    text: str
    columns: tuple[str, ...]
    tree: ast.expr = field(repr=False, compare=False)
    key: tuple[str | int, ...] = ()

    @property
    def is_condition(self) -> bool:
        match self.tree:
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Call(ast.Name("missing")):
                return True
        return False

    def evaluate(self, table: Mapping[str, Any] | pd.DataFrame) -> np.ndarray:
        """Floats (1 and 0 for a condition, NaN for unknown), or objects for a bare text column."""
        require_columns(self.columns, table.keys(), self.key)
        try:
            with np.errstate(all="ignore"):
                return np.asarray(_evaluate(self.tree, table))
        except _OrderOfWords:
            raise PlanError(
                f"{_quote(self.text)} compares text by order, which would be the alphabet's. List the "
                "levels, as in grade in ['medium', 'high'], or write a date as '2024-01-31'.",
                self.key,
            ) from None
        except (TypeError, ValueError, OverflowError):
            raise PlanError(
                f"{_quote(self.text)} mixes text, dates or numbers. Put text and dates ('2024-01-31') in "
                "quotes, and calculate only with numbers.",
                self.key,
            ) from None


def parse_expression(text: str, key: Key = ()) -> Expression:
    names: dict[str, str] = {}

    def hide_name(match: re.Match[str]) -> str:
        """Python's parser sees no column's name, so none is taken for a keyword or an attribute."""
        backticked, bare, other = match.groups()
        if other:
            return "?" if other == "#" else " "
        if bare in KEYWORDS or not (backticked or bare):
            return KEYWORDS.get(bare, match[0])
        names[placeholder := f"__column_{len(names)}__"] = backticked or bare
        return f" {placeholder} "

    columns: list[str] = []
    try:
        tree = ast.parse(_TOKEN.sub(hide_name, text).strip(), mode="eval").body
        _check(tree, names, columns, limits.NESTING.value)
    except (RecursionError, MemoryError):
        raise PlanError(limits.NESTING.refusal("The expression"), key) from None
    except (SyntaxError, ValueError):
        raise PlanError(
            f"{_quote(text)} cannot be read. Compare with ==, and put a name with spaces in `backticks`.", key
        ) from None
    except PlanError as error:
        raise PlanError(f"In {_quote(text)}: {error.message}", key) from None
    return Expression(text, tuple(dict.fromkeys(columns)), tree, tuple(key))


def _quote(text: str) -> str:
    return f"'{text}'" if len(text) <= _MOST_QUOTED else f"'{text[:_MOST_QUOTED]}...'"


def _check(node: ast.expr, names: Mapping[str, str], columns: list[str], room: int) -> None:
    """Refuse all but the allowed forms, restore the names, and collect the columns."""
    if room < 0:
        raise RecursionError
    children: list[ast.expr] = []
    match node:
        case ast.Name():
            node.id = names.get(node.id, node.id)
            columns.append(node.id)
        case ast.Constant(value=bool() | int() | float() | str()):
            pass
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
            children = [left, right]
        case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not(), operand):
            children = [operand]
        case ast.BoolOp(_, values):
            children = values
        case ast.Compare(left, [ast.In() | ast.NotIn()], [ast.List(items) | ast.Tuple(items)]) if items:
            children = [left, *items]
        case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
            children = [left, *others]
        case ast.Call(ast.Name(name), children, []):
            if name not in _ARGUMENT_COUNTS:
                raise PlanError(f"the function '{name}' is not allowed. {suggest(name, _ARGUMENT_COUNTS)}")
            if len(children) != _ARGUMENT_COUNTS[name]:
                raise PlanError(f"{name}() takes {_ARGUMENT_COUNTS[name]} argument(s).")
        case _:
            raise PlanError(
                "only columns, numbers, quoted text, + - * / ** %, comparisons, in, and, or, not and the "
                "listed functions are allowed. Put a name with spaces in `backticks`."
            )
    for child in children:
        _check(child, names, columns, room - 1)


def _evaluate(node: ast.expr, table: Any) -> Any:
    def number(child: ast.expr) -> np.ndarray:
        values = np.asarray(_evaluate(child, table))
        if values.dtype.kind != "f":
            raise TypeError
        return values

    match node:
        case ast.Name(name):
            held = table[name]
            return held if isinstance(held, np.ndarray) and held.dtype == float else as_array(pd.Series(held))
        case ast.Constant(value=str(text)):
            return np.array(text, dtype=object)
        case ast.Constant(value=int(value) | float(value)):
            return np.float64(value)
        case ast.BinOp(left, op, right):
            return _ARITHMETIC[type(op)](number(left), number(right))
        case ast.UnaryOp(ast.Not(), operand):
            return 1 - _truth(number(operand))
        case ast.UnaryOp(op, operand):
            return -number(operand) if isinstance(op, ast.USub) else number(operand)
        case ast.BoolOp(op, values):
            return reduce(_both if isinstance(op, ast.And) else _either, (_truth(number(v)) for v in values))
        case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.List(items) | ast.Tuple(items)]):
            subject = _evaluate(left, table)
            found = reduce(_either, (_compare(operator.eq, subject, _evaluate(i, table)) for i in items))
            return found if isinstance(op, ast.In) else 1 - found
        case ast.Compare(left, ops, others):
            sides = [_evaluate(side, table) for side in (left, *others)]
            return reduce(
                _both, (_compare(_COMPARISONS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops))
            )
        case ast.Call(ast.Name("missing"), [argument]):
            return np.asarray(pd.isna(_evaluate(argument, table)), dtype=float)
        case ast.Call(ast.Name("ifelse"), [condition, yes, no]):
            truth = _truth(number(condition))
            return np.where(
                np.isnan(truth), np.nan, np.where(truth, _evaluate(yes, table), _evaluate(no, table))
            )
        case ast.Call(ast.Name(name), arguments):
            return _NUMERIC_FUNCTIONS[name](*map(number, arguments))
    raise AssertionError("parse_expression admits no other form")


def as_array(values: pd.Series) -> np.ndarray:
    """A new array: floats with NaN for numbers and booleans, otherwise objects with None."""
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values.to_numpy(dtype=float, na_value=np.nan, copy=True)
    objects = values.astype(object).to_numpy(dtype=object, na_value=None, copy=True)
    # A database's decimals are numbers too, alone or beside the floats that filled their gaps.
    is_numeric = (kind := pd.api.types.infer_dtype(objects)) in _NUMBER_KINDS or (
        kind.startswith("mixed") and all(cell is None or pd.api.types.is_number(cell) for cell in objects)
    )
    return objects.astype(float) if is_numeric else objects


def _compare(relation: Callable[..., Any], left: Any, right: Any) -> np.ndarray:
    left, right = np.broadcast_arrays(left, right)
    known = ~np.asarray(pd.isna(left) | pd.isna(right))
    outcome = np.full(left.shape, np.nan)
    if known.any():
        left, right = left[known], right[known]
        if left.dtype.kind != right.dtype.kind:
            raise TypeError
        is_text = isinstance(left[0], str) and isinstance(right[0], str)
        if left.dtype != float and not (is_text and relation in (operator.eq, operator.ne)):
            try:
                left, right = pd.to_datetime(left, format="ISO8601"), pd.to_datetime(right, format="ISO8601")
            except ValueError:
                if is_text:
                    raise _OrderOfWords from None
                raise
        outcome[known] = relation(left, right)
    return outcome


def _truth(values: np.ndarray) -> np.ndarray:
    return np.abs(np.sign(values))


def _both(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _either(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where((left == 1) | (right == 1), 1.0, left + right)
