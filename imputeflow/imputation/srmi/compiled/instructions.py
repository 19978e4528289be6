"""How a column's terms follow from its values, as instructions for the stack machine in `features.py`."""

import ast
import math
from collections.abc import Iterator, Sequence

import numpy as np

from imputeflow.imputation.srmi import design
from imputeflow.imputation.srmi.compiled.layout import Op
from imputeflow.imputation.srmi.design import Term
from imputeflow.imputation.srmi.variables import CodedTable, Values, Variable
from imputeflow.plan.evaluator import constant_of
from imputeflow.plan.expression import Expression

# An operation, a line or a position, and two constants.
Instruction = tuple[Op, int, float, float]
Code = Iterator[Instruction]

_ARITHMETIC = {
    ast.Add: Op.ADD,
    ast.Sub: Op.SUBTRACT,
    ast.Mult: Op.MULTIPLY,
    ast.Div: Op.DIVIDE,
    ast.Pow: Op.POWER,
}
_CALLS = {"log": Op.LOG, "exp": Op.EXP, "floor": Op.FLOOR, "max": Op.MAX, "min": Op.MIN, "ifelse": Op.CHOOSE}
_LOG_BASES = {"log2": 2, "log10": 10}


class NotCompilable(Exception):
    """The step is left to NumPy."""


def _do(op: Op, line: int = 0, a: float = 0.0, b: float = 0.0) -> Instruction:
    return op, line, a, b


def _with(op: Op, constant: float) -> Code:
    yield _do(Op.CONSTANT, a=constant)
    yield _do(op)


