"""The endpoint seam: all that the core asks of a study's outcome. It never asks which kind it has.

Its hooks are called from every layer, so this file names their types. It imports none of them when it runs.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Any, ClassVar, Self

from imputeflow import builtins
from imputeflow.errors import PlanError, UsageError
from imputeflow.registry import Registry
from imputeflow.section import Key, Section, parse_section

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

    from imputeflow.analysis.fits import Analysis
    from imputeflow.analysis.model import AnalysisModel
    from imputeflow.classical.subjects import SubjectTable
    from imputeflow.data.dataset import Dataset
    from imputeflow.data.source_table import SourceTable
    from imputeflow.endpoint_summary import EndpointSummary
    from imputeflow.events import Event
    from imputeflow.imputation.engine import Engine, Problem
    from imputeflow.imputation.sets import ImputedSets
    from imputeflow.missingness.describe import Described
    from imputeflow.plan.analysis import AnalysisPlan
    from imputeflow.plan.data import DataPlan, SourcePlan
    from imputeflow.plan.expression import Expression
    from imputeflow.plan.imputation import ImputationPlan
    from imputeflow.plan.schema import Plan
    from imputeflow.study.recorded import RecordedPart

KEY = "trial"


class Aspect(StrEnum):
    """A part of what is estimated. Estimates that differ in one are not of the same quantity."""

    OUTCOME = "the outcome"
    ROWS = "the rows"
    POPULATION = "the population"
    COMPARISON = "the comparison"
    INTERCURRENT_EVENTS = "the handling of intercurrent events"
    ASSUMPTION = "the assumption about missing values"
    MODEL = "the model"


class Endpoint(Section):
    """One outcome of one estimand. Its fields are the keys of the plan's `trial` section.

    This class is itself the endpoint of a plain table, which has no keys. A subclass overrides what differs.
    """

    # The plan.

    # Its keys that hold a further table to read, and those that may hold the path of another file.
    table_keys: ClassVar[tuple[str, ...]] = ()
    file_keys: ClassVar[tuple[str, ...]] = ()
    # Its keys that say what is estimated. A change to one breaks a trend across cuts.
    defining_keys: ClassVar[Mapping[str, Aspect]] = {}

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        """Whether a section with these keys is of this endpoint, even if some of them are wrong."""
        return False

    @property
    def tables(self) -> dict[str, SourcePlan]:
        return {key: table for key in self.table_keys if (table := getattr(self, key))}

    @property
    def files(self) -> dict[str, str]:
        return {key: path for key in self.file_keys if isinstance(path := getattr(self, key), str)}

    def with_files(self, path_of: Callable[[str], str]) -> Self:
        return self.model_copy(update={key: path_of(path) for key, path in self.files.items()})

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that its keys name."""
        return ()

    @property
    def row_key(self) -> tuple[str, ...] | None:
        """The columns that tell a row from the others, the subject's first. With None, that is `data.id`."""
        return None

    @property
    def measured_columns(self) -> tuple[str, ...] | None:
        """The columns that are imputed or predict. With None, all are that the plan does not exclude."""
        return None

    @property
    def analysed_columns(self) -> tuple[str, ...]:
        """The columns that an analysis without a formula reads."""
        return ()

    def inherited_by(self, own: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
        """The keys of an estimand that has these of its own, and whether its outcome is of the same kind."""
        return dict(own), True

    def check_plan(self, plan: Plan) -> None:
        """Refuse what is wrong whatever the table holds. `lock` and every run ask this first."""

    def check_lock(self, plan: Plan) -> None:
        """Refuse to lock what `check_plan` leaves for the table to show, where the plan could say it."""

    def unlocked_files(self) -> list[str]:
        """Those of its files that decide how it is analysed, which a lock cannot hold."""
        return []

    def file_changes(self, earlier: Endpoint) -> dict[str, int]:
        """Counts of what differs between its files and those of an earlier cut."""
        return {}

    # The table.

    def row_choice(self, data: DataPlan) -> object:
        """Of two endpoints with the same `data`, those that agree in this read the same table."""
        return None

    @property
    def conditions(self) -> dict[Key, object]:
        """Its expressions, by their keys, to be held against the table's levels."""
        return {}

    def join(self, table: SourceTable, data: DataPlan) -> Callable[[str | None], None]:
        """Add its own tables to this one. Returns what later keeps the rows that `data.where` asks for."""
        return table.keep_rows

    def blinded(self, tables: Mapping[Key, pd.DataFrame], plan: Plan) -> dict[Key, pd.DataFrame]:
        """Each of the plan's `sources` for a dry run, with nothing left in it that tells the true arms."""
        raise PlanError("A blinded run deals dummy arms, so it needs a plan with a `trial`.", ("blinded",))

    def prepared(self, dataset: Dataset) -> tuple[Dataset, Sequence[Event]]:
        """The table to impute and analyse, and what was done to make it. It refuses a bad table."""
        return dataset, ()

    def described(self, dataset: Dataset, exclude: Sequence[str]) -> Described | None:
        """The table whose missing values are described, where that is not the input."""
        return None

    def missing_shares(self, dataset: Dataset) -> dict[str, float] | None:
        """By column, for the gates, where they are not simply those of the modelled columns."""
        return None

    def by_subject(self, dataset: Dataset) -> SubjectTable | None:
        """The table as `fill` and `compare` need it, where its rows are not independent units."""
        return None

    # The imputation.

    # Whether the declared analyses shape the imputation model, so that another analysis may need other sets.
    follows_analyses: ClassVar[bool] = True
    # Whether sets are drawn even where no analysis reads an imputed value.
    always_imputes: ClassVar[bool] = True
    # Whether a set may complete a value that was observed in part, such as a censored time.
    completes_observed_values: ClassVar[bool] = False

    @property
    def default_engine(self) -> str | None:
        return None

    def with_engine(self, imputation: ImputationPlan, dataset: Dataset | None) -> ImputationPlan:
        """Where its `default_engine` leaves the choice to the table. With no table, one that has the plan's keys."""
        return imputation

    @property
    def engine_kinds(self) -> tuple[str, ...]:
        """It is served by the engines whose `completes` is among these."""
        return ("table",)

    def adapted(self, engine_class: type[Engine]) -> type[Engine]:
        """Its own version of a general engine, where it has one."""
        return engine_class

    def engine(
        self,
        problem: Problem,
        plan: ImputationPlan,
        engine_class: type[Engine],
        options: Section,
        build: Callable[[Problem], Engine],
    ) -> Engine:
        """`build` makes the plan's engine for any problem, with its `options` and within the groups of `by`."""
        return build(problem)

    def how_imputed(self, sets: ImputedSets) -> Any:
        """What its own models are told of these sets, as `Request.how_imputed`."""
        return None

    def foresee(self, dataset: Dataset, imputation: ImputationPlan) -> Any:
        """The same, before any set is drawn."""
        return None

    # The analyses.

    def adapted_model(self, model_class: type[AnalysisModel]) -> type[AnalysisModel]:
        """Its own version of a general model, where it has one."""
        return model_class

    def condition(self, where: Expression) -> Expression:
        """An analysis's `where`, as this endpoint reads it."""
        return where

    def given_frames(
        self, frames: list[pd.DataFrame], plan: AnalysisPlan
    ) -> tuple[list[pd.DataFrame] | ImputedSets, AnalysisPlan]:
        """What `analyse` makes of frames that `impute` did not draw. One frame may be the table as observed."""
        return frames, plan

    def sensitivity(self, sets: ImputedSets, analysis: Analysis, keys: Mapping[str, Any]) -> Any:
        """What `fits.sensitivity` returns."""
        raise no_sensitivity_analysis()

    # The results.

    # The class of what `summarise` returns. That gives the endpoint's tables, text, figures and statistics.
    Summary: ClassVar[type[EndpointSummary] | None] = None

    def summarise(self, dataset: Dataset, sets: ImputedSets) -> EndpointSummary:
        raise NotImplementedError(f"{type(self).__name__} names a Summary, so it needs `summarise`.")

    def decimals(self, dataset: Dataset) -> int | None:
        """Those in which the outcome was recorded."""
        return None

    def adam_files(
        self, parts: Sequence[RecordedPart], path: Path
    ) -> tuple[dict[Path, Callable[[Path], object]], list[str]]:
        """What writes each file of these estimands' ADaM dataset, and what the user should know of it."""
        raise UsageError("An ADaM dataset needs a plan with a `trial`. For other sets, use --format sas.")


def no_sensitivity_analysis() -> PlanError:
    return PlanError(
        "A sensitivity analysis needs the sets that `impute` drew for a trial.", ("sensitivity",)
    )


PLAIN_TABLE = Endpoint()
ENDPOINTS: Registry[type[Endpoint]] = Registry("endpoint", "imputeflow.endpoints", builtins.ENDPOINTS)


def endpoint_class(keys: Mapping[str, Any]) -> type[Endpoint]:
    """The first that claims these keys. Those of other packages are asked first, and one of ours claims any."""
    return next(each for each in ENDPOINTS.in_order() if each.claims(keys))


def parse_endpoint(given: object) -> Endpoint:
    if given is None:
        return PLAIN_TABLE
    if isinstance(given, Endpoint):
        return given
    return parse_section(endpoint_class(given if isinstance(given, Mapping) else {}), given, (KEY,))
