"""A time to an event, or a count, as a study's endpoint."""

from collections.abc import Collection, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.further import ArmCurve
from imputeflow.classical.subjects import SubjectTable
from imputeflow.context import Context
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.imputation.engine import Problem
from imputeflow.imputation.sets import ImputedSets
from imputeflow.missingness.describe import Described
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.section import Key
from imputeflow.study.recorded import RecordedPart
from imputeflow.trial.endpoint import TrialEndpoint
from imputeflow.trial.filling import Filling
from imputeflow.trial.follow_up.keys import FollowUpPlan
from imputeflow.trial.follow_up.model import FollowUpModel, pooled_curves
from imputeflow.trial.follow_up.shifts import Multipliers
from imputeflow.trial.follow_up.summarise import summarise_follow_up
from imputeflow.trial.follow_up.summary import FollowUpSummary
from imputeflow.trial.follow_up.table import follow_up_of
from imputeflow.trial.requirements import Requirements, named_subgroups, pooled_analyses, read_by_where
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.variation import ShiftWords
from imputeflow.wording import listed

if TYPE_CHECKING:
    from imputeflow.trial.adam.rows import AdamRows

_SENSITIVITY = ("sensitivity",)
_OF_COUNTS = ("mar", "jump_to_reference", "copy_reference", "event_free")
_OF_TIMES = (*_OF_COUNTS, "event_at_dropout", "worst_case", "best_case")
# These estimate each arm's own curve, which a model of proportional hazards would bend.
_OF_CURVES = ("kaplan_meier", "rmst")


class FollowUpEndpoint(FollowUpPlan, TrialEndpoint):
    Summary = FollowUpSummary
    onset = "dropout"

    def ask_before_imputing(self, imputation: ImputationPlan, analyses: Collection[AnalysisPlan]) -> None:
        self.require_dropouts()

    def named_assumptions(self) -> Iterator[tuple[Key, str]]:
        return ((("trial", "dropout"), name) for name in (self.listed_reasons or {}).values() if name)

    def check_assumption(self, name: str, imputation: ImputationPlan, key: Key) -> None:
        outcome, allowed = ("A count", _OF_COUNTS) if self.count else ("An event time", _OF_TIMES)
        if name not in allowed:
            raise PlanError(f"{outcome} has no {name}. Choose from: {', '.join(allowed)}.", key)

    def check_shifts(
        self, settings: SensitivityPlan, analysis: AnalysisPlan, imputation: ImputationPlan
    ) -> None:
        if settings.deltas or settings.visits:
            raise PlanError(
                "A time or a count is shifted by `multipliers`, of which 1 changes nothing. Use those.",
                (*_SENSITIVITY, "deltas" if settings.deltas else "visits"),
            )
        if settings.responders:
            raise PlanError(
                "This endpoint has no responders. Remove this key.", (*_SENSITIVITY, "responders")
            )
        if settings.reasons is not None and not settings.multipliers:
            raise PlanError("This says whom `multipliers` apply to. Add those.", (*_SENSITIVITY, "reasons"))
        if settings.reasons and self.reason is None:
            raise PlanError(
                "This lists values of a column. Name it with trial.reason.", (*_SENSITIVITY, "reasons")
            )

    def prepared(self, dataset: Dataset) -> tuple[Dataset, Sequence[Event]]:
        return follow_up_of(dataset, self).dataset, ()

    def described(self, dataset: Dataset, exclude: Sequence[str]) -> Described:
        return Described(dataset, [self.arm, *self.covariates, *self.auxiliary, *self.strata], self.arm)

    def missing_shares(self, dataset: Dataset) -> dict[str, float]:
        """A dropout's time counts as missing."""
        shares = {name: float(dataset.frame[name].isna().mean()) for name in self.columns}
        return shares | {self.time: len(follow_up_of(dataset, self).dropout) / len(dataset.frame)}

    def by_subject(self, dataset: Dataset) -> SubjectTable:
        raise PlanError(
            "`compare` and `fill` work on missing values, and so not on a time to an event or a count. Use "
            "`sensitivity`.",
            ("trial",),
        )

    def requirements(self, problem: Problem) -> Requirements:
        analyses = pooled_analyses(problem)
        chosen = read_by_where(analyses) & {*self.covariates, *self.auxiliary, *self.strata}
        subgroups = tuple(
            name for name in named_subgroups(analyses) if self._is_in_each_arm(problem.dataset, name)
        )
        is_of_curves = any(each.model in _OF_CURVES for each in analyses.values())
        return Requirements(bool(subgroups or chosen or is_of_curves), subgroups)

    def _is_in_each_arm(self, dataset: Dataset, name: str) -> bool:
        """Whether each level has an event in each arm. The analysis itself refuses a wrong column."""
        column = dataset.columns.get(name)
        if (
            column is None
            or column.type in ("text", "date")
            or name in (self.arm, self.reason, *self.outcome_columns)
        ):
            return False
        table, (codes, levels) = follow_up_of(dataset, self), pd.factorize(dataset.frame[name])
        cell = (codes * len(table.arms) + table.arm)[codes >= 0]
        return len(levels) > 1 and bool(
            np.bincount(cell, table.y[codes >= 0], len(levels) * len(table.arms)).all()
        )

    def foresee(self, dataset: Dataset, imputation: ImputationPlan, assumption: str | None = None) -> Filling:
        planned = follow_up_of(dataset, self).assumptions(str(imputation.options.get("after_dropout", "mar")))
        assumed = {assumption} if assumption else set(planned.tolist())
        return Filling(assumptions=sorted(assumed - {"mar"}))

    def given_frames(
        self, frames: list[pd.DataFrame], plan: AnalysisPlan
    ) -> tuple[list[pd.DataFrame] | ImputedSets, AnalysisPlan]:
        if len(frames) > 1 or plan.formula or plan.model == "function":
            return frames, plan
        return self.as_observed(frames[0]), plan.model_copy(update={"imputed": False})

    def variation(self, dataset: Dataset, filling: Filling) -> Multipliers:
        return Multipliers(follow_up_of(dataset, self))

    def shift_words(self, context: Context) -> ShiftWords:
        settings = context.plan.sensitivity
        done = f"The {'rate' if self.count else 'hazard'} after dropout was multiplied"
        if settings.reasons:
            powers = [
                f"'{reason}'" if power == 1 else f"'{reason}' (to the power {power:g})"
                for reason, power in settings.reasons.items()
            ]
            done += f", for the dropouts with the reason {listed(powers)} alone"
        return ShiftWords(
            "A multiplier scales the hazard or rate after dropout in its arm. Every point uses the same random "
            "numbers, and 1 changes nothing.",
            "A multiplier scales the hazard or rate after dropout.",
            done,
        )

    def summarise(self, dataset: Dataset, sets: ImputedSets) -> FollowUpSummary:
        table = follow_up_of(dataset, self)
        return summarise_follow_up(sets, table, None if self.count else _curves_of(sets))

    def adam_rows(self, part: RecordedPart, criteria: list[str]) -> "AdamRows":
        from imputeflow.trial.follow_up.adam import FollowUpRows

        return FollowUpRows(part)


def _curves_of(sets: ImputedSets) -> dict[str, ArmCurve]:
    """Of all subjects, pooled over the sets if there are any."""
    analysis = Analysis.of(sets, AnalysisPlan.model_validate({"model": "log_rank", "strata": []}))
    model = analysis.model
    assert isinstance(model, FollowUpModel)
    tables = analysis.tables(sets) if len(sets) else [analysis.observed()]
    return pooled_curves(map(model.rows, tables), model.rows(analysis.observed()), model.arms, 0.95)
