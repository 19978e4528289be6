"""Maximum likelihood for a multivariate normal with missing cells, by EM."""

from dataclasses import dataclass

import numpy as np

from imputeflow.errors import DataError
from imputeflow.missingness.patterns import find_patterns

_BLOCK_CELLS = 200_000
_LEAST_EIGENVALUE = 1e-9


class SingularCovariance(DataError):
    """The likelihood has no maximum. `columns` holds the positions of the columns that cause it."""

    def __init__(self, columns: list[int]) -> None:
        super().__init__(
            "The covariance matrix is singular: a column is constant, is a linear function of others, or "
            "has too few observed values. Leave such columns out."
        )
        self.columns = columns


@dataclass(frozen=True, eq=False)
class NormalFit:
    """`covariance` has divisor n. `log_likelihoods` holds one value per cycle, and never falls."""

    mean: np.ndarray
    covariance: np.ndarray
    log_likelihoods: list[float]
    converged: bool


@dataclass(frozen=True, eq=False)
class _Block:
    """Rows that each miss the same number of cells, so that their small matrices stack."""

    rows: np.ndarray
    values: np.ndarray
    gaps_of_pattern: np.ndarray
    pattern_of_row: np.ndarray
    counts: np.ndarray
    cells: np.ndarray  # Positions of the gaps in the flattened `values`.


