"""One chain's outcome models: their parameters, drawn once in each iteration, and the weights that they give."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from imputeflow.imputation.conditional.regression import FitFailure
from imputeflow.imputation.random_effects import covariance_traces
from imputeflow.imputation.srmi.outcomes import families, plain_densities, plain_posterior
from imputeflow.imputation.srmi.outcomes.effects import Derivatives, RandomEffects
from imputeflow.imputation.srmi.outcomes.families import Likelihoods, Rows
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel
from imputeflow.imputation.srmi.variables import Values, Variable, View
from imputeflow.numerics.likelihoods.cox import AtRisk, RiskSets, Steps

# Gibbs rounds in the first iteration, which starts from nothing; and in later ones where equations lean on each other.
_FIRST_ROUNDS, _ROUNDS = 8, 2
_NO_RISK_SETS = (
    AtRisk(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool)),
    Steps(np.zeros(0, np.int64), np.zeros(0), np.zeros(0)),
)


class Routines(NamedTuple):
    """The kernels, or their NumPy twins. `lent` gives a generator in the form in which they take it."""

    draw_parameters: Callable[..., int]
    derivatives: Derivatives
    log_densities: Callable[..., np.ndarray]
    lent: Callable[[np.random.Generator], AbstractContextManager[Any]]


def _routines(kind: int, may_compile: bool) -> Routines:
    if not may_compile and kind != families.HAZARD:
        densities = plain_densities.derivatives, plain_densities.log_densities
        return Routines(plain_posterior.draw_parameters, *densities, nullcontext)
    from imputeflow.imputation.srmi.outcomes.densities import log_densities
    from imputeflow.imputation.srmi.outcomes.posterior import derivatives, draw_parameters
    from imputeflow.numerics.generators import lent

    return Routines(draw_parameters, derivatives, log_densities, lent)


def outcome_fits(
    models: Sequence[OutcomeModel], rng: np.random.Generator, may_compile: bool
) -> tuple[Likelihoods, list["OutcomeFit"]]:
    """Each fit keeps its parameters in its own part of the arrays, which the compiled updates read."""
    ends = np.cumsum([0, *(len(model.intercepts) for model in models)], dtype=np.int64)
    rows, width = models[0].design.matrix.shape
    shared = Likelihoods(
        np.column_stack([[model.kind for model in models], ends[:-1], ends[1:]]).astype(np.int64),
        np.zeros((ends[-1], width)),
        np.tile([-np.inf, np.inf], (ends[-1], 1)),
        np.empty((len(models), rows)),
        np.empty((len(models), rows)),
        np.full((len(models), families.POINTS), np.nan),
    )
    return shared, [OutcomeFit(model, shared, at, rng, may_compile) for at, model in enumerate(models)]


class OutcomeFit:
    def __init__(
        self, model: OutcomeModel, shared: Likelihoods, at: int, rng: np.random.Generator, may_compile: bool
    ) -> None:
        self.model = model
        self.routines = _routines(model.kind, may_compile)
        self._rng = rng
        equations = slice(*shared.kinds[at, 1:])
        self.coefficients, self._limits = shared.coefficients[equations], shared.limits[equations]
        self.y, self.sizes, self._table = shared.responses[at], shared.sizes[at], shared.tables[at]
        self.coefficients[:, 0] = model.intercepts
        self.effects = RandomEffects(model, self.routines.derivatives) if model.clustering else None
        self.hazard = np.zeros(1)
        # The analyses' coefficients after each draw. Those of strata are no one's aim, and may not be identified.
        self.trace: list[np.ndarray] = []
        self._covariances: list[np.ndarray] = []
        traced = (term for term in model.analysed if not term.sources <= model.outcome.strata_columns)
        self._analysed = np.array([column for term in traced for column in term.columns], np.intp)

    def draw(self, z: np.ndarray, values: Values) -> None:
        """The covariates start without the response, so the first parameters come from the rows that were observed."""
        model, is_first = self.model, not self.trace
        if model.uses_imputed_response:
            self._take(*model.data(values.at()))
        elif is_first:
            self._take(*model.observed)
        rows = self.rows if not is_first or model.first_rows is None else self._rows_at(model.first_rows)
        is_coupled = model.kind in (families.MULTINOMIAL, families.CUMULATIVE, families.ZERO_INFLATED)
        rounds = _FIRST_ROUNDS if is_first else _ROUNDS if is_coupled or self.effects else 1
        for _ in range(rounds if self.effects else 1):
            self.linear = self._draw_fixed(z, rows, 1 if self.effects else rounds)
            if self.effects:
                self.effects.draw(z, rows, self.linear, self.coefficients[0], self._rng)
        if model.kind in (families.NUMBER, families.COUNT, families.ZERO_INFLATED):
            self._limits[1] = self.linear[1].min(), self.linear[1].max()
        self.trace.append(self.coefficients[0, self._analysed])
        if self.effects:
            self._covariances.append(self.effects.covariance)

    def effect_traces(self) -> dict[str, np.ndarray]:
        """Of the random effects, on the model's standardised scale. The first iteration draws none."""
        if not (self.effects and self._covariances):
            return {}
        covariances = np.array([np.full_like(self._covariances[0], np.nan), *self._covariances])
        return covariance_traces(covariances, self.effects.names)

    def _take(self, y: np.ndarray, sizes: np.ndarray, risk_sets: RiskSets | None) -> None:
        self.y[:], self.sizes[:], self.risk_sets = y, sizes, risk_sets
        self.hazard = np.zeros(self.risk_sets.count + 1 if self.risk_sets else 1)
        self.rows = self._rows_at(np.flatnonzero(~np.isnan(y)))

    def _rows_at(self, numbers: np.ndarray) -> Rows:
        y, sets = self.y[numbers], self.risk_sets
        at_risk, steps = _NO_RISK_SETS
        if sets:
            from imputeflow.numerics.likelihoods.cox_kernels import steps_of

            at_risk = AtRisk(sets.entries[numbers], sets.exits[numbers], sets.opens)
            steps = steps_of(at_risk, y, y, False)
        return Rows(numbers.astype(np.uint32), y, self.sizes[numbers], np.zeros(len(numbers)), at_risk, steps)

    def _draw_fixed(self, z: np.ndarray, rows: Rows, rounds: int) -> np.ndarray:
        model, linear = self.model, np.empty((len(self.coefficients), len(rows.numbers)))
        if self.effects:
            rows.offsets[:] = self.effects.of(z[:, self.effects.columns][rows.numbers], rows.numbers)
        table = self._table if model.has_smooth_errors else self._table[:0]
        arrays = self.coefficients, linear, self.hazard, table
        with self.routines.lent(self._rng) as rng:
            status = self.routines.draw_parameters(
                model.kind, z.T, rows, model.equations, *arrays, rounds, rng
            )
        if status < 0:
            raise FitFailure("the model of the analysis's response did not converge")
        if self.risk_sets:
            self.sizes[:] = self.hazard[self.risk_sets.exits] - self.hazard[self.risk_sets.entries]
            rows.sizes[:] = self.sizes[rows.numbers]
        return linear

    def predict(self, opened: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each equation's linear predictor, for these rows of the matrix."""
        linear = self.coefficients @ opened.T
        if self.effects:
            linear[0] += self.effects.of(opened[:, self.effects.columns], rows)
        return linear

    def within_limits(self, linear: np.ndarray) -> np.ndarray:
        """A spread is not trusted beyond the fitted rows."""
        return np.ascontiguousarray(linear.clip(self._limits[:, :1], self._limits[:, 1:]))

    def weigher(self, variable: Variable, opened: np.ndarray) -> "Weigher":
        return Weigher(self, variable.name, opened, variable.missing)

    def log_densities(self, rows: np.ndarray, linear: np.ndarray) -> np.ndarray:
        kind, linear = self.model.kind, self.within_limits(linear)
        return self.routines.log_densities(kind, self.y[rows], self.sizes[rows], linear, self._table, True)


class Weigher:
    """log p(response | covariates) for proposals of one column, whose `missing` rows of the matrix are `opened`."""

    def __init__(self, fit: OutcomeFit, name: str, opened: np.ndarray, missing: np.ndarray) -> None:
        model, others = fit.model, opened.copy()
        self._fit, self._missing = fit, missing
        self._moving = [
            term for term in dict.fromkeys([*model.terms, *model.spread_terms]) if name in term.sources
        ]
        for term in self._moving:
            others[:, term.place] = 0.0
        self._fixed = fit.predict(others, missing)

    def __call__(self, view: View) -> np.ndarray:
        assert isinstance(view.rows, np.ndarray)
        fit, linear = self._fit, self._fixed[:, self._missing.searchsorted(view.rows)]
        for term in self._moving:
            features = term.features(view)
            linear += fit.coefficients[:, term.place] @ features.T
            if fit.effects and term in fit.model.slopes:
                linear[0] += fit.effects.of(features, view.rows, term)
        return fit.log_densities(view.rows, linear)
