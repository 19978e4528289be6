"""The analysis-model seam: one completed set gives estimates, their covariance and df by term name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from imputeflow import builtins
from imputeflow.analysis.counts import Analysed
from imputeflow.analysis.further import ArmCurve, Covariance, Subgroups
from imputeflow.data.dataset import Dataset
from imputeflow.endpoint import PLAIN_TABLE, Endpoint
from imputeflow.errors import AnalysisError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.table import Table
from imputeflow.plan.expression import Expression
from imputeflow.pooling.fit import Fit, Scale, Term
from imputeflow.registry import Registry
from imputeflow.section import Key, Section

if TYPE_CHECKING:
    from imputeflow.analysis.fits import Analysis, Fits

# Fits that use no imputed set, each made only when it is called for.
Comparators = dict[str, Callable[[], Fit]]


@dataclass(frozen=True, eq=False)
class Request:
    """What a model is asked to fit. `key` is the analysis's place in the plan, for errors.

    `how_imputed` is what the endpoint says of its sets. It is None for frames that were completed elsewhere.
    """

    formula: str | None
    dataset: Dataset
    endpoint: Endpoint = PLAIN_TABLE
    key: tuple[str | int, ...] = ()
    how_imputed: Any = None
    confidence: float = 0.95
    where: Expression | None = None
    df: str | None = None


@dataclass(frozen=True, eq=False)
class SecondFitInput:
    """A kind of model in `second_fit.py`, and its arrays. The coefficients at `positions` are terms from `first`."""

    kind: str
    arrays: Mapping[str, object]
    positions: list[int] | None = None
    first: int = 0


@dataclass(frozen=True)
class Presentation:
    """What tables and sentences need to know of a model, also when they read a stored result."""

    # What a study report's table calls an effect, an arm's own mean, and the exponential of an arm's log mean.
    effect: str = "Estimate (SE)"
    mean: str = "Estimate (SE)"
    log_mean: str = "Geometric mean"
    # Whether its estimates are shares of responders, which are read as percentages.
    is_of_responders: bool = False
    # Nobody asks whether an arm's own risk or survival is 0, so that p is left out.
    tests_means: bool = True
    fits_each_visit: bool = False
    has_large_sample_df: bool = False
    # Whether its fit to the observed data holds under MAR, and not only under MCAR.
    holds_under_mar: bool = False
    # What its curves are of, where a result holds them.
    curve: str = ""


class AnalysisModel(ABC):
    """Built once from a request and its options. The constructor refuses a bad plan, and fits nothing.

    It sets `columns`, the columns that `fit` reads from `table.values`, and `text`, a phrase for the
    report's methods paragraph. `ratio` names exp(estimate), where that has a name. Its `expressions` are
    held against the table's levels; `aliases` gives the columns for which a name in them stands.
    """

    Options: ClassVar[type[Section]] = Section
    presentation: ClassVar[Presentation] = Presentation()
    # Whether it pools a test of its own, so that other rules and weights do not apply.
    pools_itself: ClassVar[bool] = False
    ratio: str | None = None
    expressions: Sequence[Expression] = ()
    aliases: Mapping[str, Sequence[str]] = MappingProxyType({})
    # What the user should know of this model, whatever the set.
    notes: Sequence[Event] = ()
    # False where the result uses no imputed value. It is then fitted once, and nothing is pooled.
    needs_sets = True
    # 1 where a greater effect favours the treated arm, and -1 where a smaller one does.
    favours: int | None = None
    # The terms that compare an arm with the reference.
    comparisons: Sequence[str] = ()
    # Whether `infer` gives tests or limits that are not Wald's.
    infers = False
    # Whether its df serve only the pooling, so that a single fit has none.
    has_normal_limits = False
    subgroup_columns: Sequence[str] = ()
    # The columns that it works out from others, and so needs from no imputation model.
    derived_columns: Sequence[str] = ()

    columns: Sequence[str]
    text: str

    @property
    def scale(self) -> Scale:
        """That of its effects."""
        return "log_ratio" if self.ratio else "identity"

    @classmethod
    def check_plan(cls, options: Any, endpoint: Endpoint, formula: str | None, key: Key) -> None:
        """Refuse what is wrong whatever the table holds, as `lock` does."""
        return

    @abstractmethod
    def __init__(self, request: Request, options: Any) -> None: ...

    @abstractmethod
    def fit(self, table: Table) -> Fit:
        """Fit the selected rows, or raise an AnalysisError that names the cause."""

    def check(self, observed: Table) -> Sequence[str] | None:
        """Refuse what no imputation could mend. Returns the terms, where they can be foreseen."""
        return None

    def own_sets(self, sets: ImputedSets) -> ImputedSets:
        """Where this analysis alone is fitted to a variant of the sets, such as those under its null hypothesis."""
        return sets

    def comparators(self, observed: Table, sets: ImputedSets) -> Comparators:
        return {"complete_case": lambda: self.fit(observed)}

    def infer(
        self, term: Term, row: Mapping[str, float], evidence: Sequence[np.ndarray]
    ) -> Mapping[str, float]:
        """What replaces or joins a term's Wald results, from the `Fit.evidence` of each set."""
        return {}

    def fallback(self, error: AnalysisError) -> "AnalysisModel | None":
        """The model to fit to every set, now that this one has failed in some set."""
        return None

    def review(self, fits: Sequence[Fit]) -> Iterable[Event]:
        """What shows only across the sets."""
        return ()

    def check_joint_test(self, key: Key) -> None:
        """Refuse to test several terms at once, where their covariance would not serve."""
        return

    def counts(self, analysis: "Analysis", sets: ImputedSets) -> Analysed | None:
        """Whom it analyses and whom it leaves out, where it knows the subjects."""
        return None

    def covariance(self, fits: Sequence[Fit]) -> Covariance | None:
        return None

    def subgroups(self, fits: "Fits") -> Subgroups | None:
        return None

    def second_fit(self, table: Table) -> SecondFitInput | None:
        """Where statsmodels has the model."""
        return None

    def curves(self, fits: "Fits") -> dict[str, ArmCurve] | None:
        return None


MODELS: Registry[type[AnalysisModel]] = Registry("analysis model", "imputeflow.analyses", builtins.MODELS)


def model_class_of(name: str, endpoint: Endpoint, key: Key) -> type[AnalysisModel]:
    """`key` is the analysis's."""
    return endpoint.adapted_model(MODELS.load(name, (*key, "model")))


@cache
def presentation_of(name: str) -> Presentation:
    """A stored result may be of a function, or of a package that is not installed here."""
    return MODELS.load(name).presentation if name in MODELS else Presentation()