class Assembler:
    """It collects what the instructions read: `completed` columns, `fixed` lines of rows, and `tables` of levels."""

    def __init__(self, table: CodedTable) -> None:
        self._table = table
        self.completed: dict[str, int] = {}
        self.fixed: list[np.ndarray] = []
        self.tables: list[float] = []

    def line_of(self, name: str) -> int:
        return self.completed.setdefault(name, len(self.completed))

    def assemble(self, variable: Variable, terms: Sequence[Term]) -> list[Instruction]:
        """Each of the terms' columns is stored in turn. A term comes after those that it is made of."""
        self._variable, self._stored = variable, dict[int, int]()
        code: list[Instruction] = []
        for term in terms:
            for at, column in enumerate(term.columns):
                code += [
                    *self._feature(term, at),
                    _do(Op.STORE, len(self._stored), term.centre[at], term.scale[at]),
                ]
                self._stored[column] = len(self._stored)
        return code

    def _feature(self, term: Term, at: int) -> Code:
        if term.curve:
            yield from self._curve(*term.curve)
            return
        match term.raw:
            case design.Number(name, scale) if scale.power is None:
                yield from self._coded(name)
            case design.Indicators(name, codes):
                yield from self._coded(name)
                yield from _with(Op.EQUAL, codes[at])
            case design.Crossed(parts):
                places = np.unravel_index(at, [part.width for part in parts])
                yield from (
                    self._column(part.columns[place]) for part, place in zip(parts, places, strict=True)
                )
                yield from [_do(Op.MULTIPLY)] * (len(parts) - 1)
            case design.Evaluated(expression):
                yield from self._node(expression.tree, expression)
            case design.LevelIndicators(expression, levels) if variable := self._only_category(term.sources):
                yield from self._looked_up(variable, self._by_level(variable, expression) == levels[at])
            case design.LevelIndicators(expression, levels) if levels.dtype.kind == "f":
                yield from self._node(expression.tree, expression)
                yield from _with(Op.EQUAL, levels[at])
            case _:
                raise NotCompilable

    def _column(self, column: int) -> Instruction:
        return _do(Op.FEATURE, self._stored[column]) if column in self._stored else _do(Op.MATRIX, column)

    def _curve(self, name: str, constants: Sequence[float], columns: Sequence[int]) -> Code:
        for column in columns:
            yield self._column(column)
            if name == "product":
                yield _do(Op.BENT, 1, constants[0])
        if name == "product":
            yield _do(Op.MULTIPLY)
        elif name == "above":
            yield from (*_with(Op.LESS, constants[0]), *_with(Op.EQUAL, 0))
        elif name == "bent":
            yield _do(Op.BENT, int(constants[0]), constants[1])
        else:
            yield from (*_with(Op.MAX, constants[1]), *_with(Op.SUBTRACT, constants[0]), _do(Op.LOG))

    def _fixed(self, values: np.ndarray) -> Instruction:
        self.fixed.append(values)
        return _do(Op.FIXED, len(self.fixed) - 1)

    def _coded(self, name: str) -> Code:
        variable = self._table.variables[name]
        if variable is self._variable:
            yield _do(Op.CANDIDATE)
        elif not len(variable.missing):
            yield self._fixed(variable.values)
        elif variable.derived is None:
            yield _do(Op.COMPLETED, self.line_of(name))
        elif variable.column.is_categorical or variable.integer_range:
            raise NotCompilable
        else:
            yield self._fixed(variable.values)
            yield from self._node(variable.derived.tree, variable.derived)
            yield _do(Op.OR_ELSE)

    def _only_category(self, names: frozenset[str]) -> Variable | None:
        variable = self._table.variables.get(next(iter(names))) if len(names) == 1 else None
        return variable if variable and variable.column.is_categorical else None

    def _by_level(self, variable: Variable, expression: Expression) -> np.ndarray:
        codes = np.arange(len(variable.column.levels))
        return Values(self._table).at(0 * codes, {variable.name: 1.0 * codes}).evaluate(expression)

    def _looked_up(self, variable: Variable, values: np.ndarray) -> Code:
        if values.dtype.kind not in "fb" or not np.isfinite(values).all():
            raise NotCompilable
        yield from self._coded(variable.name)
        yield _do(Op.LOOK_UP, len(self.tables))
        self.tables += list(values)

    def _node(self, node: ast.expr, whole: Expression) -> Code:
        """A part that reads only complete columns, or only one category, is worked out beforehand."""
        read = (each.id for each in ast.walk(node) if isinstance(each, ast.Name) and each.id in whole.columns)
        part = Expression(whole.text, tuple(dict.fromkeys(read)), node, whole.key)
        if part.tested_for_missing or not set(part.columns) <= set(self._table.variables):
            raise NotCompilable
        if not self._table.is_incomplete(part.columns):
            values = Values(self._table).at().evaluate(part)
            if values.dtype != float:
                raise NotCompilable
            yield self._fixed(values) if part.columns else _do(Op.CONSTANT, a=values[0])
        elif variable := self._only_category(frozenset(part.columns)):
            yield from self._looked_up(variable, self._by_level(variable, part))
        else:
            yield from self._operation(node, whole)

    def _operation(self, node: ast.expr, whole: Expression) -> Code:
        def operands(*nodes: ast.expr) -> Code:
            return (each for operand in nodes for each in self._node(operand, whole))

        def truth(operand: ast.expr) -> Code:
            yield from (*operands(operand), *_with(Op.EQUAL, 0), *_with(Op.EQUAL, 0))

        match node:
            case ast.Name(name) if self._table.variables[name].column.type != "date":
                yield from self._coded(name)
            case ast.BinOp(base, ast.Pow(), power) if (degree := constant_of(power)) in (2, 3):
                yield from (*operands(base), _do(Op.BENT, int(degree), math.inf))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                yield from (*operands(left, right), _do(_ARITHMETIC[type(op)]))
            case ast.UnaryOp(ast.USub(), operand):
                yield from (*operands(operand), *_with(Op.MULTIPLY, -1))
            case ast.UnaryOp(ast.Not(), operand):
                yield from (*operands(operand), *_with(Op.EQUAL, 0))
            case ast.BoolOp(op, parts):
                yield from (each for part in parts for each in truth(part))
                yield from [_do(Op.MIN if isinstance(op, ast.And) else Op.MAX)] * (len(parts) - 1)
            case ast.Compare(
                left, [ast.Eq() | ast.NotEq() | ast.Lt() | ast.GtE() | ast.Gt() | ast.LtE() as op], [right]
            ):
                yield from (
                    operands(right, left) if isinstance(op, ast.Gt | ast.LtE) else operands(left, right)
                )
                yield _do(Op.EQUAL if isinstance(op, ast.Eq | ast.NotEq) else Op.LESS)
                if isinstance(op, ast.NotEq | ast.GtE | ast.LtE):
                    yield from _with(Op.EQUAL, 0)
            case ast.Call(ast.Name(name), arguments) if name in _CALLS:
                yield from (*operands(*arguments), _do(_CALLS[name]))
            case ast.Call(ast.Name(name), [argument]) if name in _LOG_BASES:
                yield from (*operands(argument), _do(Op.LOG), *_with(Op.DIVIDE, math.log(_LOG_BASES[name])))
            case ast.Call(ast.Name("log1p"), [argument]):
                yield from (*operands(argument), *_with(Op.ADD, 1), _do(Op.LOG))
            case ast.Call(ast.Name("sqrt"), [argument]):
                yield from (*operands(argument), *_with(Op.POWER, 0.5))
            case ast.Call(ast.Name("abs"), [argument]):
                yield from (*operands(argument, argument), *_with(Op.MULTIPLY, -1), _do(Op.MAX))
            case _:
                raise NotCompilable


def depth_of(code: Sequence[Instruction]) -> int:
    """How many vectors the stack must hold."""
    changes = [1 if op < Op.LOG else 0 if op < Op.ADD else -2 if op == Op.CHOOSE else -1 for op, *_ in code]
    return int(np.cumsum([0, *changes]).max())
