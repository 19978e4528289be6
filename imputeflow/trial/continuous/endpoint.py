"""The endpoint: its table, its shifts by a delta, and its assumptions about dropout."""

from collections.abc import Sequence
from dataclasses import replace

from imputeflow.analysis.fits import Analysis
from imputeflow.data.dataset import Dataset
from imputeflow.data.trial.account import account_of
from imputeflow.imputation.imputer import Imputer, prepare
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.trial.filling import DRAWN_APART, Filling
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.trial import SensitivityPlan, TrialPlan
from imputeflow.pooling.fit import Term
from imputeflow.trial.continuous.deltas import DeltaSurface, unit_shifts
from imputeflow.trial.continuous.exhaustive import responder_grids
from imputeflow.trial.continuous.summary import TrialSummary, summarise_trial
from imputeflow.trial.endpoint import Endpoint, Surface
from imputeflow.trial.responder_grid import ResponderGrid


class Continuous(Endpoint):
    Keys = TrialPlan

    def __init__(self, keys: TrialPlan, dataset: Dataset) -> None:
        self.table = account_of(dataset, keys)
        self.dataset, self.arms = self.table.dataset, self.table.layout.arms
        self.events = self.table.events

    def foresee(self, imputation: ImputationPlan, assumption: str | None = None) -> Filling:
        default, events = str(imputation.options.get("after_dropout", "mar")), self.table.intercurrent
        if assumption is not None:
            filling = Filling(**self._imputer(imputation, assumption).engine.model["trial"])
        elif set(DRAWN_APART) & (named := events.named_assumptions(default)):
            filling = Filling(
                **prepare(self.dataset, imputation, trial=self.table.layout.plan).engine.model["trial"]
            )
        else:
            filling = Filling(assumptions=sorted(named))
        return filling.with_rows_of(self.table.events)

    def check_sensitivity(self, settings: SensitivityPlan) -> None:
        if settings.deltas:
            unit_shifts(self.table, settings)

    def shifted(
        self, sets: ImputedSets, analysis: Analysis, settings: SensitivityPlan, terms: Sequence[Term]
    ) -> Surface:
        return DeltaSurface(sets, analysis, self.table, settings, terms).pooled

    def responder_grids(
        self, sets: ImputedSets, analysis: Analysis, terms: Sequence[Term], alpha: float
    ) -> list[ResponderGrid]:
        return list(responder_grids(sets, analysis, terms, alpha))

    def assumption(self, sets: ImputedSets) -> str | None:
        default, filling = sets.model.get("options", {}).get("after_dropout"), Filling.of(sets)
        events = (each for each in self.table.intercurrent.occurrences if not each.overrides)
        is_shared = all(each.assumption(default, filling.if_hypothetical) == default for each in events)
        return default if is_shared and not any(each.failed for each in filling.retrieved) else None

    def redraw(self, sets: ImputedSets, assumption: str) -> ImputedSets:
        engine, options = str(sets.model.get("engine")), sets.model.get("options", {})
        if self.assumption(sets) == assumption:
            return sets
        imputer = self._imputer(
            ImputationPlan.model_validate(options | {"engine": engine, "seed": sets.seed}), assumption
        )
        return replace(imputer.sets(imputer.draw(range(len(sets)))), setup_events=sets.setup_events)

    def _imputer(self, imputation: ImputationPlan, assumption: str) -> Imputer:
        keys = imputation.model_copy(update={"after_dropout": assumption})
        return prepare(self.dataset, keys, trial=self.table.assuming(assumption).plan)

    def summarise(self, sets: ImputedSets) -> TrialSummary:
        return summarise_trial(sets, self.table)
