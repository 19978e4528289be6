"""The normal's maximum-likelihood estimates by factoring, Newton's method and scoring."""

import numpy as np

from imputeflow.classical.buck import by_pattern, regress
from imputeflow.classical.deletion import covariance_of, pair_counts
from imputeflow.errors import DataError
from imputeflow.numerics.maximiser import Likelihood, NoMaximum, Search, maximise

_MOST_COLUMNS = 40
_SEARCH = Search(shortest_step=1e-9, most_steps=500)

# The mean, the covariance (divisor n), and the standard errors of the mean.
Estimates = tuple[np.ndarray, np.ndarray, np.ndarray]


def make_monotone(matrix: np.ndarray) -> np.ndarray:
    """Discard each cell that follows a gap, with the columns in order of their gaps."""
    gaps = np.isnan(matrix)
    order = np.argsort(gaps.sum(axis=0), kind="stable")
    gaps[:, order] = np.logical_or.accumulate(gaps[:, order], axis=1)
    return np.where(gaps, np.nan, matrix)


def factored(matrix: np.ndarray) -> Estimates:
    """Anderson (1957): regress each column on the better observed ones, on the rows that have it.

    With slopes b and residual variance s2, mu_y = b0 + b'mu, S_yx = b'S and S_yy = s2 + b'S b. The factors'
    estimates are independent, so the delta method gives the standard errors. Columns that are never seen
    together (Lord 1955) each get their own regression, and their covariance, which is unidentified, is NaN.
    """
    size, counts = matrix.shape[1], pair_counts(matrix)
    order = np.argsort(-counts.diagonal(), kind="stable")
    mean, covariance, uncertainty = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    for place, y in enumerate(order):
        earlier, n = order[:place], int(counts[y, y])
        on = earlier[counts[y, earlier] > 0]
        if (counts[y, on] < n).any():
            raise DataError(
                "The pattern is not monotone. Use em, or discard=True to drop the values after a missing one."
            )
        if n <= len(on) + 1:
            raise DataError("A column is observed in too few rows for its regression. Exclude some columns.")
        rows = matrix[~np.isnan(matrix[:, y])][:, [*on, y]]
        own = covariance_of(rows) * (n - 1) / n
        slopes, residual = regress(own, np.arange(len(on)), np.array([len(on)]))
        b, s2, shift = slopes[:, 0], residual.item(), mean[on] - rows[:, :-1].mean(axis=0)
        mean[y] = rows[:, -1].mean() + b @ shift
        leverage = (1 + shift @ np.linalg.solve(own[:-1, :-1], shift)) / n
        for moments, added in ((covariance, s2), (uncertainty, s2 * leverage)):
            moments[y] = moments[:, y] = b @ moments[on]
            moments[y, y] = added + b @ moments[on, y]
    return mean, np.where(counts > 0, covariance, np.nan), np.sqrt(uncertainty.diagonal())


def newton(matrix: np.ndarray, observed_information: bool) -> Estimates:
    """theta += I^-1 score, with the observed information (Newton) or the expected one (scoring).

    A step is halved until the likelihood rises; where the observed information is not positive definite,
    the expected one stands in.
    """
    size = matrix.shape[1]
    if size > _MOST_COLUMNS or not pair_counts(matrix).all():
        raise DataError(
            f"This method needs at most {_MOST_COLUMNS} columns, each pair seen together. Use em."
        )
    centre, scale = np.nanmean(matrix, axis=0), np.nanstd(matrix, axis=0)
    model = _IncompleteNormal((matrix - centre) / scale, observed_information)
    try:
        theta = maximise(
            model, np.r_[np.zeros(size), np.eye(size)[np.tril_indices(size)]], _SEARCH
        ).parameters
    except NoMaximum:
        raise DataError(
            "The likelihood has no maximum: columns are collinear or too rarely observed. Exclude some."
        ) from None
    mean, covariance = model.unpack(theta)
    errors = np.sqrt(np.linalg.inv(model.information()).diagonal()[:size])
    return centre + scale * mean, covariance * np.outer(scale, scale), scale * errors


class _IncompleteNormal(Likelihood):
    """The parameters are the mean and the covariance's lower triangle."""

    def __init__(self, matrix: np.ndarray, observed_information: bool) -> None:
        self._prefers_observed = observed_information
        self.size = size = matrix.shape[1]
        self.groups = [
            (seen, matrix[rows[:, None], seen]) for rows, _, seen in by_pattern(matrix) if len(seen)
        ]
        i, j = np.tril_indices(size)
        self.duplication = np.zeros((size * size, len(i)))
        self.duplication[i * size + j, np.arange(len(i))] = self.duplication[
            j * size + i, np.arange(len(i))
        ] = 1

    def unpack(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return theta[: self.size], (self.duplication @ theta[self.size :]).reshape(self.size, self.size)

    def evaluate(self, parameters: np.ndarray) -> float:
        self._mean, self._covariance = mean, covariance = self.unpack(parameters)
        if np.linalg.eigvalsh(covariance)[0] <= 0:
            return -np.inf
        total = 0.0
        for seen, values in self.groups:
            own, deviations = covariance[seen[:, None], seen], (values - mean[seen]).T
            total += len(values) * np.linalg.slogdet(own)[1] + np.sum(
                deviations * np.linalg.solve(own, deviations)
            )
        return -total / 2

    def information(self) -> np.ndarray:
        return self._information

    def gradient(self) -> np.ndarray:
        """It finds the information too. K is S_oo^-1 with zeros around it."""
        mean, covariance = self._mean, self._covariance
        if np.linalg.eigvalsh(covariance)[0] < 1e-6:
            raise NoMaximum("singular")
        counts = np.array([len(values) for _, values in self.groups], dtype=float)
        k, spread = np.zeros((2, len(counts), self.size, self.size))
        pull = np.zeros((len(counts), self.size))
        for g, (seen, values) in enumerate(self.groups):
            k[g, seen[:, None], seen] = np.linalg.inv(covariance[seen[:, None], seen])
            weighted = (values - mean[seen]) @ k[g, seen]
            pull[g], spread[g] = weighted.sum(axis=0), weighted.T @ weighted
        nk, d = counts[:, None, None] * k, self.duplication

        def kronecker(right: np.ndarray) -> np.ndarray:
            summed = np.tensordot(k, right, (0, 0)).transpose(0, 2, 1, 3).reshape(self.size**2, -1)
            return np.asarray(d.T @ summed @ d)

        score = np.r_[pull.sum(axis=0), (spread - nk).sum(axis=0).ravel() @ d / 2]
        cross = np.tensordot(k, pull, (0, 0)).reshape(self.size, -1) @ d
        expected = np.block([[nk.sum(axis=0), 0 * cross], [0 * cross.T, kronecker(nk / 2)]])
        observed = np.block([[nk.sum(axis=0), cross], [cross.T, kronecker(spread - nk / 2)]])
        uses_observed = self._prefers_observed and np.linalg.eigvalsh(observed)[0] > 0
        self._information = observed if uses_observed else expected
        return np.asarray(score)
