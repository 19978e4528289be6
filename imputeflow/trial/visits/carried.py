"""A trial's last or baseline observation, carried forward."""

import numpy as np

from imputeflow.errors import CellsError, PlanError, require_columns
from imputeflow.imputation.coding import encode
from imputeflow.trial.visits.engines.wide import WideTrial


def carry_forward(
    wide: WideTrial, method: str, baseline: str | float | None = None, leave_gaps: bool = False
) -> dict[str, np.ndarray]:
    """`baseline` is a column, or a number (0 for a change from baseline); trial.baseline_visit serves too.

    With `leave_gaps`, a visit before which nothing was observed stays empty, and is no error.
    """
    observed = np.column_stack(
        [encode(wide.dataset.frame[name], wide.dataset.columns[name]) for name in wide.outcomes]
    )
    start = _baseline(wide, observed, baseline)
    if method == "bocf" and baseline is None and not wide.table.layout.first_visit:
        raise PlanError(
            "Name the baseline's column, or give 0 if the outcome is a change from baseline.", ("baseline",)
        )
    fills, last = {}, start
    for name, values in zip(wide.outcomes, observed.T, strict=True):
        gaps = np.isnan(values)
        if not leave_gaps and len(lacking := np.flatnonzero(gaps & np.isnan(last))):
            raise CellsError(
                "There is nothing to carry forward for some subjects. Give a `baseline`, or leave them out.",
                wide.table.layout.subject_places(lacking),
            )
        fills[name] = last[gaps]
        last = np.where(gaps, last, values) if method == "locf" else start
    return fills


def _baseline(wide: WideTrial, observed: np.ndarray, baseline: str | float | None) -> np.ndarray:
    if baseline is None:
        return observed[:, 0] if wide.table.layout.first_visit else np.full(len(observed), np.nan)
    outcome = wide.dataset.columns[wide.outcomes[0]]
    if not isinstance(baseline, str):
        if outcome.is_categorical and baseline not in outcome.levels:
            raise PlanError("This is not one of the outcome's levels.", ("baseline",))
        return np.full(
            len(observed), outcome.levels.index(baseline) if outcome.is_categorical else baseline, float
        )
    require_columns([baseline], wide.table.dataset.columns, ("baseline",))
    values = wide.table.dataset.frame[baseline]
    if not outcome.is_categorical and values.dtype.kind not in "iuf":
        raise PlanError("The baseline must be a number, like the outcome.", ("baseline",))
    wide.table.layout.require_constant(values, baseline)
    return encode(values, outcome)[wide.table.layout.known_rows(values.notna().to_numpy())]
