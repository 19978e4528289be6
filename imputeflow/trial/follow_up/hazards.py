"""Step-function hazards for the time after dropout: Cox's, Kaplan and Meier's, and that of the nearest risk scores."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from imputeflow.trial.follow_up.cox import Sample, cox_estimates, draw_normal, fit_cox
from imputeflow.trial.follow_up.curves import kaplan_meier


class Remaining(Protocol):
    """Some dropouts' cumulative hazards H. `last` is the time beyond which each says nothing."""

    @property
    def last(self) -> np.ndarray | float: ...

    def reached(self, rise: np.ndarray) -> np.ndarray:
        """The first t after each one's own time c with H(t) - H(c) >= rise, or infinity."""


class Hazard(Protocol):
    """A model with one set's parameters."""

    def after(self, dropouts: Sample) -> Remaining: ...


class HazardModel(ABC):
    """Fitted once to a sample. It raises an AnalysisError where it cannot be."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Hazard:
        """Of a model that was fitted to a resample, the estimate itself."""


# A curve's event times, its cumulative hazard at each, and the last time of its rows.
_Curve = tuple[np.ndarray, np.ndarray, float]
_NO_CURVE: _Curve = (np.zeros(0), np.zeros(0), 0.0)


class _Steps:
    def __init__(
        self, curves: Sequence[_Curve], which: np.ndarray, time: np.ndarray, risk: np.ndarray | float
    ) -> None:
        sizes = np.array([len(each[0]) for each in curves])
        self._times, self._hazard = (np.concatenate([each[at] for each in curves]) for at in (0, 1))
        self._stop, self._risk = np.cumsum(sizes)[which], risk
        self.last = np.array([each[2] for each in curves])[which]
        passed = np.zeros(len(time), dtype=np.intp)
        for at in np.unique(which):
            passed[which == at] = np.searchsorted(curves[at][0], time[which == at], side="right")
        self._start = self._stop - sizes[which] + passed
        self._so_far = np.where(passed > 0, np.append(self._hazard, 0)[self._start - 1], 0)

    def reached(self, rise: np.ndarray) -> np.ndarray:
        target = self._so_far + rise / self._risk
        from imputeflow.trial.follow_up import kernels

        return np.asarray(kernels.first_passage(self._times, self._hazard, self._start, self._stop, target))


@dataclass(frozen=True, eq=False)
class _ByStratum:
    curves: dict[int, _Curve]
    beta: np.ndarray | None = None

    def after(self, dropouts: Sample) -> Remaining:
        strata, which = np.unique(dropouts.stratum, return_inverse=True)
        risk = 1.0 if self.beta is None else np.exp(dropouts.x @ self.beta)
        return _Steps(
            [self.curves.get(each, _NO_CURVE) for each in strata.tolist()], which, dropouts.time, risk
        )


class CoxHazard(HazardModel):
    """H(t) = exp(x'b) H_s(t), where H_s jumps by the sum over d ties of e_l / (R - D l / d) (Efron 1977).

    In a resample b is its estimate and e_l = 1 (Jackson et al. 2014). Otherwise b is drawn from its normal, and each
    e_l from Exp(1), which allows for the error in the baseline.
    """

    def __init__(self, sample: Sample, is_resample: bool) -> None:
        self._is_resample = is_resample
        self._likelihood = sample.partial_likelihood()
        self._beta, self._covariance = cox_estimates(sample, self._likelihood)
        sets, numbers = self._likelihood.sets, self._likelihood.steps.numbers - 1
        times, strata = sets.event_times[numbers], sets.event_strata[numbers]
        # The steps take their random numbers stratum by stratum, from the latest time back.
        self._order = np.lexsort((-numbers, strata))
        self._strata = []
        for stratum in np.flatnonzero(np.bincount(sample.stratum)).tolist():
            steps = self._order[slice(*strata.searchsorted([stratum, stratum + 1]))][::-1]
            self._strata.append((stratum, steps, times[steps], sample.time[sample.stratum == stratum].max()))

    def draw(self, rng: np.random.Generator) -> Hazard:
        beta = self._beta
        shocks = np.ones(len(self._order))
        if not self._is_resample:
            beta = draw_normal(self._beta, self._covariance, rng)
            shocks[self._order] = rng.standard_exponential(len(shocks))
        jumps = shocks / self._likelihood.sizes_at(beta)
        curves = {
            stratum: (times, np.cumsum(jumps[steps]), last) for stratum, steps, times, last in self._strata
        }
        return _ByStratum(curves, beta)


def _curve_of(time: np.ndarray, event: np.ndarray) -> _Curve:
    curve = kaplan_meier(time, event)
    with np.errstate(divide="ignore"):
        return curve.times, -np.log(curve.survival), float(time.max(initial=0))


class KaplanMeierHazard(HazardModel):
    """H = -log S, from the resample's curve in the stratum (Taylor, Murray and Hsu 2002; Zhao et al. 2014)."""

    def __init__(self, sample: Sample) -> None:
        members = {each: sample.stratum == each for each in np.unique(sample.stratum).tolist()}
        self._hazard = _ByStratum(
            {each: _curve_of(sample.time[at], sample.y[at]) for each, at in members.items()}
        )

    def draw(self, rng: np.random.Generator) -> Hazard:
        return self._hazard


class RiskScoreHazard(HazardModel):
    """H = -log S, from the donors who are nearest in two risk scores and were followed longer (Hsu and Taylor 2009).

    f and g are the linear predictors of Cox models for the event and for dropout, each over its SD. The distance is
    (1 - w)(f - f_i)^2 + w (g - g_i)^2. Donors that tie at the edge are all taken.
    """

    def __init__(self, sample: Sample, is_dropout: np.ndarray, donors: int, weight: float) -> None:
        self._sample, self._donors, directions = sample, donors, []
        for y, share in ((sample.y, 1 - weight), (is_dropout.astype(float), weight)):
            unstratified = Sample(sample.time, y, np.zeros_like(sample.stratum), sample.x, sample.names)
            beta = fit_cox(unstratified)[0] if y.any() and share else np.zeros(len(sample.names))
            directions.append(beta * np.sqrt(share) / ((sample.x @ beta).std() or 1))
        self._directions = np.column_stack(directions)

    def draw(self, rng: np.random.Generator) -> Hazard:
        return self

    def after(self, dropouts: Sample) -> Remaining:
        sample, scores, curves = self._sample, self._sample.x @ self._directions, []
        for time, stratum, own in zip(
            dropouts.time, dropouts.stratum, dropouts.x @ self._directions, strict=True
        ):
            pool = np.flatnonzero((sample.time > time) & (sample.stratum == stratum))
            if len(pool) > self._donors:
                distances = ((scores[pool] - own) ** 2).sum(axis=1)
                pool = pool[
                    distances <= np.partition(distances, self._donors - 1)[self._donors - 1] * (1 + 1e-12)
                ]
            curves.append(_curve_of(sample.time[pool], sample.y[pool]))
        return _Steps(curves, np.arange(len(curves)), dropouts.time, 1.0)
