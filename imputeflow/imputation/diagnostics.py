"""Whether the chains settled, and the engine's own checks of its models."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import special

from imputeflow.findings import Finding, finding
from imputeflow.imputation.random_effects import is_negligible
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.threads import one_blas_thread

RHAT_LIMIT = 1.2
# The chance of a false alarm in one run, over all its traces.
_FALSE_ALARMS = 0.01
# The share of its start that a chain may still hold at its end.
_FORGOTTEN = 0.1
_SETS_ASSESSED = 3
_MOST_CHAINS = 200


def rhat(chains: np.ndarray) -> float:
    """sqrt((L - 1)/L + var(chain means) / mean(chain variances)), for a row per chain of length L.

    Gelman and Rubin (1992). NaN where it does not exist.
    """
    count, length = chains.shape
    if count < 2 or length < 2 or np.ptp(chains) == 0:
        return math.nan
    within, between = chains.var(axis=1, ddof=1).mean(), chains.mean(axis=1).var(ddof=1)
    return math.sqrt((length - 1) / length + between / max(within, 1e-12 * between))


def autocorrelation(chains: np.ndarray, lag: int = 1) -> float:
    """The correlation of each iteration with a later one, about the mean of all chains."""
    deviations = chains - chains.mean()
    before, after = deviations[:, :-lag], deviations[:, lag:]
    size = math.sqrt((before**2).sum() * (after**2).sum())
    return float((before * after).sum() / size) if size and np.ptp(chains) else math.nan


def diagnose(sets: ImputedSets) -> dict[str, Any]:
    """results.json's `diagnostics`. R-hat and autocorrelation use the second half of each chain."""
    traces: dict[tuple[str, str], list[np.ndarray]] = {}
    first_draws = []
    for number in range(min(len(sets), _MOST_CHAINS)):
        draw = sets.draws[number]
        if number < _SETS_ASSESSED:
            first_draws.append(draw)
        for column, statistics in draw.traces.items():
            for statistic, values in statistics.items():
                if np.isfinite(values[len(values) // 2 :]).all():
                    traces.setdefault((column, statistic), []).append(values[len(values) // 2 :])
    halves = {key: np.array(chains) for key, chains in traces.items()}
    convergence: dict[str, dict[str, Any]] = {}
    for (column, statistic), chains in halves.items():
        measures = {"rhat": rhat(chains), "autocorrelation": autocorrelation(chains)}
        convergence.setdefault(column, {})[statistic] = {
            k: v if math.isfinite(v) else None for k, v in measures.items()
        }
    with one_blas_thread():
        own = sets.engine.diagnose(first_draws) if sets.engine else {}
    return {"convergence": convergence, **own, "findings": [*_unsettled(halves), *own.get("findings", ())]}


def _unsettled(halves: Mapping[tuple[str, str], np.ndarray]) -> Iterator[Finding]:
    """A finding for each column whose chains disagree or drift.

    R-hat of short chains passes 1.2 by chance, so a trace must also fail an F test that allows for their number.
    Chains that move in small steps pass it too; since only the last iteration is used, that is no fault once the
    start has faded.

    All chains start alike, and R-hat cannot see a drift that they share; a paired t test can.
    """
    reported = set()
    for (column, statistic), chains in halves.items():
        count, length = chains.shape
        value = rhat(chains)
        # A sampler's own parameters may wander slowly while the fills, which are what matter, have settled.
        if column in reported or math.isnan(value) or statistic.split(" in group")[0] in ("df", "skewness"):
            continue
        if is_negligible(statistic, chains):
            continue
        level = _FALSE_ALARMS / (2 * len(halves))
        ratio = length * (value**2 - (length - 1) / length)
        change = chains[:, -(length // 2) :].mean(axis=1) - chains[:, : length // 2].mean(axis=1)
        t = abs(change.mean()) * math.sqrt(count) / max(change.std(ddof=1), 1e-300)
        remembers_start = autocorrelation(chains) > _FORGOTTEN ** (1 / (2 * length - 1))
        if (
            remembers_start
            and value > RHAT_LIMIT
            and special.fdtrc(count - 1, count * (length - 1), ratio) < level
        ):
            problem = (
                f"The chains have not mixed: R-hat for the {statistic} is {value:.3g}, above {RHAT_LIMIT}."
            )
        elif 2 * special.stdtr(count - 1, -t) < level and abs(change.mean()) > 0.5 * chains[:, -1].std(
            ddof=1
        ):
            problem = f"The {statistic} was still drifting in the last iterations."
        else:
            continue
        reported.add(column)
        remedy = (
            "Run longer chains: raise imputation.iterations fivefold, and see whether the estimates move."
        )
        yield finding("not_converged", column, problem, remedy)
