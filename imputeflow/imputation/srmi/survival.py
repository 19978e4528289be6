"""Survival outcomes as predictors: the event, and the Nelson-Aalen hazard in place of time.

White and Royston (2009) show that these make a covariate's model nearly compatible with a Cox analysis.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from imputeflow.errors import PlanError
from imputeflow.imputation.conditional.posterior import Likelihood
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.srmi.design import Design, Term
from imputeflow.imputation.srmi.variables import Values, View
from imputeflow.plan.expression import Expression


class RiskSets:
    """The distinct times, each row's place among them, and the events at each."""

    def __init__(self, time: np.ndarray, event: np.ndarray) -> None:
        self.times, self.place = np.unique(time, return_inverse=True)
        self.event = event

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each time, the sum of `values` over the rows still at risk."""
        return np.bincount(self.place, values, len(self.times))[::-1].cumsum()[::-1]

    def cumulative_hazard(self, risk: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Breslow's H(t) = sum over s <= t of events(s) / total risk(s). Equal risks give Nelson-Aalen's."""
        return (np.bincount(self.place, self.event * weights) / self.totals(risk * weights)).cumsum()


@dataclass(frozen=True)
class Endpoint:
    time: Expression
    event: Expression

    def terms(self, design: Design) -> list[Term]:
        view = Values(design.table).at()
        time, event = view.number(self.time), view.number(self.event)
        known = ~np.isnan(time + event)
        if not np.isin(event[known], (0, 1)).all() or not known.any():
            raise PlanError(
                f"The event '{self.event.text}' must be 0 or 1. Write a condition, such as status == 2.",
                self.event.key,
            )
        sets = RiskSets(time[known], event[known])
        raw = partial(_hazard_at, self.time, sets.times, sets.cumulative_hazard(np.ones(known.sum())))
        identity = "hazard", self.time.text, self.event.text
        terms = [design.add(identity, f"Nelson-Aalen hazard at {self.time.text}", self.time.columns, raw)]
        # A categorical status column already spans every condition on it.
        own = design.own.get(self.event.columns[0]) if len(self.event.columns) == 1 else None
        if own is None or not (own.is_indicator or own.name == self.event.text):
            terms.append(design.expression_term(self.event, self.event.text))
        return terms


def _hazard_at(time: Expression, times: np.ndarray, hazard: np.ndarray, view: View) -> np.ndarray:
    at = view.number(time)
    return np.where(np.isnan(at), np.nan, np.r_[0.0, hazard][times.searchsorted(at, "right")])[:, None]


class CoxLikelihood(Likelihood):
    """Breslow's partial likelihood: the sum over events of x'b - log(sum over the risk set of exp(x'b))."""

    has_intercept = False

    def __init__(self, regression: Regression, sets: RiskSets) -> None:
        super().__init__(regression)
        self._sets = sets

    def start(self) -> np.ndarray:
        return np.zeros(self.x.shape[1])

    def evaluate(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        sets, linear = self._sets, self.x @ parameters
        linear -= linear.max()
        self._risk, events = self.weights * np.exp(linear), self.weights * sets.event
        self._totals, self._events = sets.totals(self._risk), np.bincount(sets.place, events)
        self._expected = self._risk * (self._events / self._totals).cumsum()[sets.place]
        return float(events @ linear - self._events @ np.log(self._totals)), (
            events - self._expected
        ) @ self.x

    def information(self) -> np.ndarray:
        means = np.array([self._sets.totals(self._risk * column) for column in self.x.T]) / self._totals
        return (self.x.T * self._expected) @ self.x - (means * self._events) @ means.T
