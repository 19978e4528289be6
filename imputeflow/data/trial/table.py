"""A trial's table made ready for imputation: a row for each missed visit, and no data that the estimand sets aside."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from imputeflow.data.dataset import Dataset
from imputeflow.data.trial.adam import derived_records, not_derived, refuse_baseline_rows
from imputeflow.data.trial.assigned import check_assigned
from imputeflow.data.trial.event_rules import found_events, rule_events
from imputeflow.data.trial.intercurrent import IntercurrentEvents, read_intercurrent_events
from imputeflow.data.trial.layout import Layout
from imputeflow.errors import CellsError, PlanError, SubjectsError
from imputeflow.events import Event
from imputeflow.plan.trial import TrialPlan

_OF_TYPES = ("carried_along", "digits_as_levels", "empty_column")


@dataclass(frozen=True, eq=False)
class TrialTable:
    dataset: Dataset
    layout: Layout
    intercurrent: IntercurrentEvents
    events: tuple[Event, ...]
    # By subject and visit, the observed outcomes that were set aside in making this table.
    blanked: np.ndarray | bool = False

    @cached_property
    def observed(self) -> np.ndarray:
        frame = self.dataset.frame
        return self.layout.by_visit(
            {name: frame[name].notna().to_numpy() for name in self.layout.columns}, False
        )

    @property
    def measured(self) -> np.ndarray:
        """Observed, or set aside."""
        return self.observed | self.blanked

    @cached_property
    def dropout(self) -> np.ndarray:
        """For each subject, the first visit of the unbroken run of missed visits at the end."""
        last = (self.observed * np.arange(1, self.observed.shape[1] + 1)).max(axis=1)
        return np.maximum(last, self.layout.first_visit)

    @cached_property
    def outcomes(self) -> np.ndarray:
        """Of an outcome that is a number: by subject and visit, with NaN where none is observed."""
        return self.layout.by_visit({name: _numbers(self.dataset, name) for name in self.layout.columns})

    def baseline(self, needed_by: str) -> np.ndarray:
        """Each subject's baseline value, or NaN."""
        layout, name = self.layout, self.layout.plan.baseline
        if layout.first_visit:
            return self.outcomes[:, 0]
        if name is None:
            raise PlanError(f"{needed_by} needs the baseline. Name its column here.", ("trial", "baseline"))
        values = _numbers(self.dataset, name)
        return values[layout.known_rows(~np.isnan(values))]

    @cached_property
    def imputed(self) -> np.ndarray:
        return ~self.observed & ~self.intercurrent.overridden

    def filled_after_dropout(self) -> np.ndarray:
        """The cells, by subject and visit, that are imputed after dropout or an intercurrent event."""
        onset = np.minimum(self.dropout, self.intercurrent.visit)
        return self.imputed & (np.arange(len(self.layout.visits)) >= onset[:, None])


def _numbers(dataset: Dataset, name: str) -> np.ndarray:
    return dataset.frame[name].to_numpy(dtype=float, na_value=np.nan)


def complete_trial_table(dataset: Dataset, plan: TrialPlan) -> TrialTable:
    """Rows for missed visits go after the table's own. Applied to its own result, it changes nothing."""
    layout = Layout(dataset, plan)
    _check_columns(dataset, plan)
    refuse_baseline_rows(dataset, layout)
    dataset = replace(dataset, found_events=found_events(dataset, layout))
    intercurrent, frame = read_intercurrent_events(dataset, layout), dataset.frame
    events = [*rule_events(dataset, layout), *derived_records(dataset, layout), *not_derived(dataset, plan)]
    set_aside = intercurrent.set_aside & (layout.rows >= 0)
    blanked = set_aside & TrialTable(dataset, layout, intercurrent, ()).observed
    if set_aside.any() or (layout.rows < 0).any():
        frame = frame.copy(deep=False)
        for name in plan.outcome_columns:
            frame[name] = _able_to_miss(frame[name], as_float=not dataset.columns[name].is_categorical)
    for name in plan.outcome_columns if set_aside.any() else ():
        blank = np.isin(np.arange(len(frame)), layout.rows[set_aside & (np.array(layout.columns) == name)])
        if count := int(frame[name][blank].count()):
            reason = ", as its strategy asks" if plan.on_event else " and imputed, as `use_data` asks"
            message = f"Outcomes observed after an intercurrent event were set aside{reason}."
            events.append(Event("outcomes_set_aside", name, message, count))
            frame[name] = frame[name].mask(blank)
    if added := int((layout.rows < 0).sum()):
        frame = _with_missed_visits(frame, layout)
        events.append(Event("visits_added", plan.visit, "A row was added for each missed visit.", added))
        dataset = replace(dataset, id=None)
    notes = without_idle_notes(dataset, plan.columns, plan.subject)
    dataset = _with_fractions(replace(dataset, frame=frame, events=notes), plan)
    table = TrialTable(dataset, Layout(dataset, plan) if added else layout, intercurrent, (), blanked)
    if not (seen := table.observed.any(axis=0)).all():
        raise CellsError(
            f"No outcome is observed at visit {np.argmin(seen) + 1} of {len(layout.visits)}, so it cannot be imputed. "
            "Leave that visit out.",
            [f"visit {layout.visits[np.argmin(seen)]}"],
        )
    require_positive({name: _numbers(dataset, name) for name in plan.logged_columns}, table.layout)
    check_assigned(table)
    if table.observed.all():
        message = (
            "No outcome is missing, so there is none to impute. Check that the table holds the subjects who "
            "dropped out, and no values that were carried forward."
        )
        events.append(Event("no_outcome_missing", layout.columns[0], message, needs_action=True))
    return replace(table, events=(*events, *_check_baseline(table)))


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