class IncompleteNormal:
    """A matrix with NaN for its gaps, laid out so that an E step costs a few passes at any size.

    With precision P, a row's gaps m have variance Phi = (P_mm)^-1 and mean mu_m - Phi P_mo (x_o - mu_o).
    Only matrices of the size of a row's gaps are inverted, once per pattern.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self.shape = matrix.shape
        size = matrix.shape[1]
        patterns = find_patterns(np.isnan(matrix))
        gap_counts = patterns.missing.sum(axis=1)[patterns.of_row]
        order = np.argsort(gap_counts * len(patterns.counts) + patterns.of_row, kind="stable")
        self.observed_cells = matrix.size - int(gap_counts.sum())
        self._blocks = []
        for rows in np.split(order, np.flatnonzero(np.diff(gap_counts[order])) + 1):
            count = int(gap_counts[rows[0]])
            step = max(1, _BLOCK_CELLS // max(size, count**2))
            for part in (rows[start : start + step] for start in range(0, len(rows), step)):
                used, local, counts = np.unique(
                    patterns.of_row[part], return_inverse=True, return_counts=True
                )
                gaps = np.nonzero(patterns.missing[used])[1].reshape(len(used), count)
                cells = gaps[local] + size * np.arange(len(part))[:, None]
                self._blocks.append(
                    _Block(part, np.ascontiguousarray(matrix[part]), gaps, local, counts, cells)
                )

    def em_step(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The next estimates, and the log-likelihood of the given ones."""
        rows, size = self.shape
        precision = _invert(covariance)
        total, products, lost = np.zeros(size), np.zeros((size, size)), np.zeros(size * size)
        log_determinants = rows * np.linalg.slogdet(covariance)[1]
        for block in self._blocks:
            deviations, phi = _fill(block, mean, precision)
            total += np.ones(len(deviations)) @ deviations
            products += deviations.T @ deviations
            gaps = block.gaps_of_pattern
            places = (gaps[:, :, None] * size + gaps[:, None, :]).ravel()
            lost += np.bincount(places, (phi * block.counts[:, None, None]).ravel(), size * size)
            log_determinants -= block.counts @ np.linalg.slogdet(phi)[1]
        distance = np.sum(precision * products)
        log_likelihood = -(self.observed_cells * np.log(2 * np.pi) + log_determinants + distance) / 2
        shift = total / rows
        updated = (products + lost.reshape(size, size)) / rows - np.outer(shift, shift)
        return mean + shift, (updated + updated.T) / 2, float(log_likelihood)

    def completed(self, mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The matrix with each missing cell at its conditional mean."""
        matrix = np.empty(self.shape)
        for block in self._blocks:
            matrix[block.rows] = mean + _fill(block, mean, precision)[0]
        return matrix

    def pattern_distance(self, mean: np.ndarray, covariance: np.ndarray) -> float:
        """The sum over patterns of n_g e' (S_oo)^-1 e, where e is the pattern's mean less mu_o."""
        precision = _invert(covariance)
        sums, counts, starts = [], [], []
        previous = None
        for block in self._blocks:
            deviations, _ = _fill(block, mean, precision)
            sums.append(np.add.reduceat(deviations, np.cumsum(block.counts) - block.counts))
            counts.append(block.counts)
            is_new = np.ones(len(block.counts), dtype=bool)  # A pattern may run on from the last block.
            is_new[0] = previous is None or not np.array_equal(previous, block.gaps_of_pattern[0])
            starts.append(is_new)
            previous = block.gaps_of_pattern[-1]
        first = np.flatnonzero(np.concatenate(starts))
        totals = np.add.reduceat(np.concatenate(sums), first)
        sizes = np.add.reduceat(np.concatenate(counts), first)
        return float(np.sum(np.sum(totals @ precision * totals, axis=1) / sizes))

    def maximise(
        self, mean: np.ndarray, covariance: np.ndarray, tolerance: float = 1e-9, cycles: int = 500
    ) -> NormalFit:
        """EM from these values, until no estimate moves by more than `tolerance`.

        Each cycle takes two steps and extrapolates along them (SQUAREM, Varadhan and Roland 2008). An
        extrapolation that would lower the likelihood is dropped.
        """
        size = len(mean)

        def step(theta: np.ndarray) -> tuple[np.ndarray, float]:
            *updated, log_likelihood = self.em_step(theta[0], theta[1:])
            return np.vstack(updated), log_likelihood

        theta, history = np.vstack([mean, covariance]), []
        for _ in range(cycles):
            first, log_likelihood = step(theta)
            history.append(log_likelihood)
            change = first - theta
            if np.abs(change).max() < tolerance:
                _invert(first[1:])
                return NormalFit(first[0], first[1:], history, converged=True)
            second, log_likelihood = step(first)
            bend = second - first - change
            length = np.linalg.norm(change) / max(float(np.linalg.norm(bend)), 1e-300)
            while 1.2 < length < 1e12:
                leap = theta + 2 * length * change + length**2 * bend
                if np.linalg.eigvalsh(leap[1:])[0] > size * _LEAST_EIGENVALUE:
                    landed, reached = step(leap)
                    if reached >= log_likelihood:
                        second = landed
                        break
                length = (length + 1) / 3
            theta = second
        return NormalFit(theta[0], theta[1:], history, converged=False)


class SeldomAsked(IncompleteNormal):
    """For columns that few rows have, where plain EM crawls: it fills them in only in the rows that have one.

    The likelihood is that of the other columns times that of these given them (Anderson 1957), so the M step takes
    the first from all rows and the second from those few. The maximum is the same.
    """

    def __init__(self, matrix: np.ndarray, is_seldom: np.ndarray) -> None:
        is_asked = ~np.isnan(matrix[:, is_seldom]).all(axis=1)
        self._common, self._share = np.flatnonzero(~is_seldom), is_asked.mean()
        self._asked = IncompleteNormal(matrix[is_asked])
        self._rest = IncompleteNormal(matrix[~is_asked][:, self._common])

    def em_step(self, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        common, both, share = self._common, np.ix_(self._common, self._common), self._share
        centre, spread, asked = self._asked.em_step(mean, covariance)
        rest_centre, rest_spread, rest = self._rest.em_step(mean[common], covariance[both])
        gap = rest_centre - centre[common]
        change = (1 - share) * (rest_spread - spread[both] + share * np.outer(gap, gap))
        slopes = _invert(spread[both]) @ spread[common]
        return centre + (1 - share) * gap @ slopes, spread + slopes.T @ change @ slopes, asked + rest


def fit_em(matrix: np.ndarray, tolerance: float = 1e-9) -> NormalFit:
    """The ML mean and covariance (Dempster, Laird and Rubin 1977), whatever the columns' scales."""
    size = matrix.shape[1]
    flat = [j for j in range(size) if len(np.unique(matrix[~np.isnan(matrix[:, j]), j])) < 2]
    if flat:
        raise SingularCovariance(flat)
    centre, scale = np.nanmean(matrix, axis=0), np.nanstd(matrix, axis=0)
    fit = IncompleteNormal((matrix - centre) / scale).maximise(np.zeros(size), np.eye(size), tolerance)
    jacobian = float(np.sum(~np.isnan(matrix), axis=0) @ np.log(scale))
    return NormalFit(
        centre + scale * fit.mean,
        fit.covariance * np.outer(scale, scale),
        [value - jacobian for value in fit.log_likelihoods],
        fit.converged,
    )


def _invert(covariance: np.ndarray) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(covariance)
    if not eigenvalues[0] > _LEAST_EIGENVALUE:
        weights = np.abs(vectors[:, 0])
        raise SingularCovariance(np.flatnonzero(weights > 0.05 * weights.max()).tolist())
    return np.asarray((vectors / eigenvalues) @ vectors.T)


def _fill(block: _Block, mean: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Deviations from the mean with each gap at its conditional mean, and each pattern's Phi."""
    gaps = block.gaps_of_pattern
    phi = np.linalg.inv(precision[gaps[:, :, None], gaps[:, None, :]])
    deviations = block.values - mean
    if gaps.shape[1]:
        flat = deviations.reshape(-1)
        flat[block.cells] = 0
        pull = (deviations @ precision).reshape(-1)[block.cells]
        flat[block.cells] = -np.einsum("rij,rj->ri", phi[block.pattern_of_row], pull)
    return deviations, phi
