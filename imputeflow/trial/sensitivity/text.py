"""The methods' sentences on a sensitivity analysis."""

from collections.abc import Iterator, Sequence

from imputeflow.context import Context
from imputeflow.trial.endpoint import trial_of
from imputeflow.trial.sensitivity.result import Sensitivity
from imputeflow.wording import listed


def sensitivity_sentences(found: Sensitivity, context: Context) -> Iterator[str]:
    trial, settings = trial_of(context.plan.endpoint), context.plan.sensitivity
    yield f"Sensitivity analyses repeated the analysis '{found.analysis}' for {listed(found.terms)}."
    if names := list(
        dict.fromkeys(found.assumption_name(row.assumption).lower() for row in found.assumptions)
    ):
        assumptions = f"each of {listed(names)}" if len(names) > 1 else names[0]
        yield f"The outcomes after {trial.onset} were imputed under {assumptions}."
    if found.grid:
        ranges = [
            f"{_range(sorted({row.shifts[arm] for row in found.grid}))} in {arm}"
            for arm in found.grid[0].shifts
        ]
        yield f"{trial.shift_words(context).done}: {'; '.join(ranges)}."
        if weights := [f"{weight:g} at visit {visit}" for visit, weight in settings.visits.items()]:
            yield f"It was multiplied by {listed(weights)}, and by 0 at any other visit."
        level = (
            f"the one-sided p against the margin equals {found.alpha / 2:g}"
            if found.follows_margin
            else f"p equals {found.alpha:g}"
        )
        none = "" if found.tipping_points else "; the grid held none"
        yield f"A tipping point is the {found.shift_name} at which {level}{none}."
    if found.responders:
        yield "The test was repeated for every possible number of responders among each arm's missing outcomes."


def _range(values: Sequence[float]) -> str:
    text = (
        f"{values[0]:g}" if len(values) == 1 else f"{len(values)} values from {values[0]:g} to {values[-1]:g}"
    )
    return text.replace("-", "−")