def _check_baseline(table: TrialTable) -> Iterator[Event]:
    plan, dataset = table.layout.plan, table.dataset
    if plan.baseline is None or dataset.columns[table.layout.columns[0]].is_categorical:
        return
    baseline = table.baseline("")
    if plan.outcome_is == "percent_change" and (baseline == 0).any():
        problem = "A percent change needs a baseline other than 0. Correct it, or leave those subjects out."
        raise SubjectsError(problem, ("trial", "outcome_is"), table.layout.named(baseline == 0))
    first, usual = np.nanmean(table.outcomes[:, 0]), np.nanmean(baseline)
    if plan.outcome_is is None and plan.scale != "log" and abs(first) < abs(first - usual):
        message = (
            "It was taken as a value, but lies nearer to 0 than to the baseline, as a change would. Set "
            "trial.outcome_is to value, change or percent_change."
        )
        yield Event("outcome_like_a_change", table.layout.columns[0], message, needs_action=True)


def _check_columns(dataset: Dataset, plan: TrialPlan) -> None:
    for name in (*plan.logged_columns, *filter(None, [plan.baseline])):
        if dataset.columns[name].is_categorical or dataset.columns[name].type in ("date", "text"):
            role = "scale" if name in plan.logged_columns else "baseline"
            raise PlanError(f"'{name}' must hold numbers. Declare it as `type: continuous`.", ("trial", role))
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


def _able_to_miss(values: pd.Series, as_float: bool = False) -> pd.Series:
    kind = values.dtype.kind if isinstance(values.dtype, np.dtype) else ""
    if kind in ("i", "u"):
        return values.astype(float) if as_float else values.convert_dtypes()
    return values.astype("boolean") if kind == "b" else values


def _with_missed_visits(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """A column that belongs to the subject, or to the visit, carries over to the new rows; the rest are empty."""
    plan, own = layout.plan, np.arange(len(frame))
    subjects, visits = np.nonzero(layout.rows < 0)
    visit_rows = np.unique(layout.visit_of_row, return_index=True)[1]
    columns = {}
    for name, values in frame.items():
        known = values.notna().to_numpy()
        if name in (plan.subject, plan.arm, *plan.covariates, *plan.constant_covariates):
            sources = layout.known_rows(known)[subjects]
        elif name != plan.outcome and _follows(values, visit_rows[layout.visit_of_row]):
            sources = visit_rows[visits]
        elif name != plan.outcome and _follows(values, layout.first_rows[layout.subject_of_row]):
            sources = layout.first_rows[subjects]
        else:
            values, sources = _able_to_miss(values), np.full(len(subjects), -1)
        columns[name] = pd.Series(
            values.array.take(np.append(own, sources), allow_fill=True), dtype=values.dtype
        )
    completed = pd.DataFrame(columns, copy=False)
    completed.attrs, completed.columns = frame.attrs, frame.columns
    is_numbered = pd.api.types.is_integer_dtype(frame.index)
    labels = frame.index.max() + 1 + np.arange(len(subjects)) if is_numbered else [None] * len(subjects)
    completed.index = frame.index.append(pd.Index(labels, name=frame.index.name))
    return completed


def _follows(values: pd.Series, leaders: np.ndarray) -> bool:
    """Whether every row holds what its leading row holds, gaps included."""
    try:
        codes = pd.factorize(values)[0]
    except TypeError:
        return False
    return bool((codes == codes[leaders]).all())
