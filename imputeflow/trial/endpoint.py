"""The endpoint seam: all that a study and its sensitivity analysis ask of a trial's outcome."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar, TypeVar

import numpy as np

from imputeflow.analysis.fits import Analysis
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.trial.filling import Filling
from imputeflow.plan.follow_up import Trial
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.section import Section
from imputeflow.plan.trial import SensitivityPlan
from imputeflow.pooling.fit import Term
from imputeflow.pooling.inference import Columns
from imputeflow.progress import counted
from imputeflow.registry import Registry
from imputeflow.results import Result
from imputeflow.trial.responder_grid import ResponderGrid
from imputeflow.trial.sensitivity_result import Sensitivity

# From a row of shifts for each point, to the pooled result at each point and, within it, for each term.
Surface = Callable[[np.ndarray], Columns]
SENSITIVITY_STEP = "Vary the assumptions"
T = TypeVar("T")


def over_the_grid(items: Iterable[T], total: int, points: np.ndarray) -> Iterable[T]:
    """With progress. A single point is a step in the search for a tipping point, which counts itself."""
    return counted(f"{SENSITIVITY_STEP}, the grid", items, total) if len(points) > 1 else items


class Endpoint(ABC):
    """`Keys` are those of its `trial` section. The constructor refuses a bad table, and sets `dataset`, the table
    to impute and analyse, and `arms`, with the reference first.
    """

    Keys: ClassVar[type[Section]]
    dataset: Dataset
    arms: Sequence[str]
    # What was done to the table.
    events: Sequence[Event] = ()

    @abstractmethod
    def __init__(self, keys: Any, dataset: Dataset) -> None: ...

    def foresee(self, imputation: ImputationPlan, assumption: str | None = None) -> Filling:
        """What the analyses will be told of the sets, or of those that `redraw` gives. It refuses a bad assumption."""
        return Filling()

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

    @abstractmethod
    def summarise(self, sets: ImputedSets) -> Result: ...


ENDPOINTS: Registry[type[Endpoint]] = Registry(
    "endpoint",
    "imputeflow.endpoints",
    {
        "continuous": "imputeflow.trial.continuous.endpoint:Continuous",
        "follow_up": "imputeflow.trial.follow_up.endpoint:Followed",
    },
)


@cache
def _endpoint_class(keys: type) -> type[Endpoint]:
    """The first endpoint that declares such a `trial` section. The later ones are not imported."""
    return next(each for each in map(ENDPOINTS.load, ENDPOINTS.names()) if each.Keys is keys)


def endpoint_of(keys: Section | None, dataset: Dataset) -> Endpoint:
    kind: type = type(keys)
    return _endpoint_class(kind)(keys, dataset)


def unimputed(dataset: Dataset, keys: Trial) -> ImputedSets:
    """No sets at all, for the analyses that read the observed table."""
    endpoint = endpoint_of(keys, dataset)
    return ImputedSets(endpoint.dataset, {}, [], 0, setup_events=endpoint.events, trial=keys)
