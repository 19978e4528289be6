"""What every kind of trial does for the core, and what it adds for its sensitivity analyses and ADaM."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from imputeflow.analysis import curves
from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.model import AnalysisModel
from imputeflow.context import Context
from imputeflow.data.dataset import Dataset
from imputeflow.data.read import describe_for
from imputeflow.data.source_table import SourceTable
from imputeflow.endpoint import Endpoint
from imputeflow.errors import PlanError, name_some
from imputeflow.imputation.engine import Engine, Problem
from imputeflow.imputation.sets import ImputedSets, unimputed
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import DataPlan
from imputeflow.plan.expression import Expression, parse_expression
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.schema import Plan
from imputeflow.section import Key, Section, parse_section
from imputeflow.study.recorded import RecordedPart
from imputeflow.trial.blank_flags import with_blank_flags
from imputeflow.trial.blinded.dealing import with_dummy_arms
from imputeflow.trial.filling import Filling
from imputeflow.trial.keys import Trial
from imputeflow.trial.reading import join_subjects
from imputeflow.trial.requirements import Requirements, engine_meeting
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.result import SensitivityFrames
from imputeflow.trial.sensitivity.variation import ShiftWords, Variation

if TYPE_CHECKING:
    from imputeflow.trial.adam.rows import AdamRows


class TrialEndpoint(Trial):
    # What an assumption holds from, in words.
    onset: ClassVar[str]

    def check_plan(self, plan: Plan) -> None:
        texts = {("trial", "subjects", "where"): self.subjects and self.subjects.where, **self.conditions}
        for key, text in texts.items():
            if isinstance(text, str):
                parse_expression(text, key)
        options = [analysis.options for analysis in plan.analyses.values()]
        # Whether non-responder imputation leaves anything to impute depends on the table.
        assuming = [each for each in options if each.get("missing") != "non_responder"]
        if not options or plan.sensitivity or any(each.get("imputed") is not False for each in assuming):
            self.check_imputation(plan.imputation, plan.analyses.values())

    def adapted_model(self, model_class: type[AnalysisModel]) -> type[AnalysisModel]:
        """A trial's curves are those of its arms, and need no formula."""
        from imputeflow.trial.follow_up.time_models import KaplanMeier

        return KaplanMeier if model_class is curves.KaplanMeier else model_class

    def check_imputation(self, imputation: ImputationPlan, analyses: Collection[AnalysisPlan]) -> None:
        """Of a trial that is to be imputed."""
        if excluded := [name for name in imputation.exclude if name in set(self.columns) - set(self.row_key)]:
            raise PlanError(
                f"The trial uses {name_some(map(repr, excluded))}. Take it out of one list.",
                ("imputation", "exclude"),
            )
        self.ask_before_imputing(imputation, analyses)
        if default := imputation.options.get("after_dropout"):
            self.check_assumption(default, imputation, ("imputation", "after_dropout"))
        for key, assumption in self.named_assumptions():
            self.check_assumption(assumption, imputation, key)

    @abstractmethod
    def ask_before_imputing(self, imputation: ImputationPlan, analyses: Collection[AnalysisPlan]) -> None:
        """Refuse a plan that leaves open what only the statistician can know."""

    @abstractmethod
    def named_assumptions(self) -> Iterator[tuple[Key, str]]:
        """Those that its own keys name."""

    @abstractmethod
    def check_assumption(self, name: str, imputation: ImputationPlan, key: Key) -> None:
        """Refuse one that the outcome or the engine cannot serve."""

    @abstractmethod
    def check_shifts(
        self, settings: SensitivityPlan, analysis: AnalysisPlan, imputation: ImputationPlan
    ) -> None:
        """Refuse the keys of a sensitivity analysis that are not for this outcome."""

    def join(self, table: SourceTable, data: DataPlan) -> Callable[[str | None], None]:
        return join_subjects(table, data, self)

    def blinded(self, tables: Mapping[Key, pd.DataFrame], plan: Plan) -> dict[Key, pd.DataFrame]:
        return with_dummy_arms(tables, plan)

    def engine(
        self,
        problem: Problem,
        plan: ImputationPlan,
        engine_class: type[Engine],
        options: Section,
        build: Callable[[Problem], Engine],
    ) -> Engine:
        """Suited to the declared analyses, in whatever the plan leaves open."""
        knows_trials = engine_class.completes != "table"
        if knows_trials and problem.by:
            raise PlanError("This engine fits a trial's arms itself. Remove 'by'.", ("imputation", "by"))

        def meeting(needed: Requirements) -> Engine:
            if knows_trials:
                return engine_class(problem, needed.applied_to(options))
            return self.general_engine(problem, build, needed)

        needed = self.requirements(problem)
        self.check_imputation(plan, problem.analyses.values())
        return engine_meeting(needed, meeting)

    @abstractmethod
    def requirements(self, problem: Problem) -> Requirements: ...

    def general_engine(
        self, problem: Problem, build: Callable[[Problem], Engine], needed: Requirements
    ) -> Engine:
        """An engine for plain tables, made to serve this one. Only if "table" is among the `engine_kinds`."""
        return build(problem)

    def how_imputed(self, sets: ImputedSets) -> Filling:
        return Filling.of(sets)

    @abstractmethod
    def foresee(self, dataset: Dataset, imputation: ImputationPlan, assumption: str | None = None) -> Filling:
        """With an `assumption`, of the sets in which every subject follows it."""

    def condition(self, where: Expression) -> Expression:
        return with_blank_flags(where, imputed=self.columns)

    def as_observed(self, frame: pd.DataFrame) -> ImputedSets:
        return unimputed(describe_for(frame, DataPlan(path="table"), self), self)

    @abstractmethod
    def variation(self, dataset: Dataset, filling: Filling) -> Variation: ...

    @abstractmethod
    def shift_words(self, context: Context) -> ShiftWords: ...

    def sensitivity(
        self, sets: ImputedSets, analysis: Analysis, keys: Mapping[str, Any]
    ) -> SensitivityFrames:
        from imputeflow.trial.sensitivity.explore import explore

        return explore(sets, analysis, parse_section(SensitivityPlan, keys, ("sensitivity",))).to_frames()

    def adam_files(
        self, parts: Sequence[RecordedPart], path: Path
    ) -> tuple[dict[Path, Callable[[Path], object]], list[str]]:
        from imputeflow.trial.adam.dataset import adam_files

        return adam_files(parts, path)

    @abstractmethod
    def adam_rows(self, part: RecordedPart, criteria: list[str]) -> "AdamRows":
        """`criteria` gathers the responders' conditions of all estimands, so that each has one CRITy."""


def trial_of(endpoint: Endpoint) -> TrialEndpoint:
    """For what runs only once the plan is known to be a trial's."""
    assert isinstance(endpoint, TrialEndpoint)
    return endpoint
