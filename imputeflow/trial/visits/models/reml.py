"""REML for repeated measures, with Satterthwaite's df, Kenward and Roger's variance, and the sandwich.

y_i ~ N(B'x_i, S) at the visits seen, with vec(B) = L b, and one S for each group of subjects. With
F = (X'V^-1 X)^-1, P = V^-1 - V^-1 X F X'V^-1 and e = Py, the deviance has gradient tr(P V_r) - e'V_r e and Hessian
tr(P V_rs) - tr(P V_r P V_s) + 2 e'V_r P V_s e - e'V_rs e (Jennrich and Schluchter 1986). Subjects who share a
pattern enter by their cross-products, so P is never formed. Derivatives are taken in the elements of S, and carried
to a structure's parameters by the chain rule.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_solve, lapack

from imputeflow.errors import AnalysisError
from imputeflow.numerics.maximiser import Likelihood, NoMaximum, Search, maximise
from imputeflow.numerics.solve import satterthwaite
from imputeflow.trial.visits.models.structures import Structure

_SEARCH = Search(least_gain=5e-15, rounding=1e-10, is_concave=True)
# The derivatives of X'V^-1 X would fill visits^4 numbers for each pair of covariates, so they come in slabs.
_SLAB_NUMBERS = 1_000_000
_NO_DATA = "no subject is seen at the pair of visits, or the lag, that one of its parameters describes"
_SINGULAR = "it is not positive definite, since too few subjects are seen together or a visit repeats others"
_UNSETTLED = "REML did not converge to a maximum"


class CovarianceError(AnalysisError):
    """This structure cannot be estimated; another may be. `reason` completes "It failed, because"."""

    reason = ""


def _failure(reason: str) -> CovarianceError:
    error = CovarianceError(reason)
    error.reason = reason
    return error


@dataclass(frozen=True, eq=False)
class _State:
    """The fit at one theta. `inverses` has a matrix for each pattern, 0 at its missed visits, and root root' = F."""

    theta: np.ndarray
    sigmas: np.ndarray
    deviance: float
    coefficients: np.ndarray
    root: np.ndarray
    inverses: np.ndarray
    squares: np.ndarray
    crossed: np.ndarray


