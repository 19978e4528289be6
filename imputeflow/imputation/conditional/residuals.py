"""A drawn regression line plus another row's residual (von Maltitz 2015, section 3.6)."""

import math
from typing import Literal

import numpy as np

from imputeflow.imputation.conditional.matching import Matching, score_resolution
from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.pmm import DonorOptions
from imputeflow.imputation.conditional.predictive import Predictive, Sampled
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.skew_t import SamplerOptions, StudentT
from imputeflow.section import Section


class LineOptions(Section):
    fit: Literal["normal", "t"] = "normal"


class LocalOptions(LineOptions, DonorOptions):
    donors: float = 0.1


class ResidualModel(ConditionalModel):
    """The base of the models that draw a line first, by least squares or with t errors."""

    Options = LineOptions

    def __init__(self, options: LineOptions) -> None:
        super().__init__(options)
        self._t_model = StudentT(SamplerOptions()) if options.fit == "t" else None

    def draw_line(
        self, regression: Regression, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, float | None]:
        """The cells' x'b*, the residuals y - Xb*, and s* if the fit is normal; all in y's units."""
        sd = None
        if self._t_model is not None:
            line = self._t_model.draw_line(regression, rng)
        else:
            line, sd = regression.draw_least_squares(rng)
            line, sd = line * regression.scale, sd * regression.scale
        residuals = regression.y - regression.centre - regression.fitted(line)
        return regression.centre + regression.predict(line), residuals, sd


class LocalResidual(ResidualModel):
    """y* = x'b* + the residual of a donor among those nearest in fitted value. Schenker and Taylor (1996).

    Residuals are taken about the estimated line. About the drawn one, as the thesis has it, a near donor's
    residual would cancel the draw of b*, and the intervals would be too short.
    """

    Options = LocalOptions
    title = "local residual draws"

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        mean, residuals, _ = self.draw_line(regression, rng)
        fitted = regression.y - residuals
        if self._t_model is None:
            residuals = _least_squares_residuals(regression)
        else:
            residuals = _least_squares_residuals(regression) + residuals.mean()
        resolution = score_resolution(len(fitted) + len(mean)) / max(regression.scale, float(np.std(fitted)))
        scores = [(values - fitted.mean()) * resolution for values in (fitted, mean)]
        matching = Matching(scores[0], scores[1], self.options.window(regression))
        return Sampled(lambda rng, cells: mean[cells] + residuals[matching.choose(rng, cells)])


class ExpandedResidual(ResidualModel):
    """y* = x'b* + s* r / sqrt(r'r / n), with r any row's least-squares residual. Rubin (1987), section 5.3.

    With a t fit, raw residuals are added: the thesis's standardised ones have SD 1 in any units.
    """

    title = "expanded residual draws"

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        mean, residuals, sd = self.draw_line(regression, rng)
        if sd is None:
            residuals = rng.choice(residuals, len(residuals))
        else:
            residuals = _least_squares_residuals(regression)
            residuals *= sd / (math.sqrt(residuals @ residuals / len(residuals)) or 1.0)
        return Sampled(lambda rng, cells: mean[cells] + rng.choice(residuals, len(cells)))


def _least_squares_residuals(regression: Regression) -> np.ndarray:
    return regression.y - regression.centre - regression.fitted(regression.least_squares() * regression.scale)
