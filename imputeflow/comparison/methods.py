"""The methods that can be compared. Each turns a table with gaps into an analysis's estimates."""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Analysis, Fits
from imputeflow.analysis.pool import pool
from imputeflow.classical.fill import FILL_METHODS, single_fills
from imputeflow.classical.iteration import NotSettledWarning
from imputeflow.classical.subjects import CARRIED_FORWARD
from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, PlanError, suggest
from imputeflow.imputation.conditional.model import CONDITIONAL_MODELS
from imputeflow.imputation.engine import ENGINES, Draw
from imputeflow.imputation.imputer import prepare
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import NUMERIC
from imputeflow.plan.defaults import DEFAULT_METHODS
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.schema import Plan

BEFORE_DELETION = "before_deletion"
_WITHOUT_FILLS = ("complete_case", "direct_likelihood")
_USUAL = (
    "matched_residual",
    "pmm",
    "normal",
    "local_residual",
    *_WITHOUT_FILLS,
    "mean",
    "hot_deck",
    "buck",
    "dear",
    *CARRIED_FORWARD,
)
# What describes the table, rather than the method, and so holds for every chained model.
_SHARED_OPTIONS = ("iterations", "predictors", "interactions", "max_predictors", "survival")

Kind = Literal["multiple imputation", "single fill", "no fill"]


@dataclass(frozen=True)
class Method:
    name: str
    kind: Kind
    imputation: ImputationPlan | None = None
    options: Mapping[str, Any] = field(default_factory=dict)

    def apply(
        self, dataset: Dataset, plan: Plan, analysis: AnalysisPlan, m: int, rng: np.random.Generator
    ) -> tuple[pd.DataFrame, ImputedSets]:
        """The table of estimates and intervals, and the sets behind it (none, for a method that fills nothing)."""
        if self.imputation is not None:
            settings = self.imputation.model_copy(update={"seed": int(rng.integers(2**31))})
            if settings.engine == "srmi" and plan.endpoint.follows_analyses:
                # Hundreds of imputations repay the kernels, however small the table.
                settings = settings.model_copy(update={"compiled": settings.options.get("compiled", True)})
            imputer = prepare(dataset, settings, plan.analyses, plan.endpoint)
            sets = imputer.sets(imputer.draw(range(m)))
            return pool(Analysis.of(sets, analysis).fit_all(sets)).table, sets
        if self.kind == "no fill":
            sets = ImputedSets(dataset, {}, [], 0, endpoint=plan.endpoint)
            fits = Fits([], Analysis(analysis, dataset, plan.endpoint), sets)
            name = "complete_case" if self.name == BEFORE_DELETION else self.name
            if name not in fits.comparators:
                raise AnalysisError("This model has no such fit.")
            return fits.table_of(fits.comparator(name)), sets
        with warnings.catch_warnings(action="ignore", category=NotSettledWarning):
            dataset, fills = single_fills(
                dataset, self.name, plan.imputation.exclude, plan.endpoint, rng, self.options
            )
        cells = {name: np.flatnonzero(dataset.frame[name].isna()) for name in fills}
        sets = ImputedSets(dataset, cells, [Draw(fills)], 0, endpoint=plan.endpoint)
        fits = Analysis(analysis, dataset, plan.endpoint).fit_all(sets)
        return fits.table_of(fits[0]), sets


def choose_methods(
    plan: Plan, names: Sequence[str], column_types: Collection[str], baseline: str | float | None = None
) -> list[Method]:
    """The plan's own method goes by its engine's name. No names means the usual rivals; "all" means every one."""
    own = plan.imputation
    common = {"exclude": own.exclude, "by": own.by}
    shared = {key: own.options[key] for key in _SHARED_OPTIONS if key in own.options and own.engine == "srmi"}
    # The SVD fill often never settles at a higher rank.
    options: dict[str, dict[str, object]] = {
        "svd": {"rank": 1},
        **{name: {"baseline": baseline, "leave_gaps": True} for name in CARRIED_FORWARD},
    }
    methods = [
        Method(own.engine, "multiple imputation", own),
        *_chained(common | shared, column_types),
        *(
            Method(name, "multiple imputation", ImputationPlan.model_validate({"engine": name, **common}))
            for name in ENGINES.names()
            if name != own.engine
        ),
        *(Method(name, "no fill") for name in _WITHOUT_FILLS),
        *(Method(name, "single fill", options=options.get(name, {})) for name in FILL_METHODS),
    ]
    known = {method.name: method for method in methods}
    if not names:
        is_default = own.engine == "srmi" and own.options.keys() <= set(_SHARED_OPTIONS)
        default = DEFAULT_METHODS["continuous"]
        skipped = {
            *([default] if is_default else []),
            *([] if plan.endpoint.analysed_columns else CARRIED_FORWARD),
        }
        names = [own.engine, *(name for name in _USUAL if name in known and name not in skipped)]
    for name in names:
        if name not in known and name != "all":
            raise PlanError(
                f"There is no method '{name}' for these columns. {suggest(name, known)}", ("methods",)
            )
    return [known[name] for name in (known if "all" in names else dict.fromkeys(names))]


def _chained(keys: Mapping[str, object], column_types: Collection[str]) -> Iterator[Method]:
    """SRMI with each conditional model that can draw one of these types. A model for numbers keeps to numbers."""
    for name in CONDITIONAL_MODELS.names():
        drawn = CONDITIONAL_MODELS.load(name).column_types
        if types := [each for each in [t for t in drawn if t in NUMERIC] or drawn if each in column_types]:
            imputation = ImputationPlan.model_validate({**keys, "defaults": dict.fromkeys(types, name)})
            yield Method(name, "multiple imputation", imputation)
