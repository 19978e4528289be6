"""Logged events: everything that was decided, dropped or repaired along the way."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

_DECLARE = "Declare the analysis under `analyses` when you impute, if you have not."
# Events that can bias a result, with what to change. The others only inform.
REMEDIES = {
    "analysis_variable_omitted": f"{_DECLARE} Take its columns out of `exclude`, and add them to any `predictors`.",
    "analysis_term_omitted": f"{_DECLARE} A complete category in an interaction can also go under `by`.",
    "weights_ignored": f"{_DECLARE} Take the weights out of `exclude`.",
    "subgroup_ignored": f"{_DECLARE} Or list a complete column under imputation.by.",
    "adjustment_clipped": "The imputed values moved by less than was asked. Use a scale in place of the shift.",
    "adjustment_redrawn": "Use a scale in place of the shift, or a delta at the analysis.",
    "clustering_ignored": f"{_DECLARE} Leave its columns to the default engine and methods.",
    "clipped_draw": "Check the bounds, or choose a method whose draws can reach them.",
    "clipped_mean": "Use link: log, or another variance function.",
    "constrained_draw": "Check the bounds and skip patterns that read this column.",
    "extreme_fills": "Give it bounds, or use a donor method such as pmm.",
    "few_donors": "Exclude this column, or merge the groups that it is imputed within.",
    "too_few_rows": "Name fewer predictors for it under imputation.predictors.",
    "observed_out_of_bounds": "Correct the data or the bounds.",
    "answered_when_skipped": "Correct the data or the only_if.",
    "derived_mismatch": "Correct the data or the expression.",
    # These say what to do in their own message.
    **dict.fromkeys(
        ("rows_dropped", "exact_fit", "few_df", "slow_mixing", "not_monotone", "weakens_correlations"), ""
    ),
    **dict.fromkeys(
        ("multilevel_term_omitted", "few_effective_sets", "unrounded_response", "max_m_reached"), ""
    ),
    **dict.fromkeys(("trial_term_omitted", "nominal_as_number"), ""),
}


@dataclass(frozen=True)
class Event:
    """Something the user should know. The message holds no cell value; varying numbers go in `count`.

    `needs_action` is true where a result may be wrong until the user acts. Such an event is a finding of the verdict.
    """

    code: str
    column: str | None
    message: str
    count: int = 1
    needs_action: bool = False

    def __post_init__(self) -> None:
        if self.code in REMEDIES:
            object.__setattr__(self, "needs_action", True)


def merge_events(events: Iterable[Event]) -> list[Event]:
    """Add up the counts of events that differ in nothing else, in order of first appearance."""
    counts: dict[tuple[str, str | None, str], int] = {}
    firsts: dict[tuple[str, str | None, str], Event] = {}
    for event in events:
        key = (event.code, event.column, event.message)
        firsts.setdefault(key, event)
        counts[key] = counts.get(key, 0) + int(event.count)
    return [replace(firsts[key], count=count) for key, count in counts.items()]
