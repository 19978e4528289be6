"""One chain's predictor matrix, with its cross-products kept up to date. This is the fast path."""

from functools import cached_property

import numpy as np

from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.srmi.steps import Case, Step


class WorkingMatrix:
    """A visit `open`s a column's missing rows, `write`s its new features there, and `close`s them.

    The observed rows' cross-products are those of all rows less the open ones, so a visit never
    multiplies out the whole matrix.

    A block's fill ignores some later cells of its row, so the two do not belong together until those are
    redrawn. Fitting to such a row would weaken every relation in it. With `holds_back`, a row is therefore
    drawn in a second matrix, and reaches `z`, which the fits read, only when it is settled.
    """

    def __init__(self, start: np.ndarray, keeps_products: bool, holds_back: bool) -> None:
        self.z = start.copy()
        self._drawn = start.copy() if holds_back else self.z
        self.keeps_products = keeps_products

    def rebuild(self) -> None:
        """Recompute the cross-products, so that rounding errors cannot pile up."""
        if self.keeps_products:
            self.products = self.z.T @ self.z

    def open(self, step: Step) -> None:
        self._rows = rows = step.variable.missing
        self._in_z = opened = self.z.take(rows, axis=0)
        self.opened = opened if self._drawn is self.z else self._drawn.take(rows, axis=0)
        self._written: list[slice | int] = []
        if not self.keeps_products:
            return
        if 2 * len(rows) <= len(self.z):
            self.observed_products = self.products - opened.T @ opened
        else:
            observed = self.z.take(step.variable.observed, axis=0)
            self.observed_products = observed.T @ observed

    def write(self, place: slice | int, features: np.ndarray) -> None:
        self.opened[:, place] = features
        self._drawn[:, place][self._rows] = features
        self._written.append(place)

    def close(self, settled: np.ndarray | slice) -> None:
        """`settled` picks the open rows in which no cell is still waiting to be redrawn."""
        if self._drawn is not self.z:
            self.z[self._rows[settled]] = self._in_z[settled] = self.opened[settled]
            if self.keeps_products:
                self.products = self.observed_products + self._in_z.T @ self._in_z
        elif self.keeps_products:
            for place in self._written:
                updated = self.observed_products[place] + self.opened[:, place].T @ self.opened
                self.products[place] = updated
                self.products[:, place] = updated.T


class SharedRegression(Regression):
    """A numeric column's regression, read off the working matrix without copying its rows."""

    def __init__(self, matrix: WorkingMatrix, step: Step, case: Case, y: np.ndarray, log: ColumnLog) -> None:
        self._z, self._columns = matrix.z, case.columns
        self._rows = None if case.fits_all_rows else step.variable.observed
        self._new = matrix.opened if case.cells is None else matrix.opened[case.cells]
        self.y, self.centre, self.scale = y, step.centre, step.spread
        self.cell_count = len(self._new)
        self.predictors, self.log, self.clusters = case.predictors, log, None
        self.whole_numbers, self.is_categorical = step.whole_numbers, False
        products = matrix.products if case.fits_all_rows else matrix.observed_products
        both = case.columns_and_response
        self._factorise(products.take(both, 0).take(both, 1), matrix.products.diagonal().take(both))
        if self.kept is not None:
            self._columns = self._columns[self.kept]

    @cached_property
    def x_fit(self) -> np.ndarray:
        return (self._z if self._rows is None else self._z.take(self._rows, axis=0))[:, self._columns]

    @cached_property
    def x_new(self) -> np.ndarray:
        return self._new[:, self._columns]

    def _spread_out(self, coefficients: np.ndarray) -> np.ndarray:
        """Zeros for the unused columns: multiplying by them is cheaper than leaving them out."""
        full = np.zeros(self._z.shape[1])
        full[self._columns] = coefficients
        return full

    def fitted(self, coefficients: np.ndarray) -> np.ndarray:
        everywhere = self._z.dot(self._spread_out(coefficients))
        return everywhere if self._rows is None else everywhere.take(self._rows)

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return self._new.dot(self._spread_out(coefficients))
