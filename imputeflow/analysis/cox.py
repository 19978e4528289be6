"""Cox's proportional hazards model, with Efron's handling of ties."""

from typing import Any

import numpy as np

from imputeflow.analysis.model import Request, Twin
from imputeflow.analysis.regression import LikelihoodModel
from imputeflow.errors import AnalysisError, DataError, name_rows
from imputeflow.numerics.design import Design, Matrix
from imputeflow.numerics.solve import Basis, ScaledLikelihood
from imputeflow.pooling.fit import Term


def _tied(time: np.ndarray) -> np.ndarray:
    """Times that differ by rounding error alone, as 0.1 + 0.2 and 0.3 do, become one, as in R's coxph."""
    distinct, places = np.unique(time, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > np.sqrt(np.finfo(float).eps) * distinct.mean()
    return distinct[is_new][np.cumsum(is_new) - 1][places]


class _Stratum:
    """One stratum's partial likelihood (Efron 1977; Therneau and Grambsch 2000, 3.3 and 4.5).

    The k-th of d tied events (k from 0) sees the risk set less k/d of the tied events' own risk. A row with an
    `entry` is at risk only after it.
    """

    def __init__(
        self,
        rows: np.ndarray,
        time: np.ndarray,
        event: np.ndarray,
        weights: np.ndarray,
        entry: np.ndarray | None,
    ) -> None:
        self.rows = rows[np.argsort(time[rows], kind="stable")]
        self.event, self.weights = event[self.rows], weights[self.rows]
        _, self.starts, self.moment = np.unique(time[self.rows], return_index=True, return_inverse=True)
        # For each row, how many of the stratum's times pass before it is at risk.
        moments = time[self.rows][self.starts]
        self.waits = None if entry is None else np.searchsorted(moments, entry[self.rows], side="right")
        self.event_moment = self.moment[self.event == 1]
        self.tied = np.maximum(np.add.reduceat(self.event, self.starts), 1)
        rank = np.arange(len(self.event_moment)) - np.searchsorted(self.event_moment, self.event_moment)
        self.fraction = rank / self.tied[self.event_moment]
        tied_weight = np.add.reduceat(self.event * self.weights, self.starts) / self.tied
        self.event_weight = tied_weight[self.event_moment]

    def _risk_sets(self, z: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's risk; each event's total risk, and its risk-weighted mean of z."""
        risk = self.weights * np.exp(eta)
        terms = np.column_stack([risk, z * risk[:, None]])
        at_risk = np.cumsum(terms[::-1], axis=0)[::-1][self.starts]
        if self.waits is not None:
            entering = np.zeros((len(self.starts) + 1, terms.shape[1]))
            np.add.at(entering, self.waits, terms)
            at_risk = at_risk - np.cumsum(entering[::-1], axis=0)[::-1][1:]
        own = np.add.reduceat(terms * self.event[:, None], self.starts)
        sums = at_risk[self.event_moment] - self.fraction[:, None] * own[self.event_moment]
        return risk, sums[:, 0], sums[:, 1:] / sums[:, :1]

    def _by_moment(self, per_event: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self.starts), per_event.shape[1]))
        np.add.at(sums, self.event_moment, per_event)
        return sums

    def _exposure(self, per_event: np.ndarray) -> np.ndarray:
        """For each row, the sum over the events at which it was at risk."""
        absent = self._by_moment(per_event * self.fraction[:, None])[self.moment] * self.event[:, None]
        sums = np.cumsum(np.vstack([np.zeros(per_event.shape[1]), self._by_moment(per_event)]), axis=0)
        return sums[self.moment + 1] - absent - (0 if self.waits is None else sums[self.waits])

    def evaluate(self, z: np.ndarray, eta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        risk, total, mean = self._risk_sets(z, eta)
        expected = risk * self._exposure((self.event_weight / total)[:, None])[:, 0]
        observed = self.weights * self.event
        information = z.T @ (z * expected[:, None]) - mean.T @ (mean * self.event_weight[:, None])
        return observed @ eta - self.event_weight @ np.log(total), (observed - expected) @ z, information

    def scores(self, z: np.ndarray, eta: np.ndarray) -> np.ndarray:
        risk, total, mean = self._risk_sets(z, eta)
        hazard = (self.event_weight / total)[:, None]
        tied_mean = (self._by_moment(mean) / self.tied[:, None])[self.moment]
        compensator = z * self._exposure(hazard) - self._exposure(hazard * mean)
        return (self.weights * self.event)[:, None] * (z - tied_mean) - risk[:, None] * compensator


class _PartialLikelihood(ScaledLikelihood):
    def __init__(self, x: Matrix, strata: list[_Stratum], offset: Any) -> None:
        z, back = Basis(x.values, x.names).standardised()
        self.z, self.back, self.names = z[:, 1:], back[1:, 1:], x.names[1:]
        self.strata, self.offset = strata, offset - np.mean(offset)
        self.start = np.zeros(len(self.names))

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        eta = self.z @ theta + self.offset
        parts = [stratum.evaluate(self.z[stratum.rows], eta[stratum.rows]) for stratum in self.strata]
        value, gradient, information = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return value if np.isfinite(value) else -np.inf, gradient, information

    def scores(self, theta: np.ndarray) -> np.ndarray:
        eta, scores = self.z @ theta + self.offset, np.zeros_like(self.z)
        for stratum in self.strata:
            scores[stratum.rows] = stratum.scores(self.z[stratum.rows], eta[stratum.rows])
        return scores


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

    def likelihood(self, design: Design, x: Matrix) -> ScaledLikelihood:
        (time, event), weights = self.outcome(design), self.weights_or_ones(design)
        if not event.any():
            raise AnalysisError(
                f"'{self.response[1].name}' marks no event in the rows analysed. Check its coding."
            )
        (time, entry), codes = self._times(design, time), self._stratum_codes(design)
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        strata = [_Stratum(rows, time, event, weights, entry) for rows in groups if event[rows].any()]
        return _PartialLikelihood(x, strata, self.offset(design))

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
