"""How much each predictor says about a column, by which those of a wide table are screened."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.variables import Variable

# So many columns share each pass over the matrix.
_AT_ONCE = 64


class Relevance:
    """|r| sqrt(n), for a predictor's correlation with the column or with its missingness, in the rows that have both.

    The columns will be asked for in their `order`.
    """

    def __init__(self, design: PredictorMatrix, order: Sequence[Variable]) -> None:
        self._design, self._order = design, order
        self._scores: dict[Variable, np.ndarray] = {}

    @cached_property
    def _known_and_squares(self) -> tuple[np.ndarray, np.ndarray]:
        return (self._design.matrix != 0).astype(float), self._design.matrix**2

    def of(self, target: Variable, terms: Sequence[Term]) -> list[float]:
        """Each term's is that of its best feature."""
        if target not in self._scores:
            first = self._order.index(target)
            self._scores = self._scores_for(self._order[first : first + _AT_ONCE])
        scores = self._scores[target].tolist()
        return [max(scores[term.place]) for term in terms]

    def _scores_for(self, variables: Sequence[Variable]) -> dict[Variable, np.ndarray]:
        z, (known, squares), blocks = self._design.matrix, self._known_and_squares, []
        for variable in variables:
            is_missing = np.isnan(variable.values)
            own = z[:, self._design.own[variable.name].place]
            blocks.append(np.column_stack([own, is_missing - is_missing.mean()]))
        targets = np.hstack(blocks)
        # Unknown cells are 0 in z, so each product runs over the rows that have both.
        has_target = (targets != 0).T.astype(float)
        sizes, pairs = (targets**2).T @ known * (has_target @ squares), has_target @ known
        scores = np.abs(targets.T @ z) * np.sqrt(pairs / np.maximum(sizes, 1e-300))
        starts = np.cumsum([0, *(block.shape[1] for block in blocks[:-1])])
        return dict(zip(variables, np.maximum.reduceat(scores, starts), strict=True))
