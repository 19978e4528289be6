"""The engine seam: a table, settings and a generator give one set's filled cells."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from imputeflow import builtins
from imputeflow.data.dataset import Dataset
from imputeflow.endpoint import PLAIN_TABLE, Endpoint
from imputeflow.events import Event
from imputeflow.imputation.assumptions import Assumptions, ColumnModel
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.imputation.demands import Demand, columns_of
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.registry import Registry
from imputeflow.section import Section


@dataclass(frozen=True, eq=False)
class Problem:
    """What an engine is asked to impute, and the analyses that the sets must serve."""

    dataset: Dataset
    exclude: tuple[str, ...] = ()
    analyses: Mapping[str, AnalysisPlan] = field(default_factory=dict)
    endpoint: Endpoint = PLAIN_TABLE
    by: tuple[str, ...] = ()
    # Marks the rows that models may be fitted to, where that is not all of them.
    learning_rows: np.ndarray | None = None

    @cached_property
    def demands(self) -> dict[str, Demand]:
        own = self.endpoint.analysed_columns
        return {
            name: Demand.of(plan, ("analyses", name), self.dataset, own)
            for name, plan in self.analyses.items()
        }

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


@dataclass(frozen=True, eq=False)
class ColumnDesign:
    """The predictors of one column's model in some rows, with no intercept. It applies where `is_asked`."""

    x: np.ndarray
    is_asked: np.ndarray
    scale: Scale
    has_log_link: bool = False
    clusters: np.ndarray | None = None


class Engine(ABC):
    """Built once from a problem and its options, then pickled to each worker.

    The constructor refuses a bad plan or table, and draws nothing. It sets:

    - `dataset`: the table that the cells refer to (an endpoint may have added rows);
    - `cells`: for each column to be filled, the rising positions of its rows;
    - `events`: what was decided before any draw;
    - `model`: a JSON description for the record, with `methods` ({column: name}) and `text`
      (sentences for the report's methods paragraph);
    - `assumptions`, if its model is not one of main effects of all usable columns.
    """

    Options: ClassVar[type[Section]] = Section
    # The kind of outcome that it completes, as `Endpoint.engine_kinds` has them, and what a plan needs for that kind.
    completes: ClassVar[str] = "table"
    needs: ClassVar[str] = ""

    dataset: Dataset
    cells: dict[str, np.ndarray]
    events: Sequence[Event] = ()
    model: dict[str, Any]
    assumptions: Assumptions | None = None
    # How many sets one process can draw at once before they queue for Python's lock.
    most_threads: int = 1
    # How many sets share the fixed cost of `draw_batch`, where that is too large for a set to be drawn alone.
    smallest_batch: int = 1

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

    def column_design(self, name: str, draw: Draw, rows: np.ndarray) -> ColumnDesign | None:
        """For the plots of fit, where a column's model has more than the other columns as they are."""
        return None


def assumptions_of(engine: Engine, problem: Problem) -> Assumptions:
    models = dict.fromkeys(engine.cells, ColumnModel())
    remedy = "Use `engine: srmi`, which builds its models to suit the analyses."
    return engine.assumptions or Assumptions.of(
        problem.dataset, problem.usable_columns, models, is_joint=True, remedy=remedy
    )


ENGINES: Registry[type[Engine]] = Registry("engine", "imputeflow.engines", builtins.ENGINES)
