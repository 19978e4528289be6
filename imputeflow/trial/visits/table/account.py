"""The account of a trial: for each subject of the population and each planned visit, where its outcome comes from.

It is built once for a table and a `trial` section. The imputation, the analyses, the counts and ADaM all read it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.data.kinds import kind_of
from imputeflow.errors import CellsError, PlanError
from imputeflow.events import Event
from imputeflow.plan.data import NUMERIC
from imputeflow.trial.layout import Layout
from imputeflow.trial.visits.keys import TrialPlan
from imputeflow.trial.visits.table.adam_records import (
    derived_records,
    imputed_after_death,
    refuse_baseline_rows,
)
from imputeflow.trial.visits.table.assigned import check_assigned
from imputeflow.trial.visits.table.event_rules import found_events, rule_events
from imputeflow.trial.visits.table.intercurrent import (
    IntercurrentEvents,
    event_rows,
    read_intercurrent_events,
)
from imputeflow.trial.visits.table.levels import with_shared_levels
from imputeflow.trial.visits.table.missed_visits import able_to_miss, with_missed_visits, without_stray_blanks
from imputeflow.trial.visits.table.questions import ask_what_the_outcome_is
from imputeflow.trial.visits.table.scale import as_values, other_measures, step_of

_OF_TYPES = ("carried_along", "digits_as_levels", "empty_column")
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Account:
    """`dataset` is the table to impute: it has a row for each missed visit, and no data that a strategy sets aside.

    The arrays have a row for each subject and a column for each visit. A cell is `observed`, `imputed`, or overridden
    by an intercurrent event.
    """

    dataset: Dataset
    layout: Layout
    intercurrent: IntercurrentEvents
    events: tuple[Event, ...] = ()
    # The observed outcomes that were set aside in making this table.
    blanked: np.ndarray | bool = False
    # The other columns that give the outcome, each with its measure: a value, a change or a percent change.
    measures: Mapping[str, str] = field(default_factory=dict)

    @property
    def plan(self) -> TrialPlan:
        return self.layout.plan

    @property
    def has_levels(self) -> bool:
        """Whether the outcome is binary or ordinal."""
        return all(self.dataset.columns[name].type in ("binary", "ordinal") for name in self.layout.columns)

    @cached_property
    def _has_outcome(self) -> np.ndarray:
        frame = self.dataset.frame
        return self.layout.by_visit(
            {name: frame[name].notna().to_numpy() for name in self.layout.columns}, False
        )

    @cached_property
    def values_without_baseline(self) -> np.ndarray:
        """The values that were measured, but give no change until the baseline is imputed. NaN elsewhere."""
        name = next((name for name, measure in self.measures.items() if measure == "value"), None)
        if name is None:
            return np.full(self.layout.rows.shape, np.nan)
        is_waiting = (self.layout.rows >= 0) & ~self._has_outcome & np.isnan(self.baseline(""))[:, None]
        return np.where(is_waiting, _numbers(self.dataset, name)[self.layout.rows], np.nan)

    @cached_property
    def lacks_only_baseline(self) -> np.ndarray:
        return ~np.isnan(self.values_without_baseline)

    @cached_property
    def observed(self) -> np.ndarray:
        return self._has_outcome | self.lacks_only_baseline

    @property
    def measured(self) -> np.ndarray:
        """Observed, or set aside."""
        return self.observed | self.blanked

    @cached_property
    def imputed(self) -> np.ndarray:
        return ~self.observed & ~self.intercurrent.overridden

    @cached_property
    def dropout(self) -> np.ndarray:
        """For each subject, the first visit of the unbroken run of missed visits at the end."""
        last = (self.observed * np.arange(1, self.observed.shape[1] + 1)).max(axis=1)
        return np.maximum(last, self.layout.first_visit)

    @cached_property
    def outcomes(self) -> np.ndarray:
        """Of an outcome that is a number, with NaN where none is observed."""
        return self.layout.by_visit({name: _numbers(self.dataset, name) for name in self.layout.columns})

    def baseline(self, needed_by: str) -> np.ndarray:
        """Each subject's baseline value, or NaN."""
        if self.layout.first_visit:
            return self.outcomes[:, 0]
        self.plan.require_baseline(needed_by)
        return self.layout.by_subject(self.dataset.frame[self.plan.baseline])

    @cached_property
    def step(self) -> float | None:
        """That in which the outcome was recorded; for a change that has none, that of the values behind it."""
        if any(
            self.dataset.columns[name].type not in ("continuous", "count") for name in self.layout.columns
        ):
            return None
        if (own := step_of(self.outcomes)) or not self.plan.is_change or self.plan.baseline is None:
            return own
        stored = [name for name, measure in self.measures.items() if measure == "value"]
        if stored:
            return step_of(_numbers(self.dataset, stored[0]))
        return step_of(as_values(self.outcomes, self.baseline("")[:, None], self.plan.outcome_is))

    def measure_to_round(self, step: float) -> str | None:
        """That of a change which was not itself recorded in these steps, so that its value is what to round."""
        own = step_of(self.outcomes) if self.plan.is_change else step
        return None if own and np.isclose(own, step) else self.plan.outcome_is

    def filled_after_dropout(self) -> np.ndarray:
        """The cells that are imputed after dropout or an intercurrent event."""
        onset = np.minimum(self.dropout, self.intercurrent.visit)
        return self.imputed & (np.arange(len(self.layout.visits)) >= onset[:, None])

    def assuming(self, assumption: str) -> "Account":
        """The same events and strategies, all with this assumption. `account_of` finds it by its own plan."""
        rules = self.plan.on_event and {
            kind: rule if rule.overrides else rule.model_copy(update={"assume": assumption})
            for kind, rule in self.plan.on_event.items()
        }
        rows = tuple(row | {"strategy": ""} for row in event_rows(self.plan))
        layout = copy(self.layout)
        layout.plan = self.plan.model_copy(update={"intercurrent_events": rows, "on_event": rules})
        occurrences = [
            each if each.overrides else replace(each, assume=assumption)
            for each in self.intercurrent.occurrences
        ]
        other = replace(self, layout=layout, intercurrent=replace(self.intercurrent, occurrences=occurrences))
        return built_once(self.dataset, layout.plan, lambda: other)


