"""Linear regression."""

import numpy as np

from imputeflow.analysis.model import SecondFitInput
from imputeflow.analysis.nested import NestedModel
from imputeflow.analysis.predictors import LinearPredictor, Predictor
from imputeflow.analysis.regression import WeightingOptions
from imputeflow.events import Event
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.solve import Basis
from imputeflow.pooling.fit import Fit


class Linear(NestedModel):
    """b = (X'WX)^-1 X'Wy, with covariance s^2 (X'WX)^-1 on n - p df."""

    Options = WeightingOptions
    title = "linear regression"
    has_margins = True
    clustering = "`model: mixed`, or `cluster: {}` for robust standard errors"

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        return self.twin_of(design, "linear", offset=self.offset(design), weights=self.row_weights(design))

    def outcome(self, design: Design) -> np.ndarray:
        return self.numbers(design, self.response[0])

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        return self.fit_with_predictor(design)[0]

    def fit_with_predictor(self, design: Design) -> tuple[Fit, Predictor]:
        x = design.matrices["fixed"]
        basis, coefficients, residuals, weights = self._solve(design, x)
        y, (n, p) = self.outcome(design) - self.offset(design), x.values.shape
        weighted = residuals if weights is None else residuals * weights
        residual_squares = weighted @ residuals

        def scores() -> np.ndarray:
            return (basis.centred @ basis.whitener) * weighted[:, None]

        factor = self.variance.least_squares_factor(n, p) / (n - p)
        inner = factor * self.sandwich(design, np.eye(p), scores, residual_squares)
        spread = y - np.average(y, weights=weights) if self.formula.intercept else y
        total_squares = spread @ (spread if weights is None else spread * weights)
        events = []
        if residual_squares <= 1e-24 * total_squares or total_squares == 0:
            message = "The model fits every row exactly, so its standard errors mean nothing."
            events.append(Event("exact_fit", self.response[0].column, message))
        r_squared = (
            max(1 - residual_squares / total_squares, 0) if self.formula.terms and not events else None
        )
        estimates, covariance = basis.back @ coefficients, basis.back @ inner @ basis.back.T
        df = self.variance.df(design, n - p)
        fit = self.result(design, estimates, covariance, df, events=tuple(events), r_squared=r_squared)
        return fit, LinearPredictor(fit, scores, basis.back, factor)

    def _solve(self, design: Design, x: Matrix) -> tuple[Basis, np.ndarray, np.ndarray, np.ndarray | None]:
        """The semi-normal equations with one correction, which is as accurate as QR (Bjorck 1987)."""
        weights = self.row_weights(design)
        basis = Basis(x.values, x.names, weights)
        residuals, coefficients = self.outcome(design) - self.offset(design), np.zeros(len(x.names))
        for _ in range(2):
            step = ((residuals if weights is None else residuals * weights) @ basis.centred) @ basis.whitener
            coefficients += step
            residuals = residuals - basis.centred @ (basis.whitener @ step)
        return basis, coefficients, residuals, weights

    def parameters(self, design: Design, x: Matrix) -> np.ndarray:
        basis, coefficients, residuals, weights = self._solve(design, x)
        variance = np.mean(residuals**2 * (1 if weights is None else weights))
        return np.append(basis.back @ coefficients, variance)

    def log_likelihood(self, design: Design, x: Matrix, parameters: np.ndarray) -> float:
        weights = self.row_weights(design)
        variances = parameters[-1] / (1 if weights is None else weights)
        residuals = self.outcome(design) - self.offset(design) - x.values @ parameters[:-1]
        return float(-0.5 * np.sum(np.log(2 * np.pi * variances) + residuals**2 / variances))
