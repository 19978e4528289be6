"""Expressions in a plan: columns, arithmetic, comparisons and a fixed list of functions.

The text is parsed into a tree that `plan.evaluator` walks; nothing in it is run as Python. A name with spaces,
or punctuation other than dots, goes in backticks.
"""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from imputeflow.errors import PlanError, require_columns, suggest
from imputeflow.plan import limits
from imputeflow.plan.evaluator import (
    ARITHMETIC,
    COMPARISONS,
    NUMERIC_FUNCTIONS,
    Evaluator,
    OrderOfWords,
    constant_of,
    is_call,
)
from imputeflow.plan.values import ValueLabels
from imputeflow.section import Key

_ARGUMENT_COUNTS = {name: ufunc.nin for name, ufunc in NUMERIC_FUNCTIONS.items()} | {
    "missing": 1,
    "ifelse": 3,
}
# Quoted text, a name in backticks, a bare name that is not called, a line end, or a power.
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*\()|([\r\n#^])""")
KEYWORDS = {word: word for word in ("and", "or", "not", "in")} | {
    spelling: word for word in ("True", "False") for spelling in (word, word.lower(), word.upper())
}
GROUPED_BINOMIAL = "For grouped outcomes, the response of a logistic model is cbind(successes, failures)."
_MOST_QUOTED = 200
# What users of R, SAS and pandas write, and what to write here.
_OTHER_SPELLINGS = (
    (
        r"\b(bs|ns|cr|s|rcs|poly|scale|cut)\s*\(",
        "ns(), bs(), poly(), scale() and cut() are terms of an analysis's formula, and stand in no other expression.",
    ),
    (r"\bcbind\s*\(", GROUPED_BINOMIAL),
    (r"%\s*(in)?\s*%|\bc\s*\(", "Write x in [1, 2] for %in%, and % for %%."),
    (r"[&|]|[~!](?!=)", "Write and, or and not in place of &, | and ~ or !."),
    (r"\bis\.na\s*\(", "Write missing(x)."),
)


@dataclass(frozen=True)
class Expression:
    text: str
    columns: tuple[str, ...]
    tree: ast.expr = field(repr=False, compare=False)
    key: tuple[str | int, ...] = ()

    def is_condition(self, booleans: Collection[str]) -> bool:
        """Whether it gives true or false, as a logical vector in R does, when these columns hold such values."""
        return _is_condition(self.tree, booleans)

    @property
    def tested_for_missing(self) -> set[str]:
        """The columns that missing() reads."""
        calls = (node for node in ast.walk(self.tree) if is_call(node, "missing"))
        read = (node for call in calls for node in ast.walk(call) if isinstance(node, ast.Name))
        return {node.id for node in read} & set(self.columns)

    def sought_values(self) -> Iterator[tuple[str, Any]]:
        """Each column and constant that ==, != or `in` sets side by side."""
        for node in (each for each in ast.walk(self.tree) if isinstance(each, ast.Compare)):
            for left, op, right in zip(
                [node.left, *node.comparators], node.ops, node.comparators, strict=False
            ):
                if isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.NotIn):
                    for item in right.elts if isinstance(right, ast.List | ast.Tuple) else [right]:
                        for column, value in ((left, item), (item, left)):
                            if isinstance(column, ast.Name) and (constant := constant_of(value)) is not None:
                                yield column.id, constant

    def evaluate(
        self,
        table: Mapping[str, Any] | pd.DataFrame,
        labels: ValueLabels | None = None,
        observed: Mapping[str, Any] | None = None,
    ) -> np.ndarray:
        """Floats (1 and 0 for a condition, NaN for unknown), or objects for a bare text column.

        A value label may stand for its code. missing() reads `observed`: the columns before they were imputed.
        """
        require_columns(self.columns, table.keys(), self.key)
        try:
            with np.errstate(all="ignore"):
                return np.asarray(Evaluator(table, labels or {}, observed or {}).value(self.tree))
        except OrderOfWords:
            raise PlanError(
                f"{_quote(self.text)} compares text by order, which would be the alphabet's. List the "
                "levels, as in grade in ['medium', 'high'], or write a date as '2024-01-31'.",
                self.key,
            ) from None
        except (TypeError, ValueError, OverflowError):
            raise PlanError(
                f"{_quote(self.text)} mixes text, dates or numbers. Put text and dates ('2024-01-31') in "
                "quotes. Calculate with numbers, with a date plus or minus days, or with a date minus a date.",
                self.key,
            ) from None


def parse_expression(text: str, key: Key = ()) -> Expression:
    names: dict[str, str] = {}

    def hide_name(match: re.Match[str]) -> str:
        """Python's parser sees no column's name, so none is taken for a keyword or an attribute."""
        backticked, bare, other = match.groups()
        if other:
            return {"#": "?", "^": "**"}.get(other, " ")
        if bare in KEYWORDS or not (backticked or bare):
            return KEYWORDS.get(bare, match[0])
        names[placeholder := f"__column_{len(names)}__"] = backticked or bare
        return f" {placeholder} "

    columns: list[str] = []
    try:
        tree = _RowFunctions().visit(ast.parse(_TOKEN.sub(hide_name, text).strip(), mode="eval").body)
        _check(tree, names, columns, limits.NESTING.value)
    except (RecursionError, MemoryError):
        raise PlanError(limits.NESTING.refusal("The expression"), key) from None
    except (SyntaxError, ValueError) as error:
        if "too many nested" in str(error):
            raise PlanError(limits.NESTING.refusal("The expression"), key) from None
        remedy = _other_spelling(text) or "Compare with ==, and put a name with spaces in `backticks`."
        raise PlanError(f"{_quote(text)} cannot be read. {remedy}", key) from None
    except PlanError as error:
        raise PlanError(f"In {_quote(text)}: {_other_spelling(text) or error.message}", key) from None
    return Expression(text, tuple(dict.fromkeys(columns)), tree, tuple(key))


class _RowFunctions(ast.NodeTransformer):
    """rowSums(a, b) and rowMeans(cbind(a, b)) as the arithmetic that they stand for. A missing item spreads."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if not is_call(node, "rowSums", "rowMeans") or node.keywords:
            return node
        items = [
            each
            for one in node.args
            for each in (one.args if isinstance(one, ast.Call) and is_call(one, "cbind") else [one])
        ]
        if not items:
            return node
        count = len(items)
        while len(items) > 1:  # In pairs, so that a long scale is not deeply nested.
            items = [
                *(ast.BinOp(a, ast.Add(), b) for a, b in zip(items[::2], items[1::2], strict=False)),
                *items[len(items) // 2 * 2 :],
            ]
        return items[0] if is_call(node, "rowSums") else ast.BinOp(items[0], ast.Div(), ast.Constant(count))


def _other_spelling(text: str) -> str | None:
    unquoted = re.sub(r"""'[^']*'|"[^"]*"|`[^`]+`""", "_", text)
    return next((remedy for pattern, remedy in _OTHER_SPELLINGS if re.search(pattern, unquoted)), None)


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
        case ast.BinOp(left, op, right) if type(op) in ARITHMETIC:
            children = [left, right]
        case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not(), operand):
            children = [operand]
        case ast.BoolOp(_, values):
            children = values
        case ast.Compare(left, [ast.In() | ast.NotIn()], [ast.List(items) | ast.Tuple(items)]) if items:
            children = [left, *items]
        case ast.Compare(left, ops, others) if all(type(op) in COMPARISONS for op in ops):
            children = [left, *others]
        case ast.Call(ast.Name(name), children, keywords):
            if name not in _ARGUMENT_COUNTS:
                raise PlanError(f"the function '{name}' is not allowed. {suggest(name, _ARGUMENT_COUNTS)}")
            if keywords or len(children) != _ARGUMENT_COUNTS[name]:
                raise PlanError(f"{name}() takes {_ARGUMENT_COUNTS[name]} argument(s), without names.")
        case _:
            raise PlanError(
                "only columns, numbers, quoted text, + - * / ** %, comparisons, in, and, or, not and the "
                "listed functions are allowed. Put a name with spaces in `backticks`."
            )
    for child in children:
        _check(child, names, columns, room - 1)


def _is_condition(node: ast.expr, booleans: Collection[str]) -> bool:
    match node:
        case ast.Name(name):
            return name in booleans
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Constant(value=bool()):
            return True
        case ast.Call(ast.Name("ifelse"), [_, yes, no]):
            return _is_condition(yes, booleans) and _is_condition(no, booleans)
    return is_call(node, "missing")
