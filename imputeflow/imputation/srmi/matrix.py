"""One chain's predictor matrix, with its cross-products kept up to date. This is the fast path."""

import numpy as np

from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.srmi.steps import Case, Step
from imputeflow.numerics.rows import take_part, take_rows

REBUILD_EVERY = 5


class WorkingMatrix:
    """An update `open`s a column's missing rows, `write`s its new features there, and `close`s them.

    The observed rows' cross-products are those of all rows less the open ones, so an update never
    multiplies out the whole matrix.

    A block's draw ignores some later cells of its row, so the two do not belong together until those are
    redrawn. Fitting to such a row would weaken every relation in it. With `holds_back`, a row is therefore
    drawn in a second matrix, and reaches `z`, which the fits read, only when it is settled.
    """

    def __init__(
        self,
        start: np.ndarray,
        keeps_products: bool,
        holds_back: bool,
        by_columns: bool,
    ) -> None:
        self.z = start.copy(order="F" if by_columns else "C")
        width = start.shape[1] if keeps_products else 0
        self.products = np.empty((width, width))
        self._drawn = start.copy() if holds_back else self.z
        self.keeps_products = keeps_products
        # Reused at each update, since fresh memory costs more than the copy into it.
        self._room = start[:0].copy()

    def rebuild(self) -> None:
        """Recompute the cross-products, so that rounding errors cannot pile up."""
        if self.keeps_products:
            self.products[:] = self.z.T @ self.z

    def open(self, step: Step) -> None:
        self._rows = rows = step.variable.missing
        if len(rows) > len(self._room):
            self._room = np.empty((len(rows), self.z.shape[1]))
        self._in_z = in_z = self._room[: len(rows)]
        take_rows(self.z, rows, in_z)
        if self.keeps_products and 2 * len(rows) <= len(self.z):
            self.observed_products = self.products - in_z.T @ in_z
        elif self.keeps_products:
            observed = take_rows(self.z, step.variable.observed)
            self.observed_products = observed.T @ observed
        self.opened = in_z if self._drawn is self.z else self._drawn.take(rows, axis=0)

    def write(self, place: slice | int, features: np.ndarray) -> None:
        self.opened[:, place] = features
        self._drawn[:, place][self._rows] = features
        if self.keeps_products and self._drawn is self.z:
            updated = self.observed_products[place] + features.T.dot(self.opened)
            self.products[place] = updated
            self.products[:, place] = updated.T

    def close(self, settled: np.ndarray | slice) -> None:
        """`settled` picks the open rows in which no cell is still waiting to be redrawn."""
        if self._drawn is not self.z:
            self.z[self._rows[settled]] = self._in_z[settled] = self.opened[settled]
            if self.keeps_products:
                self.products = self.observed_products + self._in_z.T @ self._in_z


class SharedRegression(Regression):
    """A column's regression, read off the working matrix without copying its rows."""

    def __init__(self, matrix: WorkingMatrix, step: Step, case: Case, y: np.ndarray, log: ColumnLog) -> None:
        self._z, self._columns = matrix.z, case.columns
        self._rows = np.arange(len(y)) if case.fits_all_rows else step.variable.observed
        self._new = matrix.opened if case.cells is None else matrix.opened[case.cells]
        self._x_fit: np.ndarray | None = None
        self._x_new: np.ndarray | None = None
        self.y, self.centre, self.scale = y, step.centre, step.spread
        self.cell_count = len(self._new)
        self.predictors, self.log, self.clusters = case.predictors, log, None
        self.whole_numbers, self.is_categorical = step.whole_numbers, not step.is_number
        products = matrix.products if case.fits_all_rows else matrix.observed_products
        both = case.columns_and_response
        sizes = matrix.products.diagonal().take(both)
        if step.is_number:
            self._factorise(products.take(both, 0).take(both, 1), sizes)
        else:
            # A level's code is a weighted sum of the column's indicators.
            combine = np.eye(len(products))[both]
            combine[-1, step.own.place] = step.code_weights
            sizes[-1] = len(self._z)
            self._factorise(combine @ products @ combine.T, sizes)
        if self.kept is not None:
            self._columns = self._columns[self.kept]

    @property
    def x_fit(self) -> np.ndarray:
        if self._x_fit is None:
            self._x_fit = take_part(self._z, self._rows, self._columns)
        return self._x_fit

    @property
    def x_new(self) -> np.ndarray:
        if self._x_new is None:
            self._x_new = take_part(self._new, np.arange(self.cell_count), self._columns)
        return self._x_new

    def _spread_out(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients, with zeros for the unused columns: that is cheaper than leaving those out."""
        full = np.zeros(self._z.shape[1])
        full[self._columns] = coefficients
        return full

    def fitted(self, coefficients: np.ndarray) -> np.ndarray:
        return self._z.dot(self._spread_out(coefficients)).take(self._rows)

    def products_with(self, values: np.ndarray) -> np.ndarray:
        in_every_row = np.zeros(len(self._z))
        in_every_row[self._rows] = values
        return in_every_row.dot(self._z).take(self._columns)

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        return self._new.dot(self._spread_out(coefficients))
