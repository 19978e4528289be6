"""An outcome that is measured at each visit, as a study's endpoint."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from imputeflow.classical.subjects import SubjectTable
from imputeflow.context import Context
from imputeflow.data.dataset import Dataset
from imputeflow.endpoint import Endpoint
from imputeflow.errors import ImputeflowError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.engine import Engine, Problem
from imputeflow.imputation.imputer import prepare
from imputeflow.imputation.joint.ante_dependence import AnteDependence
from imputeflow.imputation.joint.multilevel import Multilevel
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.describe import Described
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import NUMERIC
from imputeflow.plan.imputation import BY_THE_TABLE, ImputationPlan
from imputeflow.plan.schema import Plan
from imputeflow.section import Key, Section
from imputeflow.study.recorded import RecordedPart
from imputeflow.study.steps import check_plan
from imputeflow.trial.endpoint import TrialEndpoint
from imputeflow.trial.filling import DRAWN_APART, Filling
from imputeflow.trial.layout import Layout
from imputeflow.trial.requirements import Requirements, pooled_analyses
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.variation import ShiftWords
from imputeflow.trial.visits import checks
from imputeflow.trial.visits.assumptions import ask_for_assumptions, check_assumption
from imputeflow.trial.visits.engines.ante_dependence import TrialAnteDependence
from imputeflow.trial.visits.engines.any_engine import AnyEngine
from imputeflow.trial.visits.engines.latent_normal import LatentOptions
from imputeflow.trial.visits.engines.multilevel import TrialMultilevel
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.latent_deltas import LATENT_WORDS, LatentDeltas
from imputeflow.trial.visits.requirements import OF_MEANS, requirements_of
from imputeflow.trial.visits.shifts import Deltas, imputer_assuming
from imputeflow.trial.visits.subject_table import TrialSubjects
from imputeflow.trial.visits.summarise import summarise_trial
from imputeflow.trial.visits.summary import TrialSummary
from imputeflow.trial.visits.table.account import account_of
from imputeflow.trial.visits.table.changes import changed_events
from imputeflow.trial.visits.table.intercurrent import event_rows

if TYPE_CHECKING:
    from imputeflow.trial.adam.rows import AdamRows

_OF_ANY_TABLE = ("cmh", "rank", "proportional_odds", "mean_score")
_OWN_VERSIONS: dict[type[Engine], type[Engine]] = {
    AnteDependence: TrialAnteDependence,
    Multilevel: TrialMultilevel,
}


class VisitsEndpoint(TrialPlan, TrialEndpoint):
    Summary = TrialSummary
    onset = "dropout or an event"

    def check_plan(self, plan: Plan) -> None:
        for name, analysis in plan.analyses.items():
            checks.check_analysis(analysis, self, plan.imputation, ("analyses", name))
        super().check_plan(plan)
        checks.check_strategies(self, plan.imputation)
        self.ask_before_imputing(plan.imputation, plan.analyses.values())

    def check_lock(self, plan: Plan) -> None:
        """A locked plan must run, so an outcome that it treats as a number is checked as one."""
        declared = {column.type for name in self.outcome_columns if (column := plan.data.columns.get(name))}
        of_means = all(analysis.model in OF_MEANS for analysis in plan.analyses.values())
        if not declared.isdisjoint(NUMERIC) or (of_means and declared <= {None}):
            self.refuse_levels_as_values()
            if plan.imputation.engine == BY_THE_TABLE:
                chained = plan.imputation.model_copy(update={"engine": "srmi"})
                check_plan(plan.model_copy(update={"imputation": chained}))

    def ask_before_imputing(self, imputation: ImputationPlan, analyses: Collection[AnalysisPlan]) -> None:
        ask_for_assumptions(self, imputation, analyses)

    def named_assumptions(self) -> Iterator[tuple[Key, str]]:
        for kind, rule in (self.on_event or {}).items():
            if rule.assume:
                yield ("trial", "on_event", kind, "assume"), rule.assume

    def check_assumption(self, name: str, imputation: ImputationPlan, key: Key) -> None:
        check_assumption(name, self, imputation, key)

    def check_shifts(
        self, settings: SensitivityPlan, analysis: AnalysisPlan, imputation: ImputationPlan
    ) -> None:
        checks.check_deltas(settings, analysis, self, imputation)

    def unlocked_files(self) -> list[str]:
        if self.events_path:
            with suppress(ImputeflowError):  # The run itself refuses a file that cannot be read.
                if not self.on_event or any(row["strategy"] or row["use_data"] for row in event_rows(self)):
                    return [self.events_path]
        return []

    def file_changes(self, earlier: Endpoint) -> dict[str, int]:
        return changed_events(earlier, self) if isinstance(earlier, TrialPlan) else {}

    def prepared(self, dataset: Dataset) -> tuple[Dataset, Sequence[Event]]:
        account = account_of(dataset, self)
        return account.dataset, account.events

    def described(self, dataset: Dataset, exclude: Sequence[str]) -> Described:
        """With a row for each subject: an absent row is a missing value, and the tests need independent rows."""
        return Described(WideTrial(Problem(dataset, tuple(exclude), endpoint=self)).dataset, None, self.arm)

    def missing_shares(self, dataset: Dataset) -> dict[str, float]:
        """A visit that has no row counts as missing."""
        layout, frame = Layout(dataset, self), dataset.frame
        shares = {name: float(frame[name].isna().mean()) for name in self.columns}
        if self.visit:
            seen = layout.by_visit({name: frame[name].notna().to_numpy() for name in layout.columns}, False)
            shares[layout.columns[0]] = float(1 - seen[:, layout.first_visit :].mean())
        return shares

    def by_subject(self, dataset: Dataset) -> SubjectTable:
        return TrialSubjects(dataset, self)

    def with_engine(self, imputation: ImputationPlan, dataset: Dataset | None) -> ImputationPlan:
        """latent_normal for a binary or ordinal outcome, unless the plan asks for what only srmi can do."""
        if imputation.engine != BY_THE_TABLE:
            return imputation
        keys = imputation.options.keys()
        is_latent = (
            keys <= LatentOptions.model_fields.keys() and not imputation.by and not imputation.learn_from
        )
        if is_latent and dataset is not None:
            account = account_of(dataset, self)
            varies = any(len(account.layout.changes(account.dataset.frame[name])) for name in self.auxiliary)
            is_latent = account.has_levels and not varies
        return imputation.model_copy(update={"engine": "latent_normal" if is_latent else "srmi"})

    def adapted(self, engine_class: type[Engine]) -> type[Engine]:
        return _OWN_VERSIONS.get(engine_class, engine_class)

    def engine(
        self,
        problem: Problem,
        plan: ImputationPlan,
        engine_class: type[Engine],
        options: Section,
        build: Callable[[Problem], Engine],
    ) -> Engine:
        engine = super().engine(problem, plan, engine_class, options, build)
        if getattr(options, "round_to", None) is None and (step := account_of(problem.dataset, self).step):
            engine.model = engine.model | {"step": step}
        return engine

    def requirements(self, problem: Problem) -> Requirements:
        return requirements_of(pooled_analyses(problem), account_of(problem.dataset, self))

    def general_engine(
        self, problem: Problem, build: Callable[[Problem], Engine], needed: Requirements
    ) -> Engine:
        return AnyEngine(problem, build, needed)

    def foresee(self, dataset: Dataset, imputation: ImputationPlan, assumption: str | None = None) -> Filling:
        account = account_of(dataset, self)
        named = account.intercurrent.named_assumptions(str(imputation.options.get("after_dropout", "mar")))
        if assumption is not None:
            filling = Filling(**imputer_assuming(assumption, account, imputation).engine.model["trial"])
        elif set(DRAWN_APART) & named:
            filling = Filling(**prepare(account.dataset, imputation, endpoint=self).engine.model["trial"])
        else:
            filling = Filling(assumptions=sorted(named))
        is_latent = self.with_engine(imputation, dataset).engine == "latent_normal"
        return filling.model_copy(update={"is_latent": is_latent}).with_rows_of(account.events)

    def given_frames(
        self, frames: list[pd.DataFrame], plan: AnalysisPlan
    ) -> tuple[list[pd.DataFrame] | ImputedSets, AnalysisPlan]:
        if len(frames) == 1 and self._may_use_observed(plan):
            return self.as_observed(frames[0]), plan
        if self.event_rules:
            raise PlanError(
                "A rule times an event by the observed visits, which completed tables no longer show. Pass the "
                "sets from `impute`, or list the events under `intercurrent_events`.",
                ("trial", "on_event"),
            )
        return frames, plan

    def _may_use_observed(self, plan: AnalysisPlan) -> bool:
        """Whether a single table is the trial as it was observed, and not a completed set."""
        if plan.model == "responder":
            return plan.options.get("missing") == "non_responder" or bool(self.on_event)
        return plan.model in _OF_ANY_TABLE or plan.options.get("imputed") is False

    def variation(self, dataset: Dataset, filling: Filling) -> Deltas:
        return (LatentDeltas if filling.is_latent else Deltas)(account_of(dataset, self))

    def shift_words(self, context: Context) -> ShiftWords:
        if context.results.imputation.get("engine") == "latent_normal":
            return LATENT_WORDS
        in_full = (
            "A delta is added to each outcome imputed after dropout or an event in its arm, and the same sets are "
            "analysed again."
        )
        shifted = "each outcome"
        if self.scale == "log":
            in_full += " It is a logarithm."
            shifted = "the logarithm of each outcome"
        return ShiftWords(
            in_full,
            "A delta is added to each outcome that was imputed after dropout or an event.",
            f"A delta was added to {shifted} imputed after dropout or an event",
        )

    def summarise(self, dataset: Dataset, sets: ImputedSets) -> TrialSummary:
        return summarise_trial(sets, account_of(dataset, self))

    def decimals(self, dataset: Dataset) -> int | None:
        """Those that nine in ten values need, since a prorated score has many. At most 3."""
        if dataset.columns[self.outcome_columns[0]].type not in NUMERIC:
            return None
        outcomes = account_of(dataset, self).outcomes
        known = outcomes[~np.isnan(outcomes)]
        for decimals in range(3):
            if np.isclose(known, known.round(decimals), rtol=0, atol=1e-6).mean() >= 0.9:
                return decimals
        return 3

    def adam_rows(self, part: RecordedPart, criteria: list[str]) -> "AdamRows":
        from imputeflow.trial.visits.adam import VisitRows

        return VisitRows(part, criteria)
