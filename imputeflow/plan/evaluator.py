"""The value of an expression's tree in each row of a table.

A missing value spreads through arithmetic and comparisons, and `and`, `or` and `not` follow SQL's three-valued
logic. As in SAS, `x == ''` holds where x is missing, and dates are counted in days.
"""

import ast
import operator
import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.plan.values import ValueLabels, as_array, as_written, codes_of

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
NUMERIC_FUNCTIONS: dict[str, np.ufunc] = {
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
_STEP_FUNCTIONS = ("ceil", "floor", "round")
_SECONDS_A_DAY = 86_400


class OrderOfWords(Exception):
    """By the alphabet 'high' is below 'low', and 'Week 10' below 'Week 2'."""


def is_call(node: ast.AST, *functions: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in functions


def constant_of(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int(value) | float(value))):
            return -value
    return None


@dataclass(frozen=True)
class Evaluator:
    table: Any
    labels: ValueLabels
    observed: Mapping[str, Any]
    # Below a comparison or a rounding, where float32's error in 6.1 would change the answer.
    is_exact: bool = False

    def number(self, node: ast.expr) -> np.ndarray:
        values = np.asarray(self.value(node))
        if values.dtype.kind != "f":
            raise TypeError
        return values

    def value(self, node: ast.expr) -> Any:
        divides = isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod)
        if not self.is_exact and (
            divides or isinstance(node, ast.Compare) or is_call(node, *_STEP_FUNCTIONS)
        ):
            return replace(self, is_exact=True).value(node)
        match node:
            case ast.Name(name):
                held = self.table[name]
                is_ready = isinstance(held, np.ndarray) and held.dtype == float
                values = held if is_ready else as_array(pd.Series(held))
                return as_written(values) if self.is_exact else values
            case ast.Constant(value=str(text)):
                return np.array(text, dtype=object)
            case ast.Constant(value=int(value) | float(value)):
                return as_written(np.array(value, dtype=float)) if self.is_exact else np.float64(value)
            case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
                return _sum(np.asarray(self.value(left)), np.asarray(self.value(right)), op)
            case ast.BinOp(left, op, right):
                return ARITHMETIC[type(op)](self.number(left), self.number(right))
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - _truth(self.number(operand))
            case ast.UnaryOp(op, operand):
                return -self.number(operand) if isinstance(op, ast.USub) else self.number(operand)
            case ast.BoolOp(op, operands):
                truths = (_truth(self.number(each)) for each in operands)
                return reduce(_both if isinstance(op, ast.And) else _either, truths)
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.List(items) | ast.Tuple(items)]):
                subject = self.value(left)
                sought = (each for item in items for each in self.meanings(item, left))
                found = reduce(_either, (_compare(operator.eq, subject, each) for each in sought))
                if any(constant_of(item) == "" for item in items):
                    found = np.where(pd.isna(subject), 1.0, found)
                return found if isinstance(op, ast.In) else 1 - found
            case ast.Compare(left, ops, others):
                return reduce(_both, map(self.compare, [left, *others], ops, others))
            case ast.Call(ast.Name("missing"), [argument]):
                before = replace(self, table=ChainMap(self.observed, self.table))  # type: ignore[arg-type]
                return np.asarray(pd.isna(before.value(argument)), dtype=float)
            case ast.Call(ast.Name("ifelse"), [condition, yes, no]):
                truth = _truth(self.number(condition))
                return np.where(np.isnan(truth), np.nan, np.where(truth, self.value(yes), self.value(no)))
            case ast.Call(ast.Name(name), arguments):
                return NUMERIC_FUNCTIONS[name](*map(self.number, arguments))
        raise AssertionError("parse_expression admits no other form")

    def meanings(self, node: ast.expr, beside: ast.expr) -> list[Any]:
        """A label stands for each code that has it, in the column that it is compared with."""
        if isinstance(node, ast.Constant) and isinstance(beside, ast.Name) and beside.id in self.labels:
            return [self.value(ast.Constant(code)) for code in codes_of(node.value, self.labels[beside.id])]
        return [self.value(node)]

    def compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> np.ndarray:
        pairs = product(self.meanings(left, right), self.meanings(right, left))
        outcomes = (_compare(COMPARISONS[type(op)], *pair) for pair in pairs)
        found = reduce(_either if isinstance(op, ast.Eq | ast.LtE | ast.GtE) else _both, outcomes)
        if isinstance(op, ast.Eq | ast.NotEq) and "" in (constant_of(left), constant_of(right)):
            return np.where(np.isnan(found), float(isinstance(op, ast.Eq)), found)
        return found


def _sum(left: np.ndarray, right: np.ndarray, op: ast.Add | ast.Sub) -> np.ndarray:
    """Of numbers; or a date plus or minus days, which is a date; or a date minus a date, which is days."""
    dates = (left.dtype == object) + (right.dtype == object) * (1 if isinstance(op, ast.Add) else -1)
    if dates not in (0, 1):
        raise TypeError
    total = ARITHMETIC[type(op)](_in_days(left), _in_days(right))
    if not dates:
        return np.asarray(total)
    moments = pd.to_datetime(np.rint(np.ravel(total) * _SECONDS_A_DAY), unit="s")
    return moments.to_numpy(dtype=object, na_value=None).reshape(np.shape(total))


def _in_days(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values
    cells = values.ravel()
    # pandas would take the code '2020', or the partial date '2020-03', for a day.
    if any(isinstance(cell, str) and not re.match(r"\d{4}-\d\d-\d\d", cell) for cell in set(cells)):
        raise TypeError
    since = pd.to_datetime(cells, format="ISO8601", utc=True) - pd.Timestamp(0, tz="UTC").as_unit("s")
    return (since.total_seconds().to_numpy() / _SECONDS_A_DAY).reshape(values.shape)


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
                    raise OrderOfWords from None
                raise
        outcome[known] = relation(left, right)
    return outcome


def _truth(values: np.ndarray) -> np.ndarray:
    return np.abs(np.sign(values))


def _both(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where((left == 0) | (right == 0), 0.0, left * right)


def _either(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.where((left == 1) | (right == 1), 1.0, left + right)
