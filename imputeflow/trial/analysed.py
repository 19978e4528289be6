"""An analysis's `counts` in results.json: whom it analysed, whom it left out, and where its outcomes came from."""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Analysis
from imputeflow.imputation.sets import ImputedSets
from imputeflow.imputation.trial.assumed import after_dropout_of, assumptions_used
from imputeflow.numerics.table import Table
from imputeflow.results import JsonObject, Number
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.trial.continuous.model import TrialModel
from imputeflow.trial.follow_up.model import FollowUpModel
from imputeflow.trial.follow_up.table import follow_up_of

# The kinds of outcome that are not imputed under an assumption.
NOT_IMPUTED = ("observed", "assigned", "failure", "non_responder", "bracketed", "missing", "not_analysed")
_WHERE, _COVARIATE = "outside the analysis set", "lacking a covariate"


class Baseline(JsonObject):
    n: int
    mean: Number
    sd: Number


class AnalysedArm(JsonObject):
    """The `population` is the `analysed` subjects and those `excluded`, who are counted by reason."""

    population: int
    analysed: int
    excluded: dict[str, int]
    # By kind or assumption, the analysed subjects' outcomes at each visit. A time or a count has one "visit".
    outcomes: dict[str, list[int]]
    baseline: Baseline | None = None
    events: int | None = None


class Analysed(JsonObject):
    """`visits` are those that it reads. Where `where` reads imputed values, these are the first set's counts."""

    visits: list[str]
    arms: dict[str, AnalysedArm]

    @property
    def totals(self) -> Counter[str]:
        """The outcomes of each kind."""
        totals = Counter[str]()
        for arm in self.arms.values():
            totals.update({kind: sum(counts) for kind, counts in arm.outcomes.items()})
        return totals

    @property
    def excluded(self) -> Counter[str]:
        return sum((Counter(arm.excluded) for arm in self.arms.values()), Counter())

    @property
    def sentence(self) -> str | None:
        """Where any subject was left out."""
        if not (excluded := self.excluded):
            return None
        population = sum(arm.population for arm in self.arms.values())
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in excluded.items())
        return f"Of the {population:,} subjects, {population - excluded.total():,} were analysed. Left out: {reasons}."

    def to_table(self, analysis: str) -> ResultTable:
        arms = self.arms.values()
        columns = [
            ResultColumn("Arm", list(self.arms)),
            ResultColumn("Population", [arm.population for arm in arms], "{number}"),
            ResultColumn("Analysed", [arm.analysed for arm in arms], "{number}", "key"),
            *(
                ResultColumn(f"Left out: {reason}", [arm.excluded.get(reason, 0) for arm in arms], "{number}")
                for reason in self.excluded
            ),
        ]
        return ResultTable("Subjects analysed", columns, subtitle=analysis, in_terminal=False)


def counts_of(sets: ImputedSets, analysis: Analysis) -> Analysed | None:
    """None for a model that knows nothing of trials."""
    model = analysis.model
    if not isinstance(model, TrialModel | FollowUpModel):
        return None
    table = next(analysis.tables(sets)) if analysis.is_pooled else analysis.observed()
    if isinstance(model, TrialModel):
        return _at_visits(model, table, sets)
    return _of_follow_up(model, table, sets if analysis.is_pooled else None)


def _at_visits(model: TrialModel, table: Table, sets: ImputedSets) -> Analysed:
    account, layout, subjects = model.cells, model.layout, model.subjects(table)
    read, events = np.array(model.reported) + layout.first_visit, account.intercurrent
    is_used = ~np.isnan(subjects.y[:, model.reported])
    kinds = np.where(account.observed, "observed", assumptions_used(account, sets))
    for kind, cells in {
        "assigned": events.assigned,
        "failure": events.failed,
        **model.decided_by_rule(),
    }.items():
        kinds[cells] = kind
    kinds = np.where(
        is_used, kinds[:, read], np.where(events.off_treatment[:, read], "not_analysed", "missing")
    )
    is_analysed = is_used.any(axis=1)
    reasons = {
        _WHERE: ~table.selected[layout.rows[:, read]].any(axis=1),
        "with no visit on treatment": events.off_treatment[:, read].all(axis=1),
        _COVARIATE: np.any([np.zeros(len(kinds)), *map(np.isnan, subjects.covariates.values())], axis=0),
        "with no outcome to analyse": ~is_analysed,
    }
    has_baseline = account.plan.baseline or (
        layout.first_visit and not account.dataset.columns[layout.columns[0]].is_categorical
    )
    arms = {}
    for at, name in enumerate(layout.arms):
        members = layout.arm == at
        own = {"baseline": _summary(account.baseline("")[members & is_analysed])} if has_baseline else {}
        arms[name] = _arm(members, is_analysed, reasons, kinds, **own)
    return Analysed(visits=[layout.visits[at] for at in read], arms=arms)


def _summary(values: np.ndarray) -> Baseline:
    known = pd.Series(values).dropna()
    return Baseline(n=len(known), mean=known.mean(), sd=known.std())


def _of_follow_up(model: FollowUpModel, table: Table, sets: ImputedSets | None) -> Analysed:
    account = follow_up_of(model.request.dataset, model.plan)
    kinds = np.full((len(account.time), 1), "observed", dtype=object)
    if sets is not None:
        kinds[account.dropout, 0] = account.assumptions(after_dropout_of(sets))
    reasons = {
        _WHERE: ~table.selected,
        _COVARIATE: ~model.is_known(table),
        "with no time at risk": (table.values[model.plan.time] == 0) & account.is_count,
    }
    is_analysed = ~np.any(list(reasons.values()), axis=0)
    arms = {
        name: _arm(members, is_analysed, reasons, kinds, events=account.y[members & is_analysed].sum())
        for at, name in enumerate(account.arms)
        for members in [account.arm == at]
    }
    return Analysed(visits=[], arms=arms)


def _arm(
    members: np.ndarray,
    is_analysed: np.ndarray,
    reasons: Mapping[str, np.ndarray],
    kinds: np.ndarray,
    **more: object,
) -> AnalysedArm:
    """A subject who is left out counts under the first reason that applies."""
    first_reason = np.array(list(reasons))[np.argmax(list(reasons.values()), axis=0)]
    own = kinds[members & is_analysed]
    return AnalysedArm.model_validate(
        {
            "population": members.sum(),
            "analysed": len(own),
            "excluded": dict(Counter(first_reason[members & ~is_analysed].tolist())),
            "outcomes": {
                kind: (own == kind).sum(axis=0).tolist() for kind in sorted(set(own.ravel().tolist()))
            },
            **more,
        }
    )
