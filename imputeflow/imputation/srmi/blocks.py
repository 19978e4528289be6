"""The `block_srmi` engine (Zhu 2016, chapter 3)."""

from collections.abc import Sequence

from imputeflow.errors import PlanError
from imputeflow.imputation.conditional.model import Method
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.srmi.design import Term
from imputeflow.imputation.srmi.engine import Srmi
from imputeflow.imputation.srmi.methods import check_method
from imputeflow.imputation.srmi.options import BlockOptions
from imputeflow.imputation.srmi.steps import Case
from imputeflow.imputation.srmi.variables import Variable


class BlockSrmi(Srmi):
    """A value is drawn given the earlier columns, and those later ones that are observed in its row.

    Rows that lack the same later columns form a block, with its own model. So each row is drawn afresh from
    a joint law, and earlier draws act only through the fits.

    The default repairs two biases of the thesis's fit. A block that omits a column is fitted to all rows, imputed
    ones included, since being observed may depend on what it omits. And no fit sees a row that is half redrawn.
    """

    Options = BlockOptions
    title = "block sequential regression"
    _obstacle = "that needs engine: srmi"

    def __init__(self, problem: Problem, options: BlockOptions) -> None:
        if options.compatible_with:
            raise PlanError("This needs engine: srmi.", ("imputation", "compatible_with"))
        self._block_options = options
        self._holds_rows_back = options.block_fit == "repaired"
        self._overrides: dict[tuple[str, frozenset[str]], tuple[list[Term] | None, Method | None]] = {}
        super().__init__(problem, options)

    def _declare_blocks(self) -> None:
        for given, blocks in self._block_options.blocks.items():
            for number, block in enumerate(blocks):
                key = ("imputation", "blocks", given, number)
                variable = self._table.variables[self._table.named(given, key)[0]]
                if variable not in self._order or not set(block.without) <= set(self._later(variable)):
                    order = ", ".join(str(each.name) for each in self._order)
                    raise PlanError(
                        f"'without' must list columns that are drawn later. The order is {order}.", key
                    )
                terms = (
                    None
                    if block.predictors is None
                    else self._choice.declared(variable, block.predictors, key)
                )
                if any(term.sources & set(block.without) for term in terms or ()):
                    raise PlanError("A predictor uses a column that this block is without. Remove it.", key)
                if block.method and block.method.transform:
                    raise PlanError("A transform belongs to the whole column. Put it under methods.", key)
                method = (
                    check_method(block.method, key, variable, self._table, self._needs.clustering is not None)
                    if block.method
                    else None
                )
                self._overrides[variable.name, frozenset(block.without)] = terms, method

    def _may_omit(self, variable: Variable, used: set[str]) -> Sequence[str]:
        has_own_blocks = any(name == variable.name for name, _ in self._overrides)
        return [name for name in self._later(variable) if has_own_blocks or name in used]

    def _case(
        self, variable: Variable, method: Method, terms: Sequence[Term], without: tuple[str, ...]
    ) -> Case:
        own_terms, own_method = self._overrides.get((variable.name, frozenset(without)), (None, None))
        case = super()._case(
            variable, own_method or method, terms if own_terms is None else own_terms, without
        )
        case.fits_all_rows &= self._block_options.block_fit == "repaired"
        return case
