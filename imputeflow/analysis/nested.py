"""The models that have a likelihood, which the D3 test compares between nested formulas."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from imputeflow.analysis.predictors import LinearPredictor, Predictor
from imputeflow.analysis.regression import FormulaModel
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.scaled import Scaled
from imputeflow.pooling.fit import Fit


class NestedModel(FormulaModel):
    """A model whose likelihood can be evaluated at any parameters, as the D3 test needs."""

    @abstractmethod
    def parameters(self, design: Design, x: Matrix) -> np.ndarray:
        """Every parameter at the maximum of the likelihood."""

    @abstractmethod
    def log_likelihood(self, design: Design, x: Matrix, parameters: np.ndarray) -> float: ...

    def design_columns(self, design: Design, terms: Sequence[str]) -> Sequence[str]:
        """The design columns whose removal sets exactly these terms to zero, if there are such."""
        return [term for term in terms if term in design.matrices["fixed"].names]


class LikelihoodModel(NestedModel):
    """A model fitted by Newton's method. Parameters after the named terms are not reported."""

    @abstractmethod
    def likelihood(self, design: Design, x: Matrix) -> Scaled[Any]: ...

    @property
    def has_normal_limits(self) -> bool:  # type: ignore[override]
        return not self.variance.counts_units

    def information_count(self, design: Design) -> int:
        """What the complete-data df are counted from."""
        return len(design.rows)

    def fit_design(self, design: Design, x: Matrix) -> Fit:
        likelihood = self.likelihood(design, x)
        return self.summarise(design, likelihood, *likelihood.maximise())

    def fit_with_predictor(self, design: Design) -> tuple[Fit, Predictor]:
        likelihood = self.likelihood(design, design.matrices["fixed"])
        theta, inverse = likelihood.maximise()
        fit = self.summarise(design, likelihood, theta, inverse)
        return fit, self.predictor(design, fit, likelihood, inverse)

    def predictor(self, design: Design, fit: Fit, likelihood: Scaled[Any], inverse: np.ndarray) -> Predictor:
        return LinearPredictor(fit, likelihood.family.scores, likelihood.back[: len(fit.terms)] @ inverse)

    def summarise(
        self, design: Design, likelihood: Scaled[Any], theta: np.ndarray, inverse: np.ndarray
    ) -> Fit:
        covariance = self.sandwich(design, inverse, likelihood.family.scores)
        back = likelihood.back[: len(self.description(design).terms)]
        df = self.variance.df(design, max(self.information_count(design) - len(back), 1))
        return self.result(design, back @ theta, back @ covariance @ back.T, df)

    def parameters(self, design: Design, x: Matrix) -> np.ndarray:
        likelihood = self.likelihood(design, x)
        return likelihood.back @ likelihood.maximise()[0]

    def log_likelihood(self, design: Design, x: Matrix, parameters: np.ndarray) -> float:
        likelihood = self.likelihood(design, x)
        return float(likelihood.family.evaluate(np.linalg.solve(likelihood.back, parameters)))
