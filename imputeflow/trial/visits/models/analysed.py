"""Whom an analysis at visits reads, and where each of their outcomes came from."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from imputeflow.analysis.counts import LACKING_A_COVARIATE, OUTSIDE_THE_SET, Analysed, Baseline, analysed_arm
from imputeflow.imputation.sets import ImputedSets
from imputeflow.numerics.table import Table
from imputeflow.trial.visits.engines.assumed import assumptions_used

if TYPE_CHECKING:
    from imputeflow.trial.visits.models.model import TrialModel


def analysed_at_visits(model: "TrialModel", table: Table, sets: ImputedSets) -> Analysed:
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
        OUTSIDE_THE_SET: ~table.selected[layout.rows[:, read]].any(axis=1),
        "with no visit on treatment": events.off_treatment[:, read].all(axis=1),
        LACKING_A_COVARIATE: np.any(
            [np.zeros(len(kinds)), *map(np.isnan, subjects.covariates.values())], axis=0
        ),
        "with no outcome to analyse": ~is_analysed,
    }
    has_baseline = account.plan.baseline or (
        layout.first_visit and not account.dataset.columns[layout.columns[0]].is_categorical
    )
    arms = {}
    for name, members in layout.members.items():
        own = {"baseline": _summary(account.baseline("")[members & is_analysed])} if has_baseline else {}
        arms[name] = analysed_arm(members, is_analysed, reasons, kinds, **own)
    return Analysed(visits=[layout.visits[at] for at in read], arms=arms)


def _summary(values: np.ndarray) -> Baseline:
    known = pd.Series(values).dropna()
    return Baseline(n=len(known), mean=known.mean(), sd=known.std())