class Reml(Likelihood):
    """`y` has NaN at a missed visit, and each subject has some visit. The constructor finds the maximum.

    `deviance` includes (N - rank X) log 2 pi, and `uncertainty` is W = 2 H^-1, the covariance of the parameters.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, spread: np.ndarray, structure: Structure, group: np.ndarray
    ) -> None:
        self._x, self._y, self._spread, self._structure = x, y, spread, structure
        self._q, self._p = q, p = x.shape[1], y.shape[1]
        keys = np.ascontiguousarray(np.column_stack([group, ~np.isnan(y)]).astype(">u2"))
        _, firsts, self._member, self._counts = np.unique(
            keys.view(f"V{2 * p + 2}").ravel(), return_index=True, return_inverse=True, return_counts=True
        )
        seen, self._group = ~np.isnan(y[firsts]), group[firsts]
        self._pairs = seen[:, :, None] & seen[:, None, :]
        both = np.hstack([x, np.nan_to_num(y)])[np.argsort(self._member, kind="stable")]
        blocks = np.split(both, np.cumsum(self._counts)[:-1])
        grams = np.array([block.T @ block for block in blocks])
        self._xx, self._xy, self._yy = grams[:, :q, :q], grams[:, :q, q:], grams[:, q:, q:]
        # Rows with each pattern's X'X, and no more than q of them.
        roots = [
            block[:, :q] if len(block) <= q else np.linalg.qr(block[:, :q], mode="r") for block in blocks
        ]
        self._roots, self._root_pattern = (
            np.vstack(roots),
            np.repeat(range(len(roots)), list(map(len, roots))),
        )
        self._groups = [self._group == each for each in range(group.max() + 1)]
        self._rows, self._columns = np.tril_indices(p)
        self._halves = np.where(self._rows == self._columns, 0.5, 1.0)
        self._element_at = np.zeros((p, p), dtype=np.intp)
        for one, other in ((self._rows, self._columns), (self._columns, self._rows)):
            self._element_at[one, other] = np.arange(len(one))
        try:
            self._maximise(self._start())
        except np.linalg.LinAlgError:
            raise _failure(_SINGULAR) from None
        state = self._state
        self.coefficients, self.sigmas = state.coefficients, state.sigmas
        self.covariance = state.root @ state.root.T
        self.observations = int((~np.isnan(y)).sum())
        self.deviance = state.deviance + (self.observations - spread.shape[1]) * np.log(2 * np.pi)

    def _start(self) -> np.ndarray:
        """From least-squares residuals. With no gaps and no constant slope, that is the unstructured estimate."""
        x, y = self._x, self._y
        filled = np.nan_to_num(y)
        residuals = filled - x @ np.linalg.lstsq(x, filled)[0]
        sigma = residuals.T @ residuals / (len(x) - self._q) + np.diag(np.isnan(y).mean(axis=0))
        theta = self._structure.start(sigma)
        jacobian = self._structure.jacobian(theta)
        for members in self._groups:
            known = self._pairs[members].any(axis=0)[self._rows, self._columns]
            if not (known.all() if jacobian is None else _has_full_rank(jacobian[known])):
                raise _failure(_NO_DATA)
        return np.tile(theta, (len(self._groups), 1))

    def _at(self, theta: np.ndarray) -> _State | None:
        sigmas = np.array([self._structure.elements(each)[self._element_at] for each in theta])
        if not np.isfinite(sigmas).all() or np.linalg.eigvalsh(sigmas)[:, 0].min() <= 1e-10:
            return None
        padded = np.where(self._pairs, sigmas[self._group], np.eye(self._p))
        inverses = np.linalg.inv(padded) * self._pairs
        lower = np.linalg.cholesky(self._information(inverses))
        root = np.linalg.inv(lower).T
        coefficients = root @ (root.T @ (self._spread.T @ (self._xy @ inverses).sum(axis=0).T.ravel()))
        b = self._by_visit(coefficients).T
        crossed = self._xy - self._xx @ b
        squares = self._yy - b.T @ crossed - self._xy.swapaxes(1, 2) @ b
        deviance = self._counts @ np.linalg.slogdet(padded)[1] + 2 * np.log(lower.diagonal()).sum()
        deviance += np.sum(inverses * squares)
        return _State(theta, sigmas, deviance, coefficients, root, inverses, squares, crossed)

    def _by_visit(self, coefficients: np.ndarray) -> np.ndarray:
        return (self._spread @ coefficients).reshape(self._p, self._q, *coefficients.shape[1:])

    def _information(self, weights: np.ndarray) -> np.ndarray:
        """X' weights X, where `weights` has a matrix for each pattern."""
        whole = np.tensordot(weights, self._xx, (0, 0)).swapaxes(1, 2)
        return self._spread.T @ whole.reshape(self._p * self._q, -1) @ self._spread

    def _folded(self, matrices: np.ndarray) -> np.ndarray:
        """tr(E_r A) for each element r, where the first two axes hold A."""
        both = matrices[self._rows, self._columns] + matrices[self._columns, self._rows]
        return both * self._halves.reshape(-1, *[1] * (both.ndim - 1))

    def _traces(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The sum over patterns of tr(E_r left E_s right)."""
        return self._folded(
            np.moveaxis(self._folded(np.tensordot(left, right, (0, 0)).swapaxes(1, 2)), 0, -1)
        )

    def _weighted_designs(self, state: _State, directions: np.ndarray) -> list[np.ndarray]:
        """For each group V^-1 X directions, indexed by visit, direction and row."""
        designs = state.inverses[self._root_pattern] @ np.tensordot(
            self._roots, self._by_visit(directions), (1, 1)
        )
        return [
            np.ascontiguousarray(designs[members[self._root_pattern]].transpose(1, 2, 0))
            for members in self._groups
        ]

    def _in_parameters(self, theta: np.ndarray, by_group: list[np.ndarray]) -> np.ndarray:
        """From a row for each element in each group, to a row for each parameter."""
        jacobians = map(self._structure.jacobian, theta)
        return np.concatenate([a if j is None else j.T @ a for j, a in zip(jacobians, by_group, strict=True)])

    def _slabs(self, state: _State) -> Iterator[np.ndarray]:
        """M_r = root' X'V^-1 V_r V^-1 X root for every parameter r, a few of its rows at a time."""
        designs, p, count = self._weighted_designs(state, state.root), self._p, len(state.root)
        size = max(1, _SLAB_NUMBERS // (p * p * count))
        for first in range(0, count, size):
            parts = []
            for z in designs:
                product = z[:, first : first + size].reshape(-1, z.shape[2]) @ z.reshape(-1, z.shape[2]).T
                folded = self._folded(product.reshape(p, -1, p, count).swapaxes(1, 2))
                parts.append(folded.reshape(len(folded), -1))
            yield self._in_parameters(state.theta, parts)

    def _derivatives(self, state: _State, coupling: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradient, and the expected and observed Hessians. `coupling` is tr(M_r M_s)."""
        w, theta, structure = state.inverses, state.theta, self._structure
        directions = self._by_visit(state.root)
        fitted = np.tensordot(self._xx, np.tensordot(directions, directions, (2, 2)), ((1, 2), (1, 3)))
        counted, of_fit, of_errors = self._counts[:, None, None] * w, w @ fitted @ w, w @ state.squares @ w
        gradients, expected, observed, pulls = [], [], [], []
        for members, own in zip(self._groups, theta, strict=True):
            gradients.append(self._folded((counted - of_fit - of_errors)[members].sum(axis=0)))
            jacobian = structure.jacobian(own)
            traces = [self._traces(w[members], each[members]) for each in (counted - 2 * of_fit, of_errors)]
            plain, errors = traces if jacobian is None else (jacobian.T @ each @ jacobian for each in traces)
            expected.append(plain)
            observed.append(2 * errors - plain + structure.curvature(own, gradients[-1]))
            pull = np.tensordot(w[members], state.crossed[members] @ w[members], (0, 0))
            pulls.append(np.tensordot(self._folded(pull.transpose(0, 3, 1, 2)), directions, 2))
        pulled = self._in_parameters(theta, pulls)
        return (
            self._in_parameters(theta, [each[:, None] for each in gradients])[:, 0],
            block_diag(*expected) + coupling,
            block_diag(*observed) - coupling - 2 * pulled @ pulled.T,
        )

    def _maximise(self, theta: np.ndarray) -> None:
        if self.evaluate(theta.ravel()) == -np.inf:
            raise _failure(_SINGULAR)
        try:
            factor = maximise(self, theta.ravel(), _SEARCH, value=-self._state.deviance / 2).factor
        except NoMaximum as failure:
            raise _failure(_UNSETTLED if failure.cause == "unsettled" else _SINGULAR) from None
        if not self._is_concave:
            raise _failure(_UNSETTLED)
        self.uncertainty = cho_solve((factor, True), np.eye(theta.size))

    def evaluate(self, parameters: np.ndarray) -> float:
        state = self._at(parameters.reshape(len(self._groups), -1))
        if state is None:
            return -np.inf
        self._state = state
        return -state.deviance / 2

    def gradient(self) -> np.ndarray:
        """It finds the information too: the observed where that is positive definite, and else the expected."""
        state = self._state
        coupling = sum((slab @ slab.T for slab in self._slabs(state)), np.zeros((state.theta.size,) * 2))
        gradient, expected, observed = self._derivatives(state, coupling)
        self._is_concave = not lapack.dpotrf(observed)[1]
        self._curvature = observed if self._is_concave else expected
        return -gradient / 2

    def information(self) -> np.ndarray:
        return self._curvature / 2

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """2 (l'Fl)^2 / (g'Wg) for each row l, where g_r = u'V_r u and u = V^-1 X F l (Giesbrecht and Burns 1985)."""
        directions = self.covariance @ contrasts.T
        designs = (z.swapaxes(0, 1) for z in self._weighted_designs(self._state, directions))
        slopes = [self._folded((u @ u.swapaxes(1, 2)).transpose(1, 2, 0)) for u in designs]
        variances = np.sum(contrasts.T * directions, axis=0)
        return satterthwaite(variances, self._in_parameters(self._state.theta, slopes), self.uncertainty)

    def kenward_roger(self, linear: bool) -> np.ndarray:
        """F + F X'V^-1 [sum W_rs (2 V_r P V_s - V_rs / 2)] V^-1 X F (Kenward and Roger 1997).

        The `linear` form leaves out V_rs.
        """
        state, count, size = self._state, len(self.covariance), self._state.theta.shape[1]
        inner, at = np.empty_like(state.inverses), self._element_at
        for group, (members, theta) in enumerate(zip(self._groups, state.theta, strict=True)):
            own = self.uncertainty[group * size : (group + 1) * size, group * size : (group + 1) * size]
            jacobian = self._structure.jacobian(theta)
            of_elements = own if jacobian is None else jacobian @ own @ jacobian.T
            inner[members] = 2 * np.tensordot(
                state.inverses[members], of_elements[at][:, :, at], ((1, 2), (1, 2))
            )
            if not linear:
                inner[members] -= self._structure.bend(theta, own)[at] / 2
        added = state.root.T @ self._information(state.inverses @ inner @ state.inverses) @ state.root
        for slab in self._slabs(state):
            added -= 2 * slab.reshape(-1, count).T @ (self.uncertainty @ slab).reshape(-1, count)
        return self.covariance + state.root @ added @ state.root.T

    def sandwich(self) -> np.ndarray:
        """F (sum over subjects of s s') F, with s = X_i'V_i^-1 (y_i - X_i b) (Liang and Zeger 1986)."""
        residuals = np.nan_to_num(self._y - self._x @ self._by_visit(self.coefficients).T)
        for pattern, inverse in enumerate(self._state.inverses):
            residuals[self._member == pattern] @= inverse
        scores = (residuals[:, :, None] * self._x[:, None, :]).reshape(len(residuals), -1) @ self._spread
        return self.covariance @ (scores.T @ scores) @ self.covariance


def _has_full_rank(matrix: np.ndarray) -> bool:
    lengths = np.linalg.norm(matrix, axis=0)
    return bool(lengths.all()) and np.linalg.matrix_rank(matrix / lengths) == matrix.shape[1]