def built_once(dataset: Dataset, plan: Any, build: Callable[[], T]) -> T:
    """An account is kept with the table that it was built from, and with its own `dataset`."""
    for known, account in dataset.accounts:
        # Equal mappings may differ in their order, and that of `on_event` breaks ties.
        if known is plan or (known == plan and repr(known) == repr(plan)):
            return account
    account = build()
    for table in dict.fromkeys([dataset, account.dataset]):  # type: ignore[attr-defined]
        table.accounts.append((plan, account))
    return account


def account_of(dataset: Dataset, plan: TrialPlan) -> Account:
    return built_once(dataset, plan, lambda: _prepared(dataset, plan))


def _numbers(dataset: Dataset, name: str) -> np.ndarray:
    return dataset.frame[name].to_numpy(dtype=float, na_value=np.nan)


def _prepared(dataset: Dataset, plan: TrialPlan) -> Account:
    """Applied to its own table, as a recorded run's is, it changes nothing."""
    layout = Layout(dataset, plan)
    dataset = with_shared_levels(dataset, plan.outcome_columns)
    _check_columns(dataset, plan)
    refuse_baseline_rows(dataset, layout)
    as_given = Account(dataset, layout, IntercurrentEvents((), layout.rows.shape))
    if plan.event_rules:
        every_cell = np.ones(layout.rows.shape, dtype=bool)
        attended = replace(as_given, measures=other_measures(dataset, layout, every_cell)).observed
        dataset = replace(dataset, found_events=found_events(dataset, layout, attended))
    intercurrent = read_intercurrent_events(dataset, layout)
    measures = other_measures(dataset, layout, ~intercurrent.set_aside)
    blanked = intercurrent.set_aside & replace(as_given, measures=measures).observed
    events = [*rule_events(dataset, layout), *derived_records(dataset, layout, ~intercurrent.set_aside)]
    for name in measures:
        message = (
            "In the sets it does not follow the imputed outcome. A responder's condition and ADaM derive it."
        )
        events.append(Event("not_derived", name, message))
    frame = _set_aside(dataset, layout, intercurrent, measures, events)
    if added := int((layout.rows < 0).sum()):
        frame = with_missed_visits(frame, layout, frozenset([*plan.outcome_columns, *measures]))
        events.append(Event("visits_added", plan.visit, "A row was added for each missed visit.", added))
        dataset = replace(dataset, id=None)
    notes = without_idle_notes(dataset, plan.columns, plan.subject)
    dataset = _with_fractions(replace(dataset, frame=frame, events=notes), plan)
    account = Account(
        dataset, Layout(dataset, plan) if added else layout, intercurrent, (), blanked, measures
    )
    _check(account)
    return replace(account, events=(*events, *_notes(account)))


