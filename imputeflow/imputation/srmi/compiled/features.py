"""A stack machine whose values are vectors. It gives a column's terms for candidate values in some rows."""

import math
from typing import Any

import numpy as np

from imputeflow.imputation.srmi.compiled.layout import Op, Program, State
from imputeflow.numerics.algebra_kernels import copy_into
from imputeflow.numerics.compiling import inner


@inner
def _take(line: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(rows)):
        out[at] = line[rows[at]]


@inner
def _change(instruction: Any, x: np.ndarray, tables: np.ndarray) -> None:
    """BENT is a power of x within a knot, and its tangent beyond; of degree 1 it stays at the knot."""
    op, line, knot = instruction.op, instruction.line, instruction.a
    for at in range(len(x)):
        if op == Op.LOG:
            x[at] = math.log(x[at])
        elif op == Op.EXP:
            x[at] = math.exp(x[at])
        elif op == Op.FLOOR:
            x[at] = np.floor(x[at])
        elif op == Op.LOOK_UP:
            x[at] = math.nan if math.isnan(x[at]) else tables[line + int(x[at])]
        else:
            within = -knot if x[at] < -knot else knot if x[at] > knot else x[at]
            bent = (within if line == 2 else within * within) * (within + line * (x[at] - within))
            x[at] = within if line == 1 else bent


@inner
def _combine(op: int, x: np.ndarray, y: np.ndarray) -> None:
    for at in range(len(x)):
        left, right = x[at], y[at]
        if op == Op.ADD:
            x[at] = left + right
        elif op == Op.SUBTRACT:
            x[at] = left - right
        elif op == Op.MULTIPLY:
            x[at] = left * right
        elif op == Op.DIVIDE:
            x[at] = left / right
        elif op == Op.POWER:
            x[at] = left**right
        elif op == Op.OR_ELSE:
            x[at] = right if math.isnan(left) else left
        elif math.isnan(left) or math.isnan(right):
            x[at] = math.nan
        elif op == Op.MAX:
            x[at] = max(left, right)
        elif op == Op.MIN:
            x[at] = min(left, right)
        else:
            x[at] = left < right if op == Op.LESS else left == right


@inner
def features_of(
    program: Program, state: State, step: Any, count: int, rows: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """The step's first `count` features, standardised. One that has no value is NaN."""
    stack, out = np.empty((step.depth, len(rows))), np.empty((count, len(rows)))
    top, stored, position = -1, 0, step.instructions
    while stored < count:
        instruction, position = program.instructions[position], position + 1
        op, line = instruction.op, instruction.line
        top += op < Op.LOG
        x = stack[top]
        if op == Op.CANDIDATE or op == Op.FEATURE:
            copy_into(x, candidates if op == Op.CANDIDATE else out[line])
        elif op == Op.CONSTANT:
            for at in range(len(x)):
                x[at] = instruction.a
        elif op < Op.LOG:
            source = state.z if op == Op.MATRIX else state.completed if op == Op.COMPLETED else program.fixed
            _take(source[line], rows, x)
        elif op < Op.ADD:
            _change(instruction, x, program.tables)
        elif op < Op.CHOOSE:
            top -= 1
            _combine(op, stack[top], x)
        elif op == Op.CHOOSE:
            top -= 2
            for at in range(len(x)):
                truth = stack[top, at]
                stack[top, at] = truth if math.isnan(truth) else stack[top + 1, at] if truth else x[at]
        else:
            top, stored = top - 1, stored + 1
            for at in range(len(x)):
                out[line, at] = (x[at] - instruction.a) / instruction.b
    return out
