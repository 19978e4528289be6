"""From a plan to sets: builds the engine, seeds each set, and checks what comes back."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from imputeflow.data.dataset import Dataset
from imputeflow.errors import ImputationError, require_columns
from imputeflow.imputation.engine import ENGINES, Draw, Engine, Problem
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.trial import TrialPlan


@dataclass(frozen=True, eq=False)
class Imputer:
    """Everything that a worker needs to draw any set; it can be pickled."""

    engine: Engine
    seed: int
    trial: TrialPlan | None = None

    def draw(self, indices: Iterable[int]) -> list[Draw]:
        """The sets with these numbers, counted from 0. Each depends on the seed and its number alone."""
        rngs = [np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(i,))) for i in indices]
        with _thread_pools().limit(limits=1):
            draws = self.engine.draw_batch(rngs)
        for draw in draws:
            self._require_complete(draw)
        return draws

    def sets(self, draws: Sequence[Draw]) -> ImputedSets:
        engine = self.engine
        return ImputedSets(
            engine.dataset, engine.cells, draws, self.seed, engine.model, engine.events, self.trial
        )

    def _require_complete(self, draw: Draw) -> None:
        for name, rows in self.engine.cells.items():
            column, fills = self.engine.dataset.columns[name], draw.fills[name]
            may_stay_empty = column.only_if is not None and column.otherwise is None
            if len(fills) != len(rows) or (np.isinf(fills) if may_stay_empty else ~np.isfinite(fills)).any():
                raise ImputationError(
                    f"Column '{name}' could not be filled in every row. "
                    "Choose another method for it, or list it under imputation.exclude."
                )


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings its own BLAS, which must be loaded to be limited.

    return ThreadpoolController()


def prepare(
    dataset: Dataset,
    plan: ImputationPlan,
    analyses: Mapping[str, AnalysisPlan] | None = None,
    trial: TrialPlan | None = None,
) -> Imputer:
    """Check the plan against the table and build its engine. A seed is drawn where the plan has none."""
    require_columns(plan.exclude, dataset.columns, ("imputation", "exclude"))
    engine_class = ENGINES.load(plan.engine, ("imputation", "engine"))
    options = plan.parse_options(engine_class.Options, ("imputation",))
    with _thread_pools().limit(limits=1):
        engine = engine_class(Problem(dataset, plan.exclude, analyses or {}, trial), options)
    return Imputer(engine, secrets.randbits(31) if plan.seed is None else plan.seed, trial)
