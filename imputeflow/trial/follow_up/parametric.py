"""Parametric hazards for the time after dropout: Weibull's, and the piecewise exponential."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from imputeflow.errors import AnalysisError, PlanError
from imputeflow.numerics.likelihoods.hazards import PiecewiseExponential, Weibull
from imputeflow.numerics.scaled import unscaled
from imputeflow.trial.follow_up.cox import Sample, draw_normal
from imputeflow.trial.follow_up.hazards import Hazard, HazardModel, Remaining

_NO_EVENT = (
    "A stratum has no event in the rows that a model is fitted to. Merge strata, or use `arms: shared`."
)


def strata_with_events(sample: Sample) -> np.ndarray:
    strata = np.unique(sample.stratum)
    if not np.isin(strata, sample.stratum[sample.y > 0]).all():
        raise AnalysisError(_NO_EVENT)
    return strata


def places_in(strata: np.ndarray, own: np.ndarray) -> np.ndarray:
    if not np.isin(own, strata).all():
        raise AnalysisError(_NO_EVENT)
    return np.asarray(np.searchsorted(strata, own))


class WeibullHazard(HazardModel):
    """H(t) = (t / z)^r exp(g_s + x'b), with z the times' geometric mean, and (g, b, log r) drawn from its normal."""

    def __init__(self, sample: Sample) -> None:
        # An event at time 0 came before the first time that was recorded.
        earliest = sample.time[sample.time > 0].min(initial=np.inf) / 2
        sample = replace(sample, time=np.maximum(sample.time, earliest)).take(
            np.flatnonzero(sample.time + sample.y > 0)
        )
        sample.require_rank()
        self._strata = strata_with_events(sample)
        self._unit = np.exp(np.log(sample.time).mean())
        likelihood = Weibull(self._design(sample), sample.y, np.log(sample.time / self._unit))
        names = [*["the strata"] * len(self._strata), *sample.names, "the shape"]
        self.fitted = unscaled(likelihood, names).maximise()

    def _design(self, rows: Sample) -> np.ndarray:
        return np.column_stack([np.eye(len(self._strata))[places_in(self._strata, rows.stratum)], rows.x])

    def draw(self, rng: np.random.Generator) -> Hazard:
        return _Weibull(self, draw_normal(*self.fitted, rng))


@dataclass(frozen=True, eq=False)
class _Weibull:
    model: WeibullHazard
    theta: np.ndarray

    def after(self, dropouts: Sample) -> Remaining:
        risk = np.exp(self.model._design(dropouts) @ self.theta[:-1])
        return _WeibullRemaining(dropouts.time, risk, self.model._unit, np.exp(self.theta[-1]))


@dataclass(frozen=True, eq=False)
class _WeibullRemaining:
    time: np.ndarray
    risk: np.ndarray
    unit: float
    shape: float
    last: float = np.inf

    def reached(self, rise: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            drawn = self.unit * ((self.time / self.unit) ** self.shape + rise / self.risk) ** (1 / self.shape)
        return np.asarray(np.maximum(drawn, self.time))


class PiecewiseHazard(HazardModel):
    """A rate for each stratum and piece (Lipkovich, Ratitch and O'Kelly 2016; Lu, Li and Koch 2015).

    With d events, and W(b) the sum of exp(x'b) times the time spent in the piece, b is drawn from the normal of the
    profile likelihood, sum x'b - sum d log W(b). Each rate is then Gamma(d, 1) / W(b).
    """

    def __init__(self, sample: Sample, pieces: int, cuts: Sequence[float] | None) -> None:
        sample.require_rank()
        self._sample, self._strata = sample, strata_with_events(sample)
        self._place, times = places_in(self._strata, sample.stratum), sample.time[sample.y > 0]
        choices = (
            np.unique(np.quantile(times, np.arange(1, count) / count, method="inverted_cdf"))
            for count in range(min(pieces, len(times)), 0, -1)
        )
        chosen = next(
            (each for each in (choices if cuts is None else [np.array(cuts)]) if self._count(each).all()),
            None,
        )
        if chosen is None:
            raise PlanError(
                "A stratum has no event in one of these pieces. Give fewer cuts.", ("imputation", "cuts")
            )
        self.cuts, self._events = chosen, self._count(chosen)
        spent = _spent(sample.time, chosen)
        self._likelihood = PiecewiseExponential(sample.x, sample.y, self._place, spent, self._events)
        self.fitted = unscaled(self._likelihood, sample.names).maximise()

    def _count(self, cuts: np.ndarray) -> np.ndarray:
        events = np.zeros((len(self._strata), len(cuts) + 1))
        np.add.at(events, (self._place, np.searchsorted(cuts, self._sample.time)), self._sample.y)
        return events

    def draw(self, rng: np.random.Generator) -> Hazard:
        beta = draw_normal(self.fitted[0], self.fitted[1], rng)
        return _Piecewise(
            self._strata,
            self.cuts,
            beta,
            rng.standard_gamma(self._events) / self._likelihood.exposures(beta)[1],
        )


def _spent(time: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    return np.asarray(np.diff(np.minimum(time[:, None], [0, *cuts, np.inf]), axis=1))


@dataclass(frozen=True, eq=False)
class _Piecewise:
    strata: np.ndarray
    cuts: np.ndarray
    beta: np.ndarray
    rates: np.ndarray

    def after(self, dropouts: Sample) -> Remaining:
        rates = self.rates[places_in(self.strata, dropouts.stratum)] * np.exp(dropouts.x @ self.beta)[:, None]
        return _PiecewiseRemaining(np.maximum(dropouts.time[:, None], [0, *self.cuts]), rates)


@dataclass(frozen=True, eq=False)
class _PiecewiseRemaining:
    """`starts` are each dropout's own: a piece that is already past has no length."""

    starts: np.ndarray
    rates: np.ndarray
    last: float = np.inf

    def reached(self, rise: np.ndarray) -> np.ndarray:
        within = np.diff(self.starts, axis=1) * self.rates[:, :-1]
        so_far = np.column_stack([np.zeros(len(rise)), np.cumsum(within, axis=1)])
        at = np.arange(len(rise)), (so_far <= rise[:, None]).sum(axis=1) - 1
        return np.asarray(self.starts[at] + (rise - so_far[at]) / self.rates[at])
