"""From a plan to sets: builds the engine, seeds each set, and checks what comes back."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from imputeflow.data.conditions import check_plan_levels, value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.data.formulas import settled
from imputeflow.endpoint import PLAIN_TABLE, Endpoint
from imputeflow.errors import DataError, ImputationError, PlanError, name_some, require_columns
from imputeflow.importing import collecting_seldom
from imputeflow.imputation.choosing import chosen_engine
from imputeflow.imputation.engine import Draw, Engine, Problem, assumptions_of
from imputeflow.imputation.groups import ByGroups
from imputeflow.imputation.learning import KEY as LEARN_FROM
from imputeflow.imputation.learning import LearningFrom
from imputeflow.imputation.seeds import generator
from imputeflow.imputation.separate import SeparateModels
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.suitability import omissions
from imputeflow.numerics.threads import one_blas_thread
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan


@dataclass(frozen=True, eq=False)
class Imputer:
    """Everything that a worker needs to draw any set; it can be pickled."""

    engine: Engine
    seed: int
    endpoint: Endpoint = PLAIN_TABLE
    analyses: Mapping[str, AnalysisPlan] = field(default_factory=dict)
    keys: ImputationPlan | None = None

    def draw(self, indices: Iterable[int]) -> list[Draw]:
        """The sets with these numbers, counted from 0. Each depends on the seed and its number alone."""
        rngs = [generator(self.seed, index) for index in indices]
        with one_blas_thread():
            draws = self.engine.draw_batch(rngs)
        for fills in (each for draw in draws for each in (draw.fills, *draw.separate)):
            self._require_complete(fills)
        return draws

    def sets(self, draws: Sequence[Draw]) -> ImputedSets:
        engine, keys = self.engine, self.keys and self.keys.model_copy(update={"seed": self.seed})
        return ImputedSets(
            engine.dataset,
            engine.cells,
            draws,
            self.seed,
            engine.model,
            engine.events,
            self.endpoint,
            engine,
            self.analyses,
            keys,
        )

    def _require_complete(self, by_column: Mapping[str, np.ndarray]) -> None:
        for name, rows in self.engine.cells.items():
            column, fills = self.engine.dataset.columns[name], by_column[name]
            may_stay_empty = column.only_if is not None and column.otherwise is None
            if len(fills) != len(rows) or (np.isinf(fills) if may_stay_empty else ~np.isfinite(fills)).any():
                raise ImputationError(
                    f"Column '{name}' could not be imputed in every row. "
                    "Choose another method for it, or list it under imputation.exclude."
                )


def prepare(
    dataset: Dataset,
    plan: ImputationPlan,
    analyses: Mapping[str, AnalysisPlan] | None = None,
    endpoint: Endpoint = PLAIN_TABLE,
) -> Imputer:
    """Check the plan against the table and build its engine. A seed is drawn where the plan has none."""
    require_columns(plan.exclude, dataset.columns, ("imputation", "exclude"))
    plan = endpoint.with_engine(plan, dataset)
    engine_class, options = chosen_engine(plan, endpoint)
    require_columns(plan.by, dataset.columns, ("imputation", "by"))
    unknown = check_plan_levels(dataset.frame, dataset.columns, value_labels(dataset))
    analyses = {name: settled(each, dataset, ("analyses", name)) for name, each in (analyses or {}).items()}
    problem = Problem(dataset, plan.exclude, analyses, endpoint, plan.by)
    _refuse_empty_columns(problem)

    def build(problem: Problem) -> Engine:
        if problem.by:
            return ByGroups(problem, lambda group: engine_class(group, options))
        return engine_class(problem, options)

    def serve(problem: Problem) -> Engine:
        """An engine that says what it assumed, and what that lacks for the problem's analyses."""
        if plan.learn_from is not None:
            if plan.engine != "srmi" or plan.by or not endpoint.follows_analyses or options.compatible_with:  # type: ignore[attr-defined]
                raise PlanError(
                    "This needs `engine: srmi`, with no `by`, `compatible_with` or trial.", LEARN_FROM
                )
            engine: Engine = LearningFrom(problem, (plan.learn_from, build))
        else:
            engine = endpoint.engine(problem, plan, engine_class, options, build)
        assumed = assumptions_of(engine, problem)
        engine.model = engine.model | {"assumptions": assumed.model_dump(mode="json", exclude_defaults=True)}
        lacking = (omissions(assumed, demand, engine.dataset) for demand in problem.demands.values())
        engine.events = [*unknown, *engine.events, *(event for events in lacking for event in events)]
        return engine

    may_separate = endpoint.follows_analyses and not plan.learn_from
    with collecting_seldom(), one_blas_thread():  # The pilot chains load the kernels.
        groups = engine_class.sharing_groups(problem, options) if may_separate else []
        engine = SeparateModels(problem, (groups, serve)) if len(groups) > 1 else serve(problem)
    return Imputer(engine, secrets.randbits(31) if plan.seed is None else plan.seed, endpoint, analyses, plan)


def _refuse_empty_columns(problem: Problem) -> None:
    """They are carried along, unless an analysis uses them."""
    empty = {event.column for event in problem.dataset.events if event.code == "empty_column"}
    for demand in problem.demands.values():
        if used := [f"'{name}'" for name in demand.columns if name in empty]:
            raise DataError(
                f"{demand.label} uses {name_some(used, 30)}, in which no value is observed. Leave that out of "
                "the analysis, or check how the file was read."
            )
