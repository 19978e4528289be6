"""Survival outcomes as predictors: the event, and the Nelson-Aalen hazard in place of time.

White and Royston (2009) show that these make a covariate's model nearly compatible with a Cox analysis.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from imputeflow.errors import PlanError
from imputeflow.imputation.srmi.design import PredictorMatrix, Term
from imputeflow.imputation.srmi.variables import Values, View
from imputeflow.plan.expression import Expression


def nelson_aalen(time: np.ndarray, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and H(t) = the sum over s <= t of events(s) / rows at risk(s)."""
    times, place, counts = np.unique(time, return_inverse=True, return_counts=True)
    return times, (np.bincount(place, event) / counts[::-1].cumsum()[::-1]).cumsum()


def require_event(expression: Expression, known: np.ndarray) -> None:
    if not np.isin(known, (0, 1)).all() or not len(known):
        raise PlanError(
            f"The event '{expression.text}' must be 0 or 1. Write a condition, such as status == 2.",
            expression.key,
        )


@dataclass(frozen=True)
class SurvivalTime:
    time: Expression
    event: Expression

    def terms(self, design: PredictorMatrix) -> list[Term]:
        view = Values(design.table).at()
        time, event = view.number(self.time), view.number(self.event)
        known = ~np.isnan(time + event)
        require_event(self.event, event[known])
        raw = partial(_hazard_at, self.time, *nelson_aalen(time[known], event[known]))
        identity = "hazard", self.time.text, self.event.text
        terms = [design.add(identity, f"Nelson-Aalen hazard at {self.time.text}", self.time.columns, raw)]
        terms[0].stands_for = self.time.columns
        # A categorical status column already spans every condition on it.
        own = design.own.get(self.event.columns[0]) if len(self.event.columns) == 1 else None
        if own is None or not (own.is_indicator or own.name == self.event.text):
            terms.append(design.expression_term(self.event, self.event.text))
        return terms


def _hazard_at(time: Expression, times: np.ndarray, hazard: np.ndarray, view: View) -> np.ndarray:
    at = view.number(time)
    return np.where(np.isnan(at), np.nan, np.r_[0.0, hazard][times.searchsorted(at, "right")])[:, None]
