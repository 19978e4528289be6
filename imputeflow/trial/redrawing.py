"""Sets are drawn again from their seed, where a sensitivity analysis needs more of them than their values."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from imputeflow.errors import PlanError
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.imputer import prepare
from imputeflow.imputation.seeds import generator
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.imputation import ImputationPlan


def engine_of(sets: ImputedSets) -> Any:
    """The one that drew these sets. A recorded run's is built again."""
    engine = sets.engine
    if engine is None:
        keys = sets.model.get("options", {}) | {"engine": sets.model.get("engine")}
        engine = prepare(sets.dataset, ImputationPlan.model_validate(keys), endpoint=sets.endpoint).engine
    return engine


def generators_of(sets: ImputedSets) -> list[np.random.Generator]:
    return [generator(sets.seed, index) for index in range(len(sets))]


def require_same_draws(sets: ImputedSets, again: Iterable[Draw]) -> None:
    for kept, drawn in zip(sets.draws, again, strict=True):
        if not all(np.allclose(drawn.fills[name], fills) for name, fills in kept.fills.items()):
            raise PlanError(
                "These sets cannot be drawn again. Pass all of them, as `impute` returned them.",
                ("sensitivity",),
            )
