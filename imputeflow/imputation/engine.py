"""The engine seam: a table, settings and a generator give one set's filled cells."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from imputeflow.data.dataset import Dataset
from imputeflow.events import Event
from imputeflow.imputation.assumptions import Assumptions, ColumnModel
from imputeflow.imputation.demands import Demand, columns_of
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.follow_up import FollowUpPlan, Kind
from imputeflow.plan.section import Section
from imputeflow.plan.trial import TrialPlan
from imputeflow.registry import Registry


@dataclass(frozen=True, eq=False)
class Problem:
    """What an engine is asked to impute, and the analyses that the sets must serve."""

    dataset: Dataset
    exclude: tuple[str, ...] = ()
    analyses: Mapping[str, AnalysisPlan] = field(default_factory=dict)
    trial: TrialPlan | None = None
    by: tuple[str, ...] = ()
    follow_up: FollowUpPlan | None = None
    # Marks the rows that models may be fitted to, where that is not all of them.
    learning_rows: np.ndarray | None = None

    @property
    def demands(self) -> dict[str, Demand]:
        known = self.dataset.frame.columns
        trial = self.trial or self.follow_up
        own = (*trial.outcome_columns, trial.arm) if trial else ()
        return {name: Demand.of(plan, ("analyses", name), known, own) for name, plan in self.analyses.items()}

    @property
    def usable_columns(self) -> list[str]:
        """The columns that may be imputed or serve as predictors."""
        demands = self.demands.values()
        needed = {
            name for each in demands for name in (*each.columns, *columns_of([*filter(None, [each.weights])]))
        }
        idle = {name for each in demands for name in each.idle_columns} - needed
        return [
            name
            for name, column in self.dataset.columns.items()
            if column.type != "text"
            and name != self.dataset.id
            and name not in self.exclude
            and name not in idle
        ]


@dataclass(frozen=True, eq=False)
class Draw:
    """One imputed set.

    `fills[column]` holds a float for each row in `Engine.cells[column]`, coded as in `coding.py`.
    NaN stands only where a skip pattern leaves a cell empty.
    `traces[column][statistic]` holds a value per sweep, such as the "mean" and "sd" of the fills.
    `separate` holds the fills of each further model, where one cannot serve all the analyses.
    """

    fills: dict[str, np.ndarray]
    events: tuple[Event, ...] = ()
    traces: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    separate: tuple[dict[str, np.ndarray], ...] = ()


class Engine(ABC):
    """Built once from a problem and its options, then pickled to each worker.

    The constructor refuses a bad plan or table, and draws nothing. It sets:

    - `dataset`: the table that the cells refer to (a trial's gains a row for each missed visit);
    - `cells`: for each column to be filled, the rising positions of its rows;
    - `events`: what was decided before any draw;
    - `model`: a JSON description for the record, with `methods` ({column: name}) and `text`
      (sentences for the report's methods paragraph);
    - `assumptions`, if its model is not one of main effects of all usable columns.
    """

    Options: ClassVar[type[Section]] = Section
    # An engine that reads `problem.trial` itself says so; any other gets a trial as a wide table.
    reads_trials: ClassVar[bool] = False
    # The kind of trial that it serves. One of visits also serves a table that is no trial.
    completes: ClassVar[Kind] = "visits"

    dataset: Dataset
    cells: dict[str, np.ndarray]
    events: Sequence[Event] = ()
    model: dict[str, Any]
    assumptions: Assumptions | None = None
    # How many sets one process can draw at once before they queue for Python's lock.
    most_threads: int = 1

    @abstractmethod
    def __init__(self, problem: Problem, options: Any) -> None: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Draw:
        """One set. It depends on `rng` alone, and leaves the engine unchanged."""

    @classmethod
    def sharing_groups(cls, problem: Problem, options: Any) -> list[list[str]]:
        """The analyses' names, in groups that one imputation model can serve."""
        return [list(problem.analyses)]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        """Several sets. An override may share work, but no set may depend on its batch."""
        return [self.draw(rng) for rng in rngs]

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        """The engine's own checks of its models, from the first few sets; `findings` reach the verdict."""
        return {}


def assumptions_of(engine: Engine, problem: Problem) -> Assumptions:
    models = dict.fromkeys(engine.cells, ColumnModel())
    remedy = "Use `engine: srmi`, which builds its models to suit the analyses."
    return engine.assumptions or Assumptions.of(
        problem.dataset, problem.usable_columns, models, is_joint=True, remedy=remedy
    )


ENGINES: Registry[type[Engine]] = Registry(
    "engine",
    "imputeflow.engines",
    {
        "srmi": "imputeflow.imputation.srmi.engine:Srmi",
        "block_srmi": "imputeflow.imputation.srmi.blocks:BlockSrmi",
        "ante_dependence": "imputeflow.imputation.joint.ante_dependence:AnteDependence",
        "mcmc_monotone": "imputeflow.imputation.joint.mcmc_monotone:McmcMonotone",
        "joint_normal": "imputeflow.imputation.joint.normal:JointNormal",
        "predictive_model": "imputeflow.imputation.joint.predictive:PredictiveModel",
        "propensity_score": "imputeflow.imputation.joint.propensity:PropensityScore",
        "multilevel": "imputeflow.imputation.joint.multilevel:Multilevel",
        "cox": "imputeflow.trial.follow_up.engines:Cox",
        "weibull": "imputeflow.trial.follow_up.engines:Weibull",
        "piecewise_exponential": "imputeflow.trial.follow_up.engines:PiecewiseExponential",
        "kaplan_meier": "imputeflow.trial.follow_up.engines:KaplanMeier",
        "risk_score": "imputeflow.trial.follow_up.engines:RiskScore",
        "negative_binomial": "imputeflow.trial.follow_up.engines:NegativeBinomial",
    },
)
