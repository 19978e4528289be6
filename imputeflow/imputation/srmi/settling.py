"""How many iterations the chains need. A pilot chain with a fixed seed decides, so it is the same for every set."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from imputeflow.errors import ImputationError
from imputeflow.imputation.srmi.chain import Chain
from imputeflow.imputation.srmi.schedule import Schedule

FEWEST_SWEEPS = 10
MOST_SWEEPS = 200
_LENGTHS = (20, 40, 80, 160, 320)
# A trace has settled when what is left of its start is below this many of its own SDs.
_LEFT = 0.05
_SLOW = 0.75


def sweeps_to_settle(schedule: Schedule) -> int:
    """The iterations for each chain. The pilot is doubled in length until it is twice as long as the answer."""
    lacking = np.bincount(
        np.concatenate([np.empty(0, np.intp), *(s.variable.missing for s in schedule.steps)])
    )
    fits_imputed_rows = any(case.fits_all_rows for step in schedule.steps for case in step.cases)
    if not (schedule.outcomes or fits_imputed_rows or lacking.max(initial=0) > 1):
        return FEWEST_SWEEPS
    pilot, needed = replace(schedule, sweeps=_LENGTHS[-1]), 0.0
    chain = Chain(pilot, np.random.default_rng(0), may_compile=not pilot.sets_in_numpy)
    # The real chains will say why they fail.
    with suppress(ImputationError):
        for length in _LENGTHS:
            chain.advance(length)
            needed = max((_sweeps_for(trace) for trace in chain.traces()), default=0.0)
            if needed <= length / 2:
                break
    return min(max(5 * math.ceil(needed / 5), FEWEST_SWEEPS), MOST_SWEEPS)


def _sweeps_for(trace: np.ndarray) -> float:
    """The iterations that one trace needs to forget its start.

    It is taken for x_t = m + r (x_(t-1) - m) + noise, whose start fades as r^t.
    A quick fall at first can hide a slow one, so its last three quarters are judged by themselves too.
    """
    if not np.isfinite(trace).all():
        return 0.0
    late = len(trace) // 4
    whole, later = _decay(trace, 1.0), _decay(trace[late:], 0.0)
    return max(whole[1], late + later[1] if later[0] > _SLOW and later[1] else 0.0)


def _decay(trace: np.ndarray, least_distance: float) -> tuple[float, float]:
    """r, with Kendall's (1954) correction of its bias; and the iterations that the start takes to fade."""
    before, after = trace[:-1] - trace[:-1].mean(), trace[1:] - trace[1:].mean()
    settled = trace[len(trace) // 2 :]
    if not before.any() or settled.std() < 1e-9 * abs(settled.mean()) + 1e-300:
        return 0.0, 0.0
    fitted = before @ after / (before @ before)
    noise = np.mean((after - fitted * before) ** 2)
    rate = min(fitted + (1 + 3 * fitted) * noise / (before @ before + noise * len(trace)), 0.995)
    if rate <= 0:
        return 0.0, 0.0
    distance = abs(trace[0] - settled.mean()) / math.sqrt(noise / (1 - rate**2) + 1e-300)
    if distance < 2.5 and not least_distance:
        return rate, 0.0
    return rate, math.log(_LEFT / max(distance, least_distance)) / math.log(rate)
