"""Bayesian regressions that fill some subjects' outcomes at one visit from other subjects', many sets at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from imputeflow.imputation.joint.gaps import transposed
from imputeflow.imputation.joint.panel import Panel

# With fewer, the imputed values have no variance.
FEWEST_DF = 3


@dataclass(frozen=True, eq=False)
class Block:
    """The regression of column `target` on `predictors` in the donors' rows, for the recipients' rows.

    s^2 = RSS / chi2(n - q), b* ~ N(b, s^2 (X'X)^-1) and y* = x'b* + s z, under a prior flat in b and log s.
    """

    target: int
    predictors: np.ndarray
    donors: np.ndarray
    recipients: np.ndarray

    @property
    def df(self) -> int:
        return len(self.donors) - len(self.predictors)

    def is_estimable(self, matrix: np.ndarray, fewest_df: int = FEWEST_DF) -> bool:
        """From the donors whose values are all observed. An exact fit would leave no spread to draw."""
        seen = matrix[np.ix_(self.donors, np.append(self.predictors, self.target))]
        seen = seen[~np.isnan(seen).any(axis=1)]
        return (
            self.df >= fewest_df and len(seen) > 0 and np.linalg.matrix_rank(seen, rtol=1e-7) == seen.shape[1]
        )

    def draw(
        self, matrices: np.ndarray, normals: np.ndarray, chi_square: np.ndarray, without: int = -1
    ) -> tuple[np.ndarray, np.ndarray]:
        """The recipients' means and their errors, a row for each set. Zeros for `normals` give the fitted values."""
        q, donors = len(self.predictors), self.donors[self.donors != without]
        seen = np.ascontiguousarray(matrices[:, donors[:, None], np.append(self.predictors, self.target)])
        root = np.linalg.cholesky(transposed(seen) @ seen)
        spread = (root[:, q, q] / np.sqrt(chi_square))[:, None]
        slopes = np.linalg.solve(
            transposed(root[:, :q, :q]), (root[:, q, :q] + spread * normals[:, :q])[:, :, None]
        )
        new = np.ascontiguousarray(matrices[:, self.recipients[:, None], self.predictors])
        return (new @ slopes)[:, :, 0], spread * normals[:, q:]


def with_noise(
    blocks: Sequence[Block], rngs: Sequence[np.random.Generator] | None
) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
    """Each block with its normals and its chi-square, a row for each set. Without generators, one row of none."""
    sizes = [len(block.predictors) + len(block.recipients) for block in blocks]
    if rngs is None or not blocks:
        normals, chi_squares = np.zeros((1, sum(sizes))), np.ones((1, len(blocks)))
    else:
        df = np.array([block.df for block in blocks], dtype=float)
        normals = np.array([rng.standard_normal(sum(sizes)) for rng in rngs])
        chi_squares = np.array([rng.chisquare(df) for rng in rngs])
    return zip(blocks, np.split(normals, np.cumsum(sizes), axis=1), chi_squares.T, strict=False)


def columns_among(panel: Panel, names: Sequence[str], rows: np.ndarray) -> list[int]:
    """The panel's columns for these covariates, with no indicator for a level that none of the rows has."""
    columns: list[int] = []
    for name in (name for name in names if name in panel.places):
        places = panel.places[name]
        if name in panel.categorical and name not in panel.incomplete_categorical:
            indicators = panel.matrix[rows][:, places]
            places = places[indicators.any(axis=0)][int(indicators.any(axis=1).all()) :]
        columns += places.tolist()
    return columns
