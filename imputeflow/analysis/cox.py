"""Cox's proportional hazards model, with Efron's handling of ties."""

from typing import Any

import numpy as np

from imputeflow.analysis.margins import MarginScale
from imputeflow.analysis.model import Request, SecondFitInput
from imputeflow.analysis.nested import LikelihoodModel
from imputeflow.analysis.predictors import Predictor
from imputeflow.analysis.regression import WeightingOptions
from imputeflow.analysis.standardised_survival import SurvivalPredictor
from imputeflow.analysis.survival import Conditions, SurvivalModel, tied
from imputeflow.errors import AnalysisError, DataError, PlanError, name_rows, name_some
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.likelihoods import cox
from imputeflow.numerics.scaled import Scaled
from imputeflow.numerics.solve import Basis
from imputeflow.pooling.fit import Fit, Term


class CoxOptions(WeightingOptions):
    competing: Conditions = ()


class Cox(SurvivalModel, LikelihoodModel):
    """The complete-data df are the number of events less the number of coefficients."""

    Options = CoxOptions
    title = "Cox regression (Efron's method for ties)"
    ratio, link = "hazard ratio", None
    example = "Surv(time, event) ~ x + z"
    allows = ("Surv", "strata", "offset")
    absorbs_intercept = True
    has_margins = True
    margin_scale = MarginScale("survival", "logit", needs_times=True)

    def __init__(self, request: Request, options: CoxOptions) -> None:
        if options.competing and options.margins:
            raise PlanError(
                "One cause's hazard gives no survival where others compete. Use `model: cumulative_incidence` with "
                "`propensity`, or count every cause as the event.",
                (*request.key, "margins"),
            )
        super().__init__(request, options)
        self.times = sorted(time for margin in options.margins.values() for time in margin.times or ())
        if self.competing:
            self.text += f", of the cause-specific hazard ({self.competing_text})"

    def predictor(self, design: Design, fit: Fit, likelihood: Scaled[Any], inverse: np.ndarray) -> Predictor:
        sets = likelihood.family.sets
        what = (
            f"a stratum of {name_some([each.name for each in self.strata])}"
            if self.strata
            else "the rows analysed"
        )
        self.require_follow_up(sets.time, likelihood.family.event, sets.stratum, what)
        return SurvivalPredictor(design, self.offsets, self.strata, fit, likelihood, inverse)

    def terms(self, design: Design) -> list[Term]:
        return super().terms(design)[1:]

    def information_count(self, design: Design) -> int:
        return int(self.outcome(design)[1].sum())

    def likelihood(self, design: Design, x: Matrix) -> Scaled[cox.Cox]:
        (time, event), weights = self.outcome(design), self.weights_or_ones(design)
        if not event.any():
            raise AnalysisError(
                f"'{self.response[1].name}' marks no event in the rows analysed. Check its coding."
            )
        time, entry = self._times(design, time)
        sets = cox.RiskSets(time, event, entry, self._stratum_codes(design))
        z, back = Basis(x.values, x.names).standardised()
        offset = self.offset(design)
        family = cox.Cox(z[:, 1:], event, sets, weights, offset - np.mean(offset))
        return Scaled(family, x.names[1:], back[1:, 1:], np.zeros(len(back) - 1))

    def _times(self, design: Design, time: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if self.formula.entry is None:
            return tied(time), None
        time, entry = np.split(
            tied(np.append(time, self.numbers(design, self.factor_of(self.formula.entry)))), 2
        )
        if (wrong := entry >= time).any():
            raise DataError(
                f"The start is not before the stop in {name_rows(design.rows[wrong])}. Correct those rows."
            )
        return time, entry

    def _stratum_codes(self, design: Design) -> np.ndarray:
        codes = np.zeros(len(design.rows), dtype=np.intp)
        for factor in self.strata:
            codes = np.unique(
                codes * len(design.levels[factor]) + design.values[factor], return_inverse=True
            )[1]
        return codes

    def second_fit_input(self, design: Design) -> SecondFitInput | None:
        if self.is_weighted:
            return None
        time, event = self.outcome(design)
        time, entry = self._times(design, time)
        # statsmodels counts a row as at risk at its very start.
        more = {
            "strata": self._stratum_codes(design),
            "entry": None if entry is None else np.nextafter(entry, np.inf),
        }
        x = design.matrices["fixed"].values[:, 1:]
        return SecondFitInput("cox", {"y": (time, event), "x": x, "offset": self.offset(design)} | more)
