"""How an endpoint's sets are varied: by shifts of the imputed values, and by other assumptions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from imputeflow.analysis.fits import Analysis
from imputeflow.errors import PlanError
from imputeflow.imputation.sets import ImputedSets
from imputeflow.pooling.fit import Term
from imputeflow.pooling.inference import Columns
from imputeflow.progress import counted
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.responder_grid import ResponderGrid
from imputeflow.trial.sensitivity.result import Sensitivity

# From a row of shifts for each point, to the pooled result at each point and, within it, for each term.
Surface = Callable[[np.ndarray], Columns]
SENSITIVITY_STEP = "Vary the assumptions"
T = TypeVar("T")


def over_the_grid(items: Iterable[T], total: int, points: np.ndarray) -> Iterable[T]:
    """With progress. A single point is a step in the search for a tipping point, which counts itself."""
    return counted(f"{SENSITIVITY_STEP}, the grid", items, total) if len(points) > 1 else items


class ShiftWords(NamedTuple):
    """What a shift is, for a report's section and for a footnote; and what was done with it, for the methods."""

    in_full: str
    in_short: str
    done: str


class Variation(ABC):
    """Of one table. `arms` has the reference first."""

    arms: Sequence[str]

    @abstractmethod
    def check_sensitivity(self, settings: SensitivityPlan) -> None:
        """Refuse a shift that this table does not support."""

    def responder_grids(
        self, sets: ImputedSets, analysis: Analysis, terms: Sequence[Term], alpha: float
    ) -> list[ResponderGrid]:
        raise PlanError("This endpoint has no responders. Remove this key.", ("sensitivity", "responders"))

    def shifts(self, settings: SensitivityPlan) -> Mapping[str, Sequence[float]]:
        """The grid's values for each arm, on a scale where 0 changes nothing."""
        return settings.deltas

    def tolerance(self, width: float) -> float:
        """To which a tipping point is sought, between grid points that lie this far apart."""
        return 1e-6 * width

    def explained(self, found: Sensitivity, sets: ImputedSets, settings: SensitivityPlan) -> Sensitivity:
        """In the endpoint's own terms."""
        return found

    @abstractmethod
    def shifted(
        self, sets: ImputedSets, analysis: Analysis, settings: SensitivityPlan, terms: Sequence[Term]
    ) -> Surface: ...

    @abstractmethod
    def assumption(self, sets: ImputedSets) -> str | None:
        """The one that every subject follows in these sets, if there is one."""

    @abstractmethod
    def redraw(self, sets: ImputedSets, assumption: str) -> ImputedSets:
        """Every subject under this assumption. Sharing the originals' random numbers, the sets differ by it alone."""
