"""How outcomes at visits are varied: by deltas, and by other assumptions about dropout."""

from collections.abc import Sequence
from dataclasses import replace

from imputeflow.analysis.fits import Analysis
from imputeflow.errors import PlanError
from imputeflow.imputation.imputer import Imputer, prepare
from imputeflow.imputation.sets import ImputedSets
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.pooling.fit import Term
from imputeflow.trial.filling import Filling
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.responder_grid import ResponderGrid
from imputeflow.trial.sensitivity.variation import Surface, Variation
from imputeflow.trial.visits.deltas import DeltaSurface, unit_shifts
from imputeflow.trial.visits.exhaustive import responder_grids
from imputeflow.trial.visits.table.account import Account


class Deltas(Variation):
    def __init__(self, account: Account) -> None:
        self.table = account
        self.arms = account.layout.arms

    def check_sensitivity(self, settings: SensitivityPlan) -> None:
        columns = self.table.dataset.columns
        if settings.deltas and any(columns[name].is_categorical for name in self.table.layout.columns):
            raise PlanError(
                "A delta needs an outcome that is a number, or a binary or ordinal one under `engine: latent_normal`.",
                ("sensitivity", "deltas"),
            )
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
        imputer = imputer_assuming(
            assumption,
            self.table,
            ImputationPlan.model_validate(options | {"engine": engine, "seed": sets.seed}),
        )
        return replace(imputer.sets(imputer.draw(range(len(sets)))), setup_events=sets.setup_events)


def imputer_assuming(assumption: str, account: Account, imputation: ImputationPlan) -> Imputer:
    """With every subject under this assumption."""
    keys = imputation.model_copy(update={"after_dropout": assumption})
    return prepare(account.dataset, keys, endpoint=account.assuming(assumption).plan)