def _set_aside(
    dataset: Dataset,
    layout: Layout,
    intercurrent: IntercurrentEvents,
    measures: Mapping[str, str],
    events: list[Event],
) -> pd.DataFrame:
    """The table without what was measured after such an event: it would bring the event's effect back in."""
    plan, frame = layout.plan, dataset.frame.copy(deep=False)
    cells = intercurrent.set_aside & (layout.rows >= 0)
    for name, whole in without_stray_blanks(frame, layout).items():
        if name not in measures:
            message = "A blank was given the value in the subject's other rows."
            events.append(Event("blank_filled", name, message, whole.count() - frame[name].count()))
            frame[name] = whole
    if cells.any() or (layout.rows < 0).any():
        for name in plan.outcome_columns:
            frame[name] = able_to_miss(frame[name], as_float=not dataset.columns[name].is_categorical)
    varying = [name for name in plan.auxiliary if len(layout.changes(frame[name]))]
    if cells.any():
        for name in (*plan.outcome_columns, *measures, *varying):
            own = cells & (np.array(layout.columns) == name) if name in plan.outcome_columns else cells
            blank = np.isin(np.arange(len(frame)), layout.rows[own])
            if count := int(frame[name][blank].count()):
                frame[name] = able_to_miss(frame[name], not dataset.columns[name].is_categorical).mask(blank)
                reason = ", as its strategy asks" if plan.on_event else " and imputed, as `use_data` asks"
                if name in plan.outcome_columns:
                    message = f"Outcomes observed after an intercurrent event were set aside{reason}."
                    events.append(Event("outcomes_set_aside", name, message, count))
                elif name in varying:
                    message = "Values measured after an intercurrent event were set aside with the outcomes."
                    events.append(Event("auxiliary_set_aside", name, message, count))
    return frame


def _check(account: Account) -> None:
    layout = account.layout
    if not (seen := account.observed.any(axis=0)).all():
        raise CellsError(
            f"No outcome is observed at visit {np.argmin(seen) + 1} of {len(layout.visits)}, so it cannot be imputed. "
            "Leave that visit out.",
            [f"visit {layout.visits[np.argmin(seen)]}"],
        )
    require_positive({name: _numbers(account.dataset, name) for name in account.plan.logged_columns}, layout)
    ask_what_the_outcome_is(account)
    check_assigned(account)


def _notes(account: Account) -> Iterator[Event]:
    outcome = account.layout.columns[0]
    if account.observed.all():
        message = (
            "No outcome is missing, so there is none to impute. Check that the table holds the subjects who "
            "dropped out, and no values that were carried forward."
        )
        yield Event("no_outcome_missing", outcome, message, needs_action=True)
    if count := int(account.lacks_only_baseline.sum()):
        message = "Where only the baseline is missing, the change is the measured value against the imputed baseline."
        yield Event("change_from_imputed_baseline", outcome, message, count)
    yield from imputed_after_death(account)


def without_idle_notes(dataset: Dataset, columns: Sequence[str], subject: str | None) -> tuple[Event, ...]:
    """How another column was typed is of no account to a trial, and the subject's is meant to be an identifier."""
    used = set(columns) - {subject}
    return tuple(each for each in dataset.events if each.code not in _OF_TYPES or each.column in used)


def require_positive(columns: Mapping[str, np.ndarray], layout: Layout) -> None:
    for name, values in columns.items():
        if len(rows := np.flatnonzero(values <= 0)):
            problem = f"'{name}' is 0 or less, so it has no logarithm. Correct it, or remove trial.scale."
            raise CellsError(problem, layout.places(rows))


def _with_fractions(dataset: Dataset, plan: TrialPlan) -> Dataset:
    """A whole-number column would round an assigned value, or an imputed one to a 0 that has no logarithm."""
    values = {rule.value for rule in (plan.on_event or {}).values()}
    assigns_fractions = any(isinstance(value, float) and value % 1 for value in values) or (
        plan.baseline is not None
        and not plan.is_change
        and bool(values & {"baseline", "own_worst"})
        and bool(np.nansum(_numbers(dataset, plan.baseline) % 1))
    )
    names = plan.logged_columns or (plan.outcome_columns if assigns_fractions else ())
    for name in (name for name in names if not dataset.columns[name].is_categorical):
        if dataset.frame[name].dtype != float or dataset.columns[name].type == "count":
            frame = dataset.frame.copy(deep=False)
            frame[name] = _numbers(dataset, name)
            columns = dataset.columns | {name: replace(dataset.columns[name], type="continuous")}
            dataset = replace(dataset, frame=frame, columns=columns)
    return dataset


def _check_columns(dataset: Dataset, plan: TrialPlan) -> None:
    has_levels = dataset.columns[plan.outcome_columns[-1]].is_categorical
    for name in (*plan.logged_columns, *filter(None, [plan.baseline])):
        role = ("trial", "scale" if name in plan.logged_columns else "baseline")
        if has_levels and name not in plan.logged_columns:
            if kind_of(dataset.frame[name]) != "number":
                raise PlanError("A baseline of words is a covariate like any other. Remove this key.", role)
        elif dataset.columns[name].type not in NUMERIC:
            raise PlanError(f"'{name}' must hold numbers. Declare it as `type: continuous`.", role)
    for name in (*plan.outcome_columns, *plan.covariates, *plan.constant_covariates, *plan.auxiliary):
        column, key = dataset.columns[name], ("data", "columns", name)
        if column.type == "text":
            raise PlanError(
                "The trial uses this column, but it was taken as free text. Declare its `type`.", key
            )
        if column.only_if is not None or (column.derived is not None and dataset.frame[name].isna().any()):
            raise PlanError(
                "A trial imputes its outcome and covariates as they stand. Remove `derived` or `only_if`, or "
                "name the measured column in the trial.",
                key,
            )
