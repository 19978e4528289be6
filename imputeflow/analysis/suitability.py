"""Holds an analysis against what its sets assumed."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from imputeflow.errors import name_some
from imputeflow.events import REMEDIES, Event
from imputeflow.imputation.demands import Demand
from imputeflow.imputation.sets import ImputedSets, assumptions_in
from imputeflow.imputation.suitability import omissions

if TYPE_CHECKING:
    from imputeflow.analysis.fits import Analysis


def check_sets(sets: Sequence[pd.DataFrame], analysis: "Analysis") -> list[Event]:
    """What the imputation omitted of this analysis. Nothing is known of frames that another program completed."""
    frame = analysis.dataset.frame
    assumed = sets.assumptions if isinstance(sets, ImputedSets) else assumptions_in(frame)
    if assumed is None:
        return []
    own = () if analysis.plan.model == "function" else analysis.model.columns
    own = [
        name
        for name in own
        if name not in (*analysis.model.subgroup_columns, *analysis.model.derived_columns)
    ]
    demand = Demand.of(analysis.settled_plan, analysis.key, analysis.dataset, own)
    demand = replace(demand, subgroups=tuple(analysis.model.subgroup_columns))
    events = omissions(assumed, demand, analysis.dataset)
    # A plan's own analyses were checked before the sets were drawn, and a run lists both kinds of event.
    told = sets.setup_events if isinstance(sets, ImputedSets) and analysis.key else ()
    return [event for event in events if event not in told]


def warn_of(events: Sequence[Event]) -> None:
    """One warning, at the line that called the caller: a script's user may never look at `.events`."""
    columns: dict[str, list[str]] = {}
    for event in events:
        columns.setdefault(event.message, []).extend(filter(None, [event.column]))
    lines = [f"{name_some(names)}: {message}" if names else message for message, names in columns.items()]
    remedies = dict.fromkeys(filter(None, (REMEDIES.get(event.code) for event in events)))
    if lines:
        heading = "The imputation does not suit this analysis, so its results may be biased."
        warnings.warn("\n".join([heading, *lines, *remedies]), UserWarning, stacklevel=3)
