"""An outcome model's random effects, drawn in the chain. Given them the rows are independent."""

from collections.abc import Callable

import numpy as np

from imputeflow.imputation.random_effects import effect_names
from imputeflow.imputation.srmi.design import Term
from imputeflow.imputation.srmi.outcomes import families
from imputeflow.imputation.srmi.outcomes.families import Rows
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel
from imputeflow.numerics.groups import group_sums

# Gives each row's log density, with its slope and bend in one equation.
Derivatives = Callable[..., tuple[np.ndarray, np.ndarray, np.ndarray]]
_MOST_STEPS = 25
# Before this many draws, every proposal is accepted: the start may lie where none would ever be.
_FREE_DRAWS = 4


class RandomEffects:
    """eta_i = x_i'b + w_i'u_g, with u_g ~ N(0, S) (Enders, Du and Keller 2020). One `draw` makes four moves:

    1. each u_g by Metropolis and Hastings, proposed from the normal at its mode;
    2. the scale of each effect as if it were a coefficient, which frees a variance near 0 (Liu, Rubin and Wu 1998);
    3. the coefficients that the effects could stand in for, with each eta_i held (Yu and Meng 2011);
    4. S from its inverse Wishart law.
    """

    def __init__(self, model: OutcomeModel, derivatives: Derivatives) -> None:
        self._derivatives = derivatives
        assert model.clustering is not None
        self._model, self._cluster = model, model.clustering.numbers
        self.columns = [0, *(column for term in model.slopes for column in term.columns)]
        self.values = np.zeros((model.clustering.count, len(self.columns)))
        self._precision, self._draws = 2 * np.eye(len(self.columns)), 0
        self._absorbed: np.ndarray | None = None

    @property
    def covariance(self) -> np.ndarray:
        return np.linalg.inv(self._precision)

    @property
    def names(self) -> list[str]:
        slopes = [
            term.name if term.width == 1 else f"{term.name}[{number}]"
            for term in self._model.slopes
            for number in range(1, term.width + 1)
        ]
        return effect_names(self._model.outcome.response[0].text, slopes)

    def of(self, features: np.ndarray, rows: np.ndarray, term: Term | None = None) -> np.ndarray:
        """What they add in these rows, which have these features: all of them, or one term's."""
        places = [self.columns.index(column) for column in term.columns] if term else slice(None)
        return np.vecdot(features, self.values[:, places][self._cluster[rows]])

    def draw(
        self,
        z: np.ndarray,
        rows: Rows,
        linear: np.ndarray,
        coefficients: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """`linear` holds the rows' predictors and `coefficients` the first equation's. Both are kept up to date."""
        self._rows, self._linear, self._group = rows, linear, self._cluster[rows.numbers]
        self._w, self._fixed = z[:, self.columns][rows.numbers], linear[0] - rows.offsets
        self._draws += 1
        self._draw_effects(rng)
        self._draw_scales(rng)
        linear[0] = self._fixed + np.vecdot(self._w, self.values[self._group])
        self._trade_with_coefficients(z, coefficients, rng)
        self._draw_covariance(rng)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Within each cluster, of an array with a line for each row."""
        sums = group_sums(values.reshape(len(values), -1), self._group, len(self.values))
        return sums.reshape(-1, *values.shape[1:])

    def _at(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's log density, slope and bend."""
        self._linear[0] = self._fixed + np.vecdot(self._w, effects[self._group])
        return self._derivatives(self._model.kind, self._rows.responses, self._rows.sizes, self._linear, 0)

    def _draw_effects(self, rng: np.random.Generator) -> None:
        w, mode, is_exact = self._w, self.values, self._model.kind == families.NUMBER
        current, slopes, bends = self._at(mode)
        for _ in range(_MOST_STEPS):
            information = self._sums((w.T * bends).T[:, :, None] * w[:, None, :]) + self._precision
            gradient = self._sums((w.T * slopes).T) - mode @ self._precision
            step = np.linalg.solve(information, gradient[:, :, None])[:, :, 0]
            mode = mode + (step if is_exact else step / np.abs(step).max(axis=1, keepdims=True).clip(min=1))
            if is_exact or np.vecdot(step, gradient).max() < 0.5:
                break
            _, slopes, bends = self._at(mode)
        upper, noise = np.linalg.cholesky(information, upper=True), rng.standard_normal(mode.shape)
        proposed = mode + np.linalg.solve(upper, noise[:, :, None])[:, :, 0]
        if not is_exact and self._draws > _FREE_DRAWS:
            held, back = self.values, np.matvec(upper, self.values - mode)
            gain = self._sums(self._at(proposed)[0] - current)
            gain += (np.vecdot(held @ self._precision, held) - np.vecdot(back, back)) / 2
            gain -= (np.vecdot(proposed @ self._precision, proposed) - np.vecdot(noise, noise)) / 2
            proposed = np.where((gain > -rng.standard_exponential(len(gain)))[:, None], proposed, held)
        self.values = proposed

    def _draw_scales(self, rng: np.random.Generator) -> None:
        parts = self._w * self.values[self._group]
        _, slopes, bends = self._at(self.values)
        information = (parts.T * bends) @ parts + 4 * np.eye(parts.shape[1])
        noise = np.linalg.cholesky(information) @ rng.standard_normal(len(information))
        scales = (1 + np.linalg.solve(information, slopes @ parts + noise)).clip(0.2, 2)
        self.values, self._precision = self.values * scales, self._precision / np.outer(scales, scales)

    def _trade_with_coefficients(
        self, z: np.ndarray, coefficients: np.ndarray, rng: np.random.Generator
    ) -> None:
        """A column x is absorbed if x_i = w_i'c_g in each cluster: b + d and u_g - d c_g then fit alike."""
        equations, w = self._model.equations, self._w
        places = np.arange(equations.starts[1]) if self._absorbed is None else self._absorbed
        x = z[:, equations.columns[places]][self._rows.numbers]
        squares = self._sums(w[:, :, None] * w[:, None, :]) + 1e-10 * np.eye(w.shape[1])
        sums = self._sums(w[:, :, None] * x[:, None, :])
        parts = np.linalg.inv(squares) @ sums
        # What the clusters' own regressions leave of each column's sum of squares.
        totals = np.einsum("ik,ik->k", x, x)
        is_absorbed = totals - np.einsum("grk,grk->k", parts, sums) < 1e-8 * totals
        if self._model.kind == families.HAZARD:
            is_absorbed &= places > 0
        self._absorbed, parts = places[is_absorbed], parts[:, :, is_absorbed]
        if not len(self._absorbed):
            self._absorbed = None
            return
        columns, priors = equations.columns[self._absorbed], equations.precisions[self._absorbed]
        weighted = self._precision @ parts
        information = np.tensordot(parts, weighted, ((0, 1), (0, 1))) + np.diag(priors)
        gradient = np.einsum("grk,gr->k", weighted, self.values) - priors * coefficients[columns]
        noise = np.linalg.cholesky(information) @ rng.standard_normal(len(information))
        shift = np.linalg.solve(information, gradient + noise)
        coefficients[columns] += shift
        self.values = self.values - parts @ shift

    def _draw_covariance(self, rng: np.random.Generator) -> None:
        """Bartlett's decomposition, under a prior that is about flat in each SD."""
        count, size = self.values.shape
        lower = np.tril(rng.standard_normal((size, size)), -1)
        lower += np.diag(np.sqrt(rng.chisquare(max(count - 1, size + 2) - np.arange(size))))
        root = np.linalg.solve(np.linalg.cholesky(self.values.T @ self.values + 1e-6 * np.eye(size)).T, lower)
        self._precision = root @ root.T
