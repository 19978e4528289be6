"""How a trial's outcome stands to its baseline: it is the value itself, a change, or a percent change."""

from collections.abc import Iterator

import numpy as np

from imputeflow.data.dataset import Dataset
from imputeflow.data.kinds import kind_of
from imputeflow.plan.values import as_array, as_written
from imputeflow.trial.layout import Layout

MEASURES = ("value", "change", "percent_change")
# A stored measure may be rounded. It may differ from its formula by this share of its SD.
_ROUNDING = 0.05
_MOST_DECIMALS = 3
# A step finer than the SD over this moves no response rate by half a percentage point.
_STEPS_IN_AN_SD = 40


def as_values(outcomes: np.ndarray, baseline: np.ndarray, measure: str | None) -> np.ndarray:
    if measure == "percent_change":
        return baseline * (1 + outcomes / 100)
    return baseline + outcomes if measure == "change" else outcomes


def as_measure(values: np.ndarray, baseline: np.ndarray, measure: str | None) -> np.ndarray:
    if measure == "percent_change":
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(baseline == 0, np.nan, 100 * (values / baseline - 1))
    return values - baseline if measure == "change" else values


def rounded(
    outcomes: np.ndarray, step: float, baseline: np.ndarray, measure: str | None, is_positive: bool
) -> np.ndarray:
    """With a `measure`, the values behind these changes are rounded. Where they must be positive, none becomes 0."""
    steps = np.rint(as_values(outcomes, baseline, measure) / step)
    values = step * (np.maximum(steps, 1) if is_positive else steps)
    # So that 7.1 - 8.2 is the -1.1 that a condition compares it with.
    return np.round(as_measure(values, baseline, measure), 10 - min(int(np.log10(step)), 0))


def other_measures(dataset: Dataset, layout: Layout, cells: np.ndarray) -> dict[str, str]:
    """The columns that give the outcome in another way, as ADaM's AVAL, CHG and PCHG do, each with its measure.

    They are known by their values in these `cells`, whatever their names.
    """
    plan, frame = layout.plan, dataset.frame
    has_baseline = plan.baseline is not None or layout.first_visit
    if plan.visit is None or not has_baseline or kind_of(frame[plan.outcome]) != "number":
        return {}
    outcomes = layout.by_visit({layout.columns[0]: as_array(frame[plan.outcome])})
    baseline = outcomes[:, :1] if plan.baseline is None else layout.by_subject(frame[plan.baseline])[:, None]
    values = as_values(np.where(cells, outcomes, np.nan), baseline, plan.outcome_is)
    formulas = {
        measure: as_measure(values, baseline, measure)
        for measure in MEASURES
        if measure != (plan.outcome_is or "value")
    }

    def matches() -> Iterator[tuple[str, str]]:
        for name, column in frame.items():
            if name not in plan.columns and kind_of(column) == "number":
                stored = np.where(layout.rows >= 0, as_array(column)[layout.rows], np.nan)
                errors = {measure: _disagreement(stored, formula) for measure, formula in formulas.items()}
                if errors[nearest := min(errors, key=errors.__getitem__)] <= _ROUNDING:
                    yield name, nearest

    return dict(matches())


def _disagreement(stored: np.ndarray, formula: np.ndarray) -> float:
    """The largest difference, in SDs."""
    both = np.isfinite(stored + formula)
    if both.sum() < 3 or not (spread := formula[both].std()):
        return np.inf
    return float(np.abs(stored - formula)[both].max() / spread)


def step_of(values: np.ndarray) -> float | None:
    """A scale's step, such as 1 for a score or 0.1 for HbA1c. None if it is too fine to matter."""
    known = as_written(values[np.isfinite(values)])
    units = known * 10**_MOST_DECIMALS
    if len(np.unique(known)) < 3 or np.abs(units).max() > 1e12 or np.abs(units - np.rint(units)).max() > 1e-6:
        return None
    step = int(np.gcd.reduce(np.rint(units).astype(np.int64))) / 10**_MOST_DECIMALS
    return step if step >= 1 or step * _STEPS_IN_AN_SD >= known.std() else None
