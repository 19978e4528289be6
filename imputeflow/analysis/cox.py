"""Cox's proportional hazards model, with Efron's handling of ties."""

from typing import Any

import numpy as np

from imputeflow.analysis.model import Request, Twin
from imputeflow.analysis.regression import LikelihoodModel
from imputeflow.errors import AnalysisError, DataError, name_rows
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.likelihoods import cox
from imputeflow.numerics.scaled import Scaled
from imputeflow.numerics.solve import Basis
from imputeflow.pooling.fit import Term


def _tied(time: np.ndarray) -> np.ndarray:
    """Times that differ by rounding error alone, as 0.1 + 0.2 and 0.3 do, become one, as in R's coxph."""
    distinct, places = np.unique(time, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > np.sqrt(np.finfo(float).eps) * distinct.mean()
    return distinct[is_new][np.cumsum(is_new) - 1][places]


class Cox(LikelihoodModel):
    """The complete-data df are the number of events less the number of coefficients."""

    title = "Cox regression (Efron's method for ties)"
    ratio, link = "hazard ratio", None
    example = "Surv(time, event) ~ x + z"
    allows = ("Surv", "strata", "offset")
    absorbs_intercept = True

    def __init__(self, request: Request, options: Any) -> None:
        super().__init__(request, options)
        self.strata = [self.factor_of(expression, categorical=True) for expression in self.formula.strata]
        self.others += self.strata

    def outcome(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        time = self.numbers(design, self.response[0])
        if (time < 0).any():
            raise DataError(
                f"The time '{self.response[0].name}' is negative in {name_rows(design.rows[time < 0])}. "
                "Correct those rows."
            )
        return time, self.indicator(design, self.response[1])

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
            return _tied(time), None
        time, entry = np.split(
            _tied(np.append(time, self.numbers(design, self.factor_of(self.formula.entry)))), 2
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

    def twin(self, design: Design) -> Twin | None:
        if self.weights:
            return None
        time, event = self.outcome(design)
        time, entry = self._times(design, time)
        # statsmodels counts a row as at risk at its very start.
        more = {
            "strata": self._stratum_codes(design),
            "entry": None if entry is None else np.nextafter(entry, np.inf),
        }
        x = design.matrices["fixed"].values[:, 1:]
        return Twin("cox", {"y": (time, event), "x": x, "offset": self.offset(design)} | more)
