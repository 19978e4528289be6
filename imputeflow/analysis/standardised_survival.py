"""The survival that a Cox model predicts for each row, and each row's influence on it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from imputeflow.analysis.predictors import Prediction, Predictor
from imputeflow.errors import AnalysisError, name_some
from imputeflow.numerics.design import Design
from imputeflow.numerics.likelihoods.cox import Cox
from imputeflow.numerics.scaled import Scaled
from imputeflow.plan.formula import Factor
from imputeflow.pooling.fit import Fit


class SurvivalPredictor(Predictor):
    """S = exp(-H r), with r = exp(x'b + offset), and H the sum of the stratum's steps w_s / R_s up to the time.

    The parameters are b and then those steps, under Efron's handling of ties (Therneau and Grambsch 2000, 10.2).
    Both x and the offset are taken from their means, as the likelihood took them.
    """

    def __init__(
        self,
        design: Design,
        offsets: Sequence[Factor],
        strata: Sequence[Factor],
        fit: Fit,
        likelihood: Scaled[Cox],
        inverse: np.ndarray,
    ) -> None:
        self._cox, self._back, self._inverse = likelihood.family, likelihood.back, inverse
        self._coefficients = fit.estimates
        self._coding = design.coding(offsets, strata)
        self._centre = design.matrices["fixed"].values[:, 1:].mean(axis=0)
        self._mean_offset = sum(design.values[each].mean() for each in offsets)
        sets, steps = self._cox.sets, self._cox.steps
        self._jumps = steps.weights / self._cox.sizes
        self._step_times = sets.event_times[steps.numbers - 1]
        self._step_strata = sets.event_strata[steps.numbers - 1]
        self._strata = strata
        first_rows = np.unique(sets.stratum, return_index=True)[1]
        self._count = len(first_rows)
        self._levels = [design.values[each][first_rows] for each in strata]

    def _strata_of(self, values: dict[Factor, np.ndarray], rows: int) -> np.ndarray:
        if not self._strata:
            return np.zeros(rows, np.intp)
        asked = pd.MultiIndex.from_arrays([values[each] for each in self._strata])
        codes = pd.MultiIndex.from_arrays(self._levels).get_indexer(asked)
        if (codes < 0).any():
            raise AnalysisError(
                f"The margin needs a stratum of {name_some([each.name for each in self._strata])} that has no row. "
                "Merge strata, or make one of these columns a term."
            )
        return codes

    def predicted(self, rows: pd.DataFrame, time: float | None) -> Prediction:
        assert time is not None
        values = self._coding.values(rows)
        x, offset = self._coding.matrix(values, len(rows))
        x, strata = x[:, 1:] - self._centre, self._strata_of(values, len(rows))
        risks = np.exp(x @ self._coefficients + offset - self._mean_offset)
        has_passed = self._step_times <= time
        hazards = np.bincount(self._step_strata, self._jumps * has_passed, self._count)[strata]
        if not hazards.any():
            raise AnalysisError(
                f"The time {time:g} is before the first event. Give the margin later `times`."
            )
        survival = np.exp(-hazards * risks)

        def gradient_of(weights: np.ndarray) -> np.ndarray:
            by_hazard = -weights * survival * risks
            by_step = np.bincount(strata, by_hazard, self._count)[self._step_strata] * has_passed
            return np.append((by_hazard * hazards) @ x, by_step)

        return Prediction(survival, gradient_of)

    def influences(self, gradients: np.ndarray) -> np.ndarray:
        """A step's is the row's observed less expected events in it, over R_s; less (w_s / R_s) m_s'u(b)."""
        cox, count = self._cox, len(self._coefficients)
        by_coefficient, by_step = gradients[:, :count], gradients[:, count:]
        through_coefficients = by_coefficient @ self._back - (by_step * self._jumps) @ cox.means().T
        influences = cox.scores() @ (self._inverse @ through_coefficients.T)
        for column in np.flatnonzero(by_step.any(axis=1)):
            influences[:, column] += cox.martingale_sums(by_step[column] / cox.sizes)
        return np.asarray(influences)
