"""Rows of an ADaM table that are not observations after baseline (ADaM Implementation Guide, sections 3.3 and 4.5)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.plan.data import NUMERIC, label
from imputeflow.trial.layout import Layout

if TYPE_CHECKING:
    from imputeflow.trial.visits.table.account import Account

# Derivation types that summarise a visit's own measurements, and so fill no gap.
SUMMARIES = ("AVERAGE", "MAXIMUM", "MINIMUM")


def derived_records(dataset: Dataset, layout: Layout, used: np.ndarray) -> Iterator[Event]:
    """Among the `used` cells, a row that was carried forward is refused, unless the plan takes it as observed."""
    frame, plan = dataset.frame, layout.plan
    for name in (name for name in frame.columns if str(name).upper() == "DTYPE" and plan.visit):
        kinds = frame[name].astype(object).fillna("").astype(str).str.strip().str.upper()
        is_filled = (~kinds.isin(("", *SUMMARIES)) & frame[plan.outcome].notna()).to_numpy()
        if not (count := int(is_filled[layout.rows[used & (layout.rows >= 0)]].sum())):
            continue
        if plan.derived_rows is None:
            summaries = [each for each in SUMMARIES if (kinds == each).any()]
            condition = f"{name} in {['', *summaries]}" if summaries else f"missing({name})"
            raise PlanError(
                f"{name} marks {count} outcome(s) as derived, as by carrying a value forward, so they are no "
                f'observations. To impute those visits, add "{condition}" to data.where. To analyse them as they '
                "stand, add `derived_rows: observed` to the trial.",
                ("data", "where"),
            )
        message = (
            "Derived rows, such as those carried forward, were analysed as observations, as the plan asks."
        )
        yield Event("derived_rows_as_observed", name, message, count, needs_action=True)


def imputed_after_death(account: "Account") -> Iterator[Event]:
    """DTHFL does not say when. A hypothetical strategy asks for such outcomes, and a composite's may come later."""
    frame, layout = account.dataset.frame, account.layout
    if "DTHFL" not in frame:
        return
    died = np.bincount(layout.subject_of_row, frame["DTHFL"].isin(["Y"])) > 0
    died[[each.subject for each in account.intercurrent.occurrences if each.strategy == "hypothetical"]] = (
        False
    )
    for rule in (each for each in account.plan.event_rules.values() if each.overrides):
        died &= ~pd.Index(layout.subjects).map(label).isin(account.dataset.found_events[str(rule.rule)])
    if count := int((died & account.imputed[:, -1]).sum()):
        message = (
            "The last outcome of subjects who died is missing, and is treated as if it could have been measured. Give "
            "death a strategy under trial.on_event, such as {if: \"DTHFL == 'Y'\", strategy: composite, value: ...}."
        )
        yield Event("death_imputed", "DTHFL", message, count, needs_action=True)


def refuse_baseline_rows(dataset: Dataset, layout: Layout) -> None:
    """At baseline a change is empty or 0, and a value repeats its covariate. Neither can be modelled as a visit."""
    plan, frame, name = layout.plan, dataset.frame, layout.columns[0]
    if plan.visit is None or len(layout.visits) < 2 or dataset.columns[name].type not in NUMERIC:
        return
    first = frame.iloc[layout.rows[layout.rows[:, 0] >= 0, 0]]
    values = first[name].to_numpy(dtype=float, na_value=np.nan)
    known = ~np.isnan(values)
    remedy = f"Leave the baseline's rows out with data.where, as in {_later_visits(layout)}."
    if "ABLFL" in first and (first["ABLFL"] == "Y").any() and not values[known].any():
        raise PlanError(
            f"The first visit is the baseline, where '{name}' is empty or 0. {remedy}", ("trial", "visit")
        )
    for covariate in (each for each in (*plan.covariates, *plan.constant_covariates) if known.sum() > 1):
        if dataset.columns[covariate].type in NUMERIC and np.array_equal(
            first[covariate].to_numpy(dtype=float, na_value=np.nan)[known], values[known]
        ):
            raise PlanError(
                f"The first visit is the baseline, where '{name}' equals '{covariate}'. {remedy} Or name it as "
                f"trial.baseline_visit, and take '{covariate}' out of the covariates.",
                ("trial", "visit"),
            )


def _later_visits(layout: Layout) -> str:
    first = layout.visit_values[0]
    return f"{layout.plan.visit} != {repr(first) if isinstance(first, str) else layout.visits[0]}"
