"""A rank-checked basis for a design matrix, and Satterthwaite's df."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from imputeflow.errors import AnalysisError, name_some
from imputeflow.numerics.design import INTERCEPT

# A column counts as aliased when the earlier ones leave less than this share of its length, as in R's lm.
_RANK_TOLERANCE = 1e-7


class Basis:
    """X = `centred` + its column means, and `whitener` T makes `centred` T orthonormal in the weights.

    `back` takes coefficients of that orthonormal basis to coefficients of X. Columns are centred
    only where the first is the intercept. Raises an AnalysisError that names an aliased column.
    """

    def __init__(self, x: np.ndarray, names: Sequence[str], weights: np.ndarray | None = None) -> None:
        n, p = x.shape
        if n <= p:
            raise AnalysisError(f"{n} rows are too few for {p} coefficients. Fit a smaller model.")
        means = np.zeros(p)
        if p and names[0] == INTERCEPT:
            means[1:] = x[:, 1:].mean(axis=0)
        self.centred = x - means
        weighted = self.centred if weights is None else self.centred * np.sqrt(weights)[:, None]
        self.whitener = _inverse_root(weighted, means, names) if p else np.zeros((0, 0))
        self.back = self.whitener.copy()
        self.back[:1] -= means @ self.whitener

    def standardised(self) -> tuple[np.ndarray, np.ndarray]:
        """Uncorrelated columns of mean square 1, and the matrix that takes their coefficients back."""
        scale = np.sqrt(len(self.centred))
        return self.centred @ (self.whitener * scale), self.back * scale


def _inverse_root(x: np.ndarray, means: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """R^-1, with R'R = X'X: by Cholesky where that is accurate, and by QR where it is not."""
    gram = x.T @ x
    lengths = np.sqrt(gram.diagonal())
    if not np.isfinite(lengths).all():
        raise AnalysisError(
            f"'{names[int(np.argmin(np.isfinite(lengths)))]}' is too large to square. Rescale it."
        )
    constant = lengths <= 1e-13 * np.abs(means) * np.sqrt(len(x))
    if constant.any():
        raise AnalysisError(
            f"The term '{names[int(np.argmax(constant))]}' is constant in the rows analysed, so it cannot be "
            "estimated. Take it out of the model, or merge rare levels."
        )
    root, failed = lapack.dpotrf(gram / np.outer(lengths, lengths), clean=1)
    if failed or root.diagonal().min() < 1e-2:
        root = np.asarray(np.linalg.qr(x / lengths, mode="r"))
        aliased = np.flatnonzero(np.abs(root.diagonal()) < _RANK_TOLERANCE)
        if len(aliased):
            at = aliased[0]
            shares = np.linalg.solve(root[:at, :at], root[:at, at])
            raise AnalysisError(
                f"The term '{names[at]}' is a linear combination of "
                f"{name_some(names[each] for each in np.flatnonzero(np.abs(shares) > 1e-6).tolist())}, so it cannot "
                "be estimated. Take one of them out of the model."
            )
    return lapack.dtrtri(root)[0] / lengths[:, None]


def satterthwaite(variances: np.ndarray, slopes: np.ndarray, uncertainty: np.ndarray) -> np.ndarray:
    """df = 2 v^2 / (g'Ag): g is v's gradient in the variance parameters (a column of `slopes`), A their covariance."""
    return 2 * variances**2 / np.sum(slopes * (uncertainty @ slopes), axis=0)
