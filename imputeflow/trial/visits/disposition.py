"""Who was seen at which visit, as rows of the analysis results data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from imputeflow.context import Context
from imputeflow.results import plain
from imputeflow.statistics import Place, Statistic, statistics_at
from imputeflow.trial.visits.keys import visits_of
from imputeflow.trial.visits.summary import TrialSummary
from imputeflow.trial.visits.table.account import Account, account_of

OF_ALL_VISITS = ("Missing outcomes", "Missed the last visit", "No outcome after baseline")
EVENT = "Intercurrent event: "


def disposition_statistics(summary: TrialSummary, context: Context) -> Iterator[Statistic]:
    account = account_of(context.dataset, visits_of(context.plan.endpoint))
    layout = account.layout
    for at, arm in enumerate([*layout.arms, None]):
        members = (layout.arm == at) | (arm is None)
        place = Place(context.name, term=arm)
        yield Statistic(place, "N", int(members.sum()), 0, "disposition")
        if arm is None:
            yield from summary.left_out_statistics(context)
        for visit, level, cells in _counted_cells(account, is_imputed=context.results.m > 0):
            own = cells[members]
            figures = {"n": (int(own.sum()), 0), "N": (own.size, 0), "pct": (100 * float(own.mean()), 1)}
            yield from statistics_at(place._replace(visit=visit, level=level), "disposition", **figures)
        if (layout.plan.baseline or layout.first_visit) and context.decimals is not None:
            known = pd.Series(account.baseline("")[members]).dropna()
            yield from statistics_at(
                place._replace(level="Baseline"),
                "summary",
                n=(len(known), 0),
                mean=(plain(known.mean()), context.decimals + 1),
                sd=(plain(known.std()), context.decimals + 2),
            )


def _counted_cells(account: Account, is_imputed: bool) -> Iterator[tuple[str | None, str, np.ndarray]]:
    """Each count's visit and name, and the cells that it counts, with a row for each subject."""
    layout, events = account.layout, account.intercurrent
    after_baseline = account.measured[:, layout.first_visit :]
    overall = (~after_baseline, ~after_baseline[:, -1], ~after_baseline.any(axis=1))
    for level, cells in zip(OF_ALL_VISITS, overall, strict=True):
        yield None, level, np.asarray(cells)
    for kind in dict.fromkeys(occurrence.kind for occurrence in events.occurrences):
        subjects = [occurrence.subject for occurrence in events.occurrences if occurrence.kind == kind]
        yield None, EVENT + (kind or "any"), np.isin(np.arange(len(layout.arm)), subjects)
    kinds = {
        "Missing": ~account.measured,
        "Observed": account.observed,
        "Set aside": account.measured & ~account.observed,
        "Imputed": account.imputed & is_imputed,
        "Without a value": account.imputed,
        "Assigned": events.assigned | events.failed,
    }
    for at in range(layout.first_visit, len(layout.visits)):
        for level, cells in kinds.items():
            yield layout.visits[at], level, cells[:, at]
