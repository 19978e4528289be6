"""A chain of normal regressions on incomplete rows: its ML fit, and draws from its posterior.

The likelihood factors into one regression per column where the pattern is monotone (Anderson 1957;
Zhang 2001, chapters 5 and 6). Only the gaps that break that pattern are filled along the way, which
is monotone data augmentation (Li 1988; Schafer 1997, 6.5). Arrays have a leading axis of chains.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from imputeflow.errors import AnalysisError, DataError
from imputeflow.events import Event
from imputeflow.imputation.joint.gaps import Gaps, transposed
from imputeflow.imputation.joint.panel import Equation, Panel
from imputeflow.numerics.solve import Basis

_MOST_EM_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Parameters:
    """`residuals[:, j] @ row` is equation j's error, of variance `variances[:, j]`.

    `slopes` are the covariate effects that all visits share.
    """

    residuals: np.ndarray
    variances: np.ndarray
    slopes: np.ndarray

    @property
    def standardised(self) -> np.ndarray:
        return self.residuals / np.sqrt(self.variances)[:, :, None]

    def of(self, chains: np.ndarray | list[int]) -> "Parameters":
        return Parameters(self.residuals[chains], self.variances[chains], self.slopes[chains])


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """`rows` are the rows with gaps, at their conditional means. The deviance has no 2 pi term."""

    parameters: Parameters
    rows: np.ndarray
    deviance: float
    steps: int
    converged: bool


class Regressions:
    """The equations on some rows of a panel. Row i enters the first `depth[i]` of them.

    `moving` lists the rows with a gap inside their depth; the cross-products of the others never change.
    """

    def __init__(
        self,
        panel: Panel,
        equations: Sequence[Equation],
        rows: np.ndarray,
        depth: np.ndarray,
        jeffreys: bool = False,
    ) -> None:
        self.panel, self.equations, self.rows, self.depth = panel, equations, rows, depth
        count, width = len(equations), panel.matrix.shape[1]
        self.targets = np.array([equation.target for equation in equations], dtype=np.intp)
        within = np.ones((len(rows), width), dtype=bool)
        within[:, self.targets] = np.arange(count) < depth[:, None]
        self.values = np.where(within, panel.matrix[rows], 0)
        missing = np.isnan(self.values)
        is_moving = missing.any(axis=1)
        order = np.flatnonzero(is_moving)[np.argsort(depth[is_moving], kind="stable")]
        self.moving, self.start = rows[order], np.nan_to_num(self.values[order])
        self.gaps = Gaps(missing[order] & np.isin(np.arange(width), self.targets), depth[order])
        self._edges = np.searchsorted(depth[order], np.arange(1, count + 2))
        fixed = [self.values[~is_moving & (depth == each)] for each in range(1, count + 1)]
        self._fixed = np.cumsum([block.T @ block for block in reversed(fixed)], axis=0)[::-1]
        self.sizes = (depth > np.arange(count)[:, None]).sum(axis=1)
        self._lost = np.array([len(equation.predictors) for equation in equations])
        if jeffreys:
            # Jeffreys' prior for the whole covariance matrix, in terms of the regressions (Schafer 1997, 6.5.3).
            self._lost = self._lost[0] + np.arange(count)[::-1]
        self.df = self.sizes - self._lost
        self.slope_count = len(panel.constant)
        self.normals = sum(len(equation.predictors) for equation in equations) + self.slope_count
        self._visits = np.flatnonzero(self.targets >= panel.first_visit)

    def check(self, where: str = "") -> list[Event]:
        """Refuse an equation that the observed values cannot determine, and warn of one with few df."""
        events, names = [], self.panel.names
        for at, equation in enumerate(self.equations):
            name = names[equation.target]
            seen = self.values[(self.depth > at) & ~np.isnan(self.values[:, equation.target])]
            df = len(seen) - max(self._lost[at], len(equation.predictors))
            remedy = "Use fewer covariates or a lower `order`, or merge rare levels."
            if df < 1:
                raise DataError(
                    f"'{name}' has {len(seen)} observed values{where}: too few for its model. {remedy}"
                )
            constant = np.setdiff1d(self.panel.constant, self.panel.shifted)
            shared = constant if at == self._visits[:1].sum() else ()
            block = [*equation.predictors, *shared, equation.target]
            try:
                # A repeated row changes no rank, and lets the target count as one more column.
                padded = np.nan_to_num(np.vstack([seen, seen[:1]])[:, block])
                Basis(padded, [names[column] for column in block])
            except AnalysisError as error:
                raise DataError(f"The model for '{name}' cannot be fitted{where}. {error}") from None
            if df <= 4:
                message = (
                    f"Its model has 4 df or fewer{where}, so its imputed values can be extreme. {remedy}"
                )
                events.append(Event("few_df", name, message))
        return events

    def grams(self, moving: np.ndarray) -> np.ndarray:
        """For each equation, the cross-products of the rows that enter it."""
        grams = np.empty((len(moving), *self._fixed.shape))
        total: np.ndarray | float = 0.0
        for at in reversed(range(len(self.equations))):
            if (block := moving[:, self._edges[at] : self._edges[at + 1]]).shape[1]:
                total = total + transposed(block) @ block
            grams[:, at] = self._fixed[at] + total
        return grams

    def regress(
        self, grams: np.ndarray, slopes: np.ndarray, divisors: np.ndarray, noise: np.ndarray
    ) -> Parameters:
        """Each variance is RSS / divisor, and each b is N(OLS, variance (X'X)^-1) by `noise`.

        Chi-squared divisors and normal noise give a posterior draw under a prior flat in b and in the log
        variance. Sample sizes and zeros give the M step.
        """
        chains, count, width = grams.shape[:3]
        constant = self.panel.constant
        adjusted = self._less_slopes(grams, slopes) if len(constant) else grams
        residuals, variances, used = np.zeros((chains, count, width)), np.empty((chains, count)), 0
        for at, equation in enumerate(self.equations):
            block, size = np.append(equation.predictors, equation.target), len(equation.predictors)
            root = np.linalg.cholesky(adjusted[:, at, block[:, None], block])
            variances[:, at] = root[:, size, size] ** 2 / divisors[:, at]
            shocked = root[:, size, :size] + np.sqrt(variances[:, at, None]) * noise[:, used : used + size]
            solved = np.linalg.solve(transposed(root[:, :size, :size]), shocked[:, :, None])
            residuals[:, at, equation.predictors] = -solved[:, :, 0]
            residuals[:, at, equation.target] = 1
            used += size
        if len(constant):
            slopes = self._shared_slopes(grams, residuals, variances, noise[:, used:])
        return Parameters(residuals, variances, slopes)

    def _less_slopes(self, grams: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The cross-products once the shared slopes' part is taken from each visit. The lower triangle is read."""
        subtract = np.tile(np.eye(grams.shape[2]), (len(grams), 1, 1, 1))
        subtract[:, 0, self.panel.constant, self.panel.first_visit :] = -slopes[:, :, None]
        adjusted = grams.copy()
        adjusted[:, self._visits] = (
            transposed(subtract) @ np.ascontiguousarray(grams[:, self._visits]) @ subtract
        )
        return adjusted

    def _shared_slopes(
        self, grams: np.ndarray, residuals: np.ndarray, variances: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """Generalised least squares for c, where visit j's error is u_j'w - k_j z'c. Writes c into `residuals`."""
        constant = self.panel.constant
        k = residuals[:, :, self.panel.first_visit :].sum(axis=2)
        precision, pull = 0.0, 0.0
        for at in self._visits:
            weight = (k[:, at] / variances[:, at])[:, None, None]
            precision = precision + weight * k[:, at, None, None] * grams[:, at, constant[:, None], constant]
            pull = pull + weight * (grams[:, at] @ residuals[:, at, :, None])[:, constant]
        shocks = np.ascontiguousarray(np.linalg.cholesky(precision)) @ np.ascontiguousarray(noise[:, :, None])
        slopes = np.linalg.solve(precision, pull + shocks)[:, :, 0]
        for at in self._visits:
            residuals[:, at, constant] = -k[:, at, None] * slopes
        return slopes

    def maximise(self, start: Parameters | None = None, tolerance: float = 1e-9) -> MaximumLikelihood:
        """EM, which is the factored ML fit in one step where the pattern is monotone.

        Each M step fits the equations themselves, so the fit is ML at any order, and no projection.
        """
        count, width = self._fixed.shape[:2]
        start = start or Parameters(
            np.eye(width)[None, self.targets], np.ones((1, count)), np.zeros((1, self.slope_count))
        )
        return maximise_together([self], start, tolerance)[0]

    def expected_grams(self, model: np.ndarray) -> np.ndarray:
        """The E step."""
        rows = self.start[None].copy()
        covariances, _ = self.gaps.expect(rows, model)
        return self.grams(rows) + covariances

    def fit_at(self, found: Parameters, steps: int, converged: bool) -> MaximumLikelihood:
        rows, model = self.start[None].copy(), found.standardised
        _, log_determinants = self.gaps.expect(rows, model)
        squares = np.einsum("jd,jde,je->", model[0], self.grams(rows)[0], model[0])
        scales = np.array([self.panel.scaling[self.panel.names[target]][1] for target in self.targets])
        seen = self.sizes - self.gaps.missing[:, self.targets].sum(axis=0)
        deviance = (
            squares + self.sizes @ np.log(found.variances[0]) + log_determinants + 2 * seen @ np.log(scales)
        )
        return MaximumLikelihood(found, rows[0], float(deviance), steps, converged)

    @property
    def parameter_count(self) -> int:
        return self.normals + len(self.equations)


def maximise_together(
    fits: Sequence[Regressions], start: Parameters, tolerance: float
) -> list[MaximumLikelihood]:
    """EM for the same equations on several sets of rows. They share each M step, and each stops by itself."""
    found: dict[int, MaximumLikelihood] = {}
    pending, old = np.arange(len(fits)), start.of(np.zeros(len(fits), dtype=np.intp))
    sizes = np.array([each.sizes for each in fits])
    for step in range(1, _MOST_EM_STEPS + 1):
        grams = [
            fits[at].expected_grams(model[None])
            for at, model in zip(pending.tolist(), old.standardised, strict=True)
        ]
        noise = np.zeros((len(pending), fits[0].normals))
        new = fits[0].regress(np.concatenate(grams), old.slopes, sizes[pending], noise)
        change = np.maximum(
            np.abs(new.residuals - old.residuals).max(axis=(1, 2)),
            np.abs(np.log(new.variances / old.variances)).max(axis=1),
        )
        goes_on = (change > tolerance) & (step < _MOST_EM_STEPS)
        for at in np.flatnonzero(~goes_on).tolist():
            found[pending[at]] = fits[pending[at]].fit_at(new.of([at]), step, bool(change[at] <= tolerance))
        pending, old = pending[goes_on], new.of(goes_on)
        if not len(pending):
            break
    return [found[at] for at in range(len(fits))]
