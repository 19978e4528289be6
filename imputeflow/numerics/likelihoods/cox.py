"""Cox's partial likelihood, with strata, late entry, weights, and Efron's or Breslow's handling of ties."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from imputeflow.numerics.maximiser import Likelihood


@cache
def _kernels() -> ModuleType:
    """numba is slow to import, so it waits until a Cox model is fitted."""
    from imputeflow.numerics.likelihoods import cox_kernels

    return cox_kernels


class AtRisk(NamedTuple):
    """The event times are numbered from 1, one stratum after another.

    A row is at risk at those above its number in `entries`, up to and including its number in `exits`. `opens` is
    true at each stratum's first number, and at one beyond the last.
    """

    entries: np.ndarray
    exits: np.ndarray
    opens: np.ndarray


class Steps(NamedTuple):
    """The steps of the baseline hazard, in the order of their times' numbers.

    Under Efron (1977), d tied events make d steps of their mean weight, and step l = 0, ..., d - 1 sees the risk set
    less the fraction l / d of their own risk. Under Breslow they make one step, of their whole weight.
    """

    numbers: np.ndarray
    fractions: np.ndarray
    weights: np.ndarray


class RiskSets:
    """Who is at risk at each event time. A row with an `entry` is at risk only after it. A `stratum` is a number."""

    def __init__(
        self,
        time: np.ndarray,
        event: np.ndarray,
        entry: np.ndarray | None = None,
        stratum: np.ndarray | None = None,
    ) -> None:
        self.time = time
        self.entry = np.full(len(time), -np.inf) if entry is None else entry
        self.stratum = np.zeros(len(time), np.int64) if stratum is None else stratum
        order = np.argsort(time)
        if last := self.stratum.max(initial=0):
            # Small integers are sorted by counting.
            order = order[self.stratum.astype(np.min_scalar_type(last))[order].argsort(kind="stable")]
        self.exits, self.entries, self.opens, rows = _kernels().number_times(
            order, np.array(time, float), event == 1, np.array(self.stratum, np.int64)
        )
        self.count = len(rows)
        # The time and the stratum of each number from 1.
        self.event_times, self.event_strata = self.time[rows], self.stratum[rows]
        if entry is not None:
            self.entries = np.minimum(self.numbers_at(entry, self.stratum), self.exits)

    def numbers_at(self, times: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """The number of the last event time that is not after each of these, in its stratum or an earlier one."""
        # Complex numbers sort by their real part, and then by their imaginary part.
        keys = np.empty(len(times), complex)
        keys.real, keys.imag = strata, times
        return (self.event_strata + 1j * self.event_times).searchsorted(keys, "right")

    @property
    def at_risk(self) -> AtRisk:
        return AtRisk(self.entries, self.exits, self.opens)


class Cox(Likelihood):
    """sum_i w_i d_i eta_i - sum_s w_s log R_s, with eta = x'b + offset, and R_s the risk w exp(eta) that step s sees.

    Therneau and Grambsch (2000), sections 3.3 and 4.5. `x` has no intercept.
    """

    def __init__(
        self,
        x: np.ndarray,
        event: np.ndarray,
        sets: RiskSets,
        weights: np.ndarray | None = None,
        offset: np.ndarray | float = 0.0,
        is_efron: bool = True,
    ) -> None:
        self._lines = np.array(x.T, float, order="C")
        self.x = self._lines.T
        self.sets = sets
        self.offset = offset
        self.event = np.array(event, float)
        self.weights = np.ones(len(x)) if weights is None else weights
        self._observed = self.weights * self.event
        self._at_risk = sets.at_risk
        self.steps = _kernels().steps_of(self._at_risk, self.event, self._observed, is_efron)

    def evaluate(self, parameters: np.ndarray) -> float:
        eta = parameters @ self._lines + self.offset
        self.risks = self.weights * np.exp(eta)
        self.sizes, hazards = _kernels().sizes_and_hazards(self._at_risk, self.steps, self.event, self.risks)
        self._expected = self.risks * hazards
        return float(self._observed @ eta - self.steps.weights @ np.log(self.sizes))

    def sizes_at(self, parameters: np.ndarray) -> np.ndarray:
        """The risk that each step sees. It changes nothing, so threads may share the likelihood."""
        risks = self.weights * np.exp(parameters @ self._lines + self.offset)
        return np.asarray(_kernels().sizes_and_hazards(self._at_risk, self.steps, self.event, risks)[0])

    def gradient(self) -> np.ndarray:
        return self._lines @ (self._observed - self._expected)

    def means(self) -> np.ndarray:
        """The risk-weighted mean of each column of x (a line) that each step sees."""
        return np.asarray(
            _kernels().risk_set_means(
                self._at_risk, self.steps, self.event, self.risks, self.sizes, self._lines
            )
        )

    def information(self) -> np.ndarray:
        arrays = self.event, self.risks, self.sizes, self._lines, self._expected
        return np.asarray(_kernels().information(self._at_risk, self.steps, *arrays))

    def scores(self) -> np.ndarray:
        """The score residuals, times the weights."""
        martingale = self._observed - self._expected
        return self.x * martingale[:, None] - np.column_stack([self.martingale_sums(m) for m in self.means()])

    def martingale_sums(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum over steps of the step's value times the row's observed less expected events in it."""
        steps, count = self.steps, self.sets.count + 1
        tied_means = np.bincount(steps.numbers, values, count) / np.bincount(steps.numbers, None, count).clip(
            1
        )
        expected = _kernels().sums_while_at_risk(
            self._at_risk, steps, self.event, values * steps.weights / self.sizes
        )
        return np.asarray(self._observed * tied_means[self.sets.exits] - self.risks * expected)


def stratum_codes(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """A number for each combination of the columns' values, in order of appearance."""
    stratum = np.zeros(rows, np.int64)
    for values in columns:
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        stratum = pd.factorize(stratum * len(codes) + codes)[0]
    return stratum
