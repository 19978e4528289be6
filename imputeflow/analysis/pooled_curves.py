"""From the pooled figures of a survival curve to what results hold of it."""

from collections.abc import Mapping, Sequence

import numpy as np

from imputeflow.analysis.further import ArmCurve, GroupCurve, Median
from imputeflow.pooling.inference import Columns
from imputeflow.pooling.survival import as_incidence, pooled_survival

_FIGURES = ("estimate", "std_error", "ci_low", "ci_high")
_MOST_TIMES = 1000


def pooled_at_a_time(
    evidence: Sequence[np.ndarray],
    row: Mapping[str, float],
    confidence: float,
    df: float = np.inf,
    is_survival: bool = True,
) -> dict[str, float]:
    """What replaces the Wald results in `row`. Each set's evidence begins with S and the variance of log S."""
    pooled = pooled_survival(((each[:1], each[1:2]) for each in evidence), confidence, df)
    if not is_survival:
        pooled = as_incidence(pooled)
    is_single = np.isnan(row.get("riv", np.nan))
    kept = (name for name in pooled if not (is_single and name in ("riv", "fmi", "mc_error")))
    return {"p_value": np.nan} | {name: float(pooled[name][0]) for name in kept}


def curve_of(times: np.ndarray, at_risk: np.ndarray, pooled: Columns) -> ArmCurve:
    """At times that run to the end of follow-up."""
    figures = {name: pooled[name].tolist() for name in _FIGURES}
    return ArmCurve(
        times=times.tolist(), at_risk=at_risk.tolist(), **figures, median=_median(times, pooled, times[-1])
    )


def group_curve(
    times: np.ndarray,
    at_risk: np.ndarray,
    pooled: Columns,
    end: float,
    at_ticks: np.ndarray,
    is_survival: bool,
) -> GroupCurve:
    """From the pooled 1 - F at the event times. It keeps only so many, evenly spaced in rank; the median uses all."""
    kept = np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(np.intp)
    shown = pooled if is_survival else as_incidence(pooled)
    return GroupCurve(
        times=times[kept].tolist(),
        at_risk=at_risk[kept].tolist(),
        **{name: shown[name][kept].tolist() for name in _FIGURES},
        **({"median": _median(times, pooled, end)} if is_survival else {}),
        end=end,
        at_risk_at_ticks=at_ticks.tolist(),
    )


def _median(times: np.ndarray, pooled: Columns, end: float) -> Median:
    low, high = (_first_time(times, pooled[limit] <= 0.5) for limit in ("ci_low", "ci_high"))
    # Where the curve stays at one half, the median is the middle of that stretch.
    reached, passed = (_first_time(times, pooled["estimate"] <= 0.5 + slack) for slack in (1e-9, -1e-9))
    median = None if reached is None else (reached + (end if passed is None else passed)) / 2
    return Median(estimate=median, ci_low=low, ci_high=high)


def _first_time(times: np.ndarray, holds: np.ndarray) -> float | None:
    return float(times[np.argmax(holds)]) if holds.any() else None
