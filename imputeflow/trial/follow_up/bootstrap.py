"""The variance over repeated trials: resample, then impute (von Hippel and Bartlett 2021)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, ImputeflowError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.pooling.fit import Fit
from imputeflow.progress import counted
from imputeflow.trial.follow_up.engines import FollowUpEngine
from imputeflow.trial.follow_up.table import resample
from imputeflow.trial.redrawing import engine_of

# No set has this number, so the resamples share no random number with a set.
_STREAM = 2**31


def bootstrap_fit(sets: ImputedSets, resamples: int, fit: Callable[[Dataset], Fit], treated: float) -> Fit:
    """Subjects are resampled within arm B times, and each resample is imputed twice.

    With M1 twice the variance of the B means and M0 the mean variance within pairs, P = (1 + 1/B) M1 / 2 and
    V = P - M0 / 2, on V^2 / (P^2 / (B - 1) + M0^2 / 4B) degrees of freedom, and at least 3. `treated` is the
    multiplier of the treated arms' dropouts.
    """
    engine: FollowUpEngine = engine_of(sets)
    rng = np.random.default_rng(np.random.SeedSequence(sets.seed, spawn_key=(_STREAM,)))
    pairs: list[list[np.ndarray]] = []
    failures = 0
    for done in counted("Pool, the bootstrap", range(resamples), resamples):
        while len(pairs) == done:
            try:
                again = engine.on(engine.table.resampled(resample(engine.table.arm, rng)))
                drawn = ImputedSets(again.dataset, again.cells, [], 0)
                fits = [
                    fit(replace(again.dataset, frame=drawn.completed(again.draw(rng, treated))))
                    for _ in range(2)
                ]
                pairs.append([each.estimates for each in fits])
            except ImputeflowError as error:
                if (failures := failures + 1) > resamples / 9:
                    raise AnalysisError(
                        f"Over a tenth of the resamples cannot be analysed. {error}"
                    ) from None
    estimates = np.array(pairs)
    means, gaps = estimates.mean(axis=1), estimates[:, 0] - estimates[:, 1]
    between, within = 2 * np.atleast_2d(np.cov(means.T)), gaps.T @ gaps / (2 * resamples)
    first, events = (1 + 1 / resamples) * between / 2, []
    covariance = first - within / 2
    with np.errstate(invalid="ignore"):
        df = covariance.diagonal() ** 2 / (
            first.diagonal() ** 2 / (resamples - 1) + within.diagonal() ** 2 / (4 * resamples)
        )
    if len(noisy := np.flatnonzero(between.diagonal() < within.diagonal())):
        covariance[noisy, noisy] = estimates.reshape(2 * resamples, -1).var(axis=0, ddof=1)[noisy] / (
            2 * resamples
        )
        message = "The resamples differ less than their imputations, so this variance is unreliable. Raise `bootstrap`."
        events.append(Event("bootstrap_unstable", None, message, needs_action=True))
    if failures:
        events.append(
            Event(
                "resample_redrawn", None, "A resample could not be analysed, and was drawn again.", failures
            )
        )
    return replace(
        fits[0],
        estimates=means.mean(axis=0),
        covariance=covariance,
        df=np.fmax(df, 3),
        events=tuple(events),
        evidence={},
        variance_components={},
    )
