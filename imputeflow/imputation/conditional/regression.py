"""What a conditional model is given: a response, its predictors, and the rows to be drawn."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.support import Support

# A predictor is dropped when the earlier ones leave it less than this share of its sum of squares.
# The cross-products then keep about seven of their sixteen digits.
COLLINEAR = 1e-9
_REASONS = {
    "collinear_predictor": "it is constant, or the others determine it",
    "too_few_rows": "there are too few observed rows",
}


def left_out(code: str, predictor: str) -> tuple[str, str]:
    return code, f"The predictor '{predictor}' was left out: {_REASONS[code]}."


class FitFailure(Exception):
    """A model cannot be fitted in this sweep. The chain adds the column and the sweep to the reason."""


@dataclass(frozen=True, eq=False)
class Predictors:
    """Standardised predictor columns, the intercept first.

    `units` is the size of a natural change in each, one SD or one switch of level, inverted.
    """

    names: Sequence[str]
    units: np.ndarray


@dataclass(frozen=True, eq=False)
class Clusters:
    """The cluster number of each fitted row and each new row."""

    fit: np.ndarray
    new: np.ndarray
    count: int


class Regression:
    """`y` and `x_fit` are the rows to learn from; `x_new` the rows to draw.

    Both matrices have full column rank on the fitted rows and start with a column of ones.
    Least squares works on (y - centre) / scale.
    """

    # A chain sets it, for a category whose levels have no order.
    is_nominal = False

    def __init__(
        self,
        candidates_fit: np.ndarray,
        y: np.ndarray,
        candidates_new: np.ndarray,
        predictors: Predictors,
        log: ColumnLog,
        clusters: Clusters | None = None,
        whole_numbers: bool = False,
        is_categorical: bool = False,
    ) -> None:
        self.y = y
        self.centre = float(y.mean())
        self.scale = float(y.std()) or 1.0
        self.cell_count = len(candidates_new)
        self.predictors = predictors
        self.log = log
        self.clusters = clusters
        self.whole_numbers = whole_numbers
        self.is_categorical = is_categorical
        both = np.column_stack([candidates_fit, (y - self.centre) / self.scale])
        products = both.T @ both
        self._factorise(products, products.diagonal())
        self._matrices = self._only_kept(candidates_fit), self._only_kept(candidates_new)

    def _factorise(self, products: np.ndarray, sizes: np.ndarray) -> None:
        """One Cholesky factor of [X y]'[X y] holds chol(X'X), the rotated response and the residual norm."""
        count = len(products) - 1
        self.kept: np.ndarray | None = None
        factor, failed = lapack.dpotrf(products, lower=True)
        pivots = factor.diagonal()
        if failed or count + 2 > len(self.y) or np.count_nonzero(pivots * pivots <= COLLINEAR * sizes):
            self.kept = self._independent_columns(products[:count, :count], sizes)
            lower = np.linalg.cholesky(products[np.ix_(self.kept, self.kept)])
            rotated = lapack.dtrtrs(lower, products[self.kept, count], lower=True)[0]
            self.lower, self._rotated = lower, rotated
            self.residual_squares = max(products[count, count] - rotated @ rotated, 0.0)
        else:
            self.lower, self._rotated = factor[:count, :count], factor[count, :count]
            self.residual_squares = pivots[count] ** 2
        self.size = len(self._rotated)
        self.df = max(len(self.y) - self.size, 1)

    def _independent_columns(self, products: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Drop each predictor that the earlier ones explain, then any beyond what the rows can bear."""
        kept: list[int] = []
        waiting, left = np.arange(len(products)), products
        room = max(len(self.y) - 2, 1)
        while len(waiting) and len(kept) < room:
            most = room - len(kept)
            factor, failed = lapack.dpotrf(left[:most, :most], lower=True)
            sound = failed - 1 if failed else len(factor)
            small = np.flatnonzero(factor.diagonal()[:sound] ** 2 <= COLLINEAR * sizes[waiting[:sound]])
            first = small[0] if len(small) else sound
            kept += waiting[:first].tolist()
            if not kept:
                raise FitFailure("its predictors have grown beyond what can be computed")
            if first == len(factor):
                waiting = waiting[first:]
                break
            self.log.note(*left_out("collinear_predictor", self.predictors.names[waiting[first]]))
            # The search goes on in what the kept columns leave of the later ones.
            later = slice(first + 1, None)
            explained = left[:first, later]
            if explained.size:
                explained = lapack.dtrtrs(factor[:first, :first], explained, lower=True)[0]
            waiting, left = waiting[later], left[later, later] - explained.T @ explained
        for column in waiting.tolist():
            self.log.note(*left_out("too_few_rows", self.predictors.names[column]))
        return np.array(kept)

    def _only_kept(self, values: np.ndarray) -> np.ndarray:
        return values if self.kept is None else values[..., self.kept]

    @property
    def x_fit(self) -> np.ndarray:
        return self._matrices[0]

    @property
    def x_new(self) -> np.ndarray:
        return self._matrices[1]

    @property
    def kept_predictors(self) -> Predictors:
        if self.kept is None:
            return self.predictors
        return Predictors([self.predictors.names[i] for i in self.kept], self.predictors.units[self.kept])

    @property
    def products(self) -> np.ndarray:
        """[X y]'[X y], for the standardised response."""
        factor = np.zeros((self.size + 1, self.size + 1))
        factor[:-1, :-1] = self.lower
        factor[-1] = *self._rotated, math.sqrt(self.residual_squares)
        return factor @ factor.T

    def fitted(self, coefficients: np.ndarray) -> np.ndarray:
        return self.x_fit @ coefficients

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return self.x_new @ coefficients

    def products_with(self, values: np.ndarray) -> np.ndarray:
        return values @ self.x_fit

    @cached_property
    def support(self) -> Support:
        """A chain sets the column's own, which imputed rows cannot widen."""
        return Support(self.y)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """(X'X)^-1 X'v."""
        return lapack.dpotrs(self.lower, self.products_with(values), lower=True)[0]

    def of(self, y: np.ndarray) -> "Regression":
        """Another response on the same rows, without factorising again."""
        other = copy.copy(self)
        other.y, other.centre, other.scale = y, float(y.mean()), float(y.std()) or 1.0
        standard = (y - other.centre) / other.scale
        other._rotated = lapack.dtrtrs(self.lower, self.products_with(standard), lower=True)[0]
        other.residual_squares = max(standard @ standard - other._rotated @ other._rotated, 0.0)
        return other

    def least_squares(self) -> np.ndarray:
        """b = (X'X)^-1 X'y, for the standardised response."""
        return lapack.dtrtrs(self.lower, self._rotated, lower=True, trans=1)[0]

    def draw_least_squares(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """s*^2 = RSS / chi2(n - p), then b* ~ N(b, s*^2 (X'X)^-1): Rubin (1987), section 5.3."""
        sd = math.sqrt(self.residual_squares / rng.chisquare(self.df))
        shaken = self._rotated + rng.normal(0.0, sd, self.size)
        return lapack.dtrtrs(self.lower, shaken, lower=True, trans=1)[0], sd

    def with_response(self, y: np.ndarray, rows: np.ndarray | slice = slice(None)) -> "Regression":
        """The same predictors and new rows, for another response on some of the fitted rows."""
        clusters = self.clusters and Clusters(self.clusters.fit[rows], self.clusters.new, self.clusters.count)
        return Regression(
            self.x_fit[rows],
            y,
            self.x_new,
            self.kept_predictors,
            self.log,
            clusters,
            self.whole_numbers,
        )
