"""A trial's conditions treat blank text as SAS does, since an ADaM flag is 'Y' or blank."""

import ast
from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace

from imputeflow.plan.evaluator import constant_of
from imputeflow.plan.expression import Expression


def with_blank_flags(condition: Expression, imputed: Collection[str] = ()) -> Expression:
    """A blank is unequal to every text, so that FLAG != 'Y' holds for it, and is not unknown.

    In the `imputed` columns a blank stands for a value, and stays unknown until it is imputed.
    """
    return replace(condition, tree=_BlankIsUnequal(imputed).visit(deepcopy(condition.tree)))


class _BlankIsUnequal(ast.NodeTransformer):
    def __init__(self, imputed: Collection[str]) -> None:
        self._imputed = imputed

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        column, sought = node.left, node.comparators[0]
        if not isinstance(column, ast.Name):
            column, sought = sought, column
        if len(node.ops) > 1 or not isinstance(column, ast.Name) or column.id in self._imputed:
            return node
        items = sought.elts if isinstance(sought, ast.List | ast.Tuple) else [sought]
        if not all(isinstance(text := constant_of(item), str) and text for item in items):
            return node
        is_blank = ast.Call(ast.Name("missing"), [column], [])
        if isinstance(node.ops[0], ast.NotEq | ast.NotIn):
            return ast.BoolOp(ast.Or(), [node, is_blank])
        if isinstance(node.ops[0], ast.Eq | ast.In):
            return ast.BoolOp(ast.And(), [node, ast.UnaryOp(ast.Not(), is_blank)])
        return node
