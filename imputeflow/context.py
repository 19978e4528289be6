"""What a result may read of its study, when it is asked for its text, figures or statistics.

Results lie in every layer, so this file names the types of higher ones. It imports none of them when it runs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from imputeflow.data.dataset import Dataset
    from imputeflow.imputation.sets import ImputedSets
    from imputeflow.plan.schema import Plan
    from imputeflow.study.results import Results


@dataclass(frozen=True, eq=False)
class Context:
    """Of an estimand, or of the whole plan, whose `name` is None. `dataset` is the table as it was read."""

    name: str | None
    plan: Plan
    results: Results
    dataset: Dataset
    load_sets: Callable[[], ImputedSets]
    # Those of the plan's estimands that are to be shown.
    estimands: Mapping[str, Context] = field(default_factory=dict)

    @cached_property
    def sets(self) -> ImputedSets:
        """There are none where no analysis uses an imputed value."""
        return self.load_sets()

    @property
    def parts(self) -> list[Context]:
        """Its estimands, or else itself."""
        return list(self.estimands.values()) or [self]

    @property
    def parameter_names(self) -> list[str | None]:
        """What a plan may call the outcome: by its estimand, its PARAMCD, or its column."""
        frame = self.dataset.frame
        codes = frame["PARAMCD"].dropna().unique() if "PARAMCD" in frame else []
        return [self.name, *(codes if len(codes) == 1 else ()), *self.plan.endpoint.analysed_columns]

    @cached_property
    def decimals(self) -> int | None:
        """Those of the outcome's own values."""
        settings = self.plan.submission
        stated = settings.decimals_of(*self.parameter_names) if settings else None
        return self.plan.endpoint.decimals(self.dataset) if stated is None else stated
