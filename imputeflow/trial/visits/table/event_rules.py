"""Intercurrent events that the rules of `trial.on_event` find in the table."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from imputeflow.data.conditions import truth_of, value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import PlanError, SubjectsError, require_columns
from imputeflow.events import Event
from imputeflow.plan.data import label
from imputeflow.plan.expression import Expression, parse_expression
from imputeflow.section import Key
from imputeflow.trial.belonging import has_one_value_within, is_constant_within
from imputeflow.trial.blank_flags import with_blank_flags
from imputeflow.trial.layout import Layout
from imputeflow.trial.visits.keys import OnEvent


def found_events(
    dataset: Dataset, layout: Layout, observed: np.ndarray
) -> dict[str, Mapping[str, str | None]]:
    """For each rule, the subjects who meet its `if`, each with the first visit that the event affects, or None."""
    found = dict(dataset.found_events)
    for kind, rule in layout.plan.event_rules.items():
        if (text := str(rule.rule)) not in found:
            key, visits = ("trial", "on_event", kind), [*layout.visits, None]
            condition = with_blank_flags(parse_expression(str(rule.if_), (*key, "if")))
            has_it = truth_of(condition, _by_subject(dataset, layout, condition), value_labels(dataset)) == 1
            onset = _onset(dataset, layout, key, rule, has_it, observed)
            found[text] = {
                label(layout.subjects[at]): visits[onset[at]] for at in np.flatnonzero(has_it).tolist()
            }
    return found


def rule_events(dataset: Dataset, layout: Layout) -> Iterator[Event]:
    for kind, rule in layout.plan.event_rules.items():
        visits = list(dataset.found_events[str(rule.rule)].values())
        if not visits:
            message = f"No subject meets the `if` of the event '{kind}', so its strategy did nothing. Check the rule."
            yield Event("event_not_found", None, message, needs_action=True)
        if late := visits.count(None):
            message = (
                f"For some subjects the event '{kind}' comes after the last visit, and so affects no outcome."
            )
            yield Event("event_after_last_visit", None, message, late, needs_action=late == len(visits))


def _by_subject(dataset: Dataset, layout: Layout, expression: Expression) -> pd.DataFrame:
    """The columns that it reads, with a row for each subject."""
    frame = dataset.frame
    require_columns(expression.columns, frame.columns, expression.key)
    own = frame.iloc[layout.first_rows, :0].reset_index(drop=True)
    for name in expression.columns:
        if len(changed := layout.changes(frame[name])):
            raise SubjectsError(
                f"`{expression.key[-1]}` reads one value for each subject, but '{name}' changes between visits. Read "
                "it in `after`, or name a column of trial.subjects.",
                expression.key,
                (layout.subjects[at] for at in layout.subject_of_row[changed]),
            )
        own[name] = frame[name].iloc[layout.known_rows(frame[name].notna().to_numpy())].reset_index(drop=True)
    return own


def _onset(
    dataset: Dataset, layout: Layout, key: Key, rule: OnEvent, has_it: np.ndarray, observed: np.ndarray
) -> np.ndarray:
    """For each subject, the visit that follows the last one which is known to come before the event.

    `after` decides at an observed visit. At a missed one `day` does, or else `after` if it can be told there.
    """
    position = np.arange(observed.shape[1])
    if rule.after is None:
        after = np.where(observed, 0.0, np.nan)
    else:
        after = _after(dataset, layout, parse_expression(rule.after, (*key, "after")), observed)
    if rule.day is not None:
        day = _day(dataset, layout, parse_expression(rule.day, (*key, "day")), has_it)
        as_planned = position >= layout.first_visit_after(day, observed)[:, None]
        after = np.where(observed & ~np.isnan(after) & (rule.after is not None), after, as_planned)
    onset = np.maximum(((after == 0) * (position + 1)).max(axis=1), layout.first_visit)
    if (unknown := has_it & (observed & np.isnan(after) & (position >= onset[:, None])).any(axis=1)).any():
        raise SubjectsError(
            "This is unknown at an observed visit, since a value in it is missing, so the event cannot be timed. "
            "Supply the value, or say what holds then, as in not missing(x) and ...",
            (*key, "after"),
            layout.named(unknown),
        )
    return np.asarray(onset)


def _day(dataset: Dataset, layout: Layout, expression: Expression, has_it: np.ndarray) -> np.ndarray:
    day = expression.evaluate(_by_subject(dataset, layout, expression), value_labels(dataset))
    if day.dtype != float:
        raise PlanError("Give a day of the study, as in DTHDT - TRTSDT + 1.", expression.key)
    day = np.broadcast_to(day, has_it.shape)
    if (unknown := has_it & np.isnan(day)).any():
        raise SubjectsError("The event's day is missing. Supply it.", expression.key, layout.named(unknown))
    return day


def _after(dataset: Dataset, layout: Layout, condition: Expression, observed: np.ndarray) -> np.ndarray:
    """1, 0 or NaN, by subject and visit.

    At a missed visit it is known if it holds the planned visit against the subject's own columns, as
    7 * AVISITN > DTHDY does; or if that visit has a row with every value that it reads, such as its date.
    """
    frame, labels, (subjects, visits) = dataset.frame, value_labels(dataset), np.indices(observed.shape)
    in_rows = truth_of(with_blank_flags(condition), frame, labels)[layout.rows]
    cells, is_planned, is_row_needed = {}, False, False
    for name in condition.columns:
        values = frame[name]
        if name == layout.plan.visit or (
            values.nunique() > 1 and is_constant_within(values, layout.visit_of_row)
        ):
            rows, is_planned = np.unique(layout.visit_of_row, return_index=True)[1][visits], True
        elif has_one_value_within(values, layout.subject_of_row):
            rows = layout.known_rows(values.notna().to_numpy())[subjects]
        else:
            rows, is_row_needed = layout.rows, True
        cells[name] = values.iloc[rows.ravel()].reset_index(drop=True)
    if is_planned and not is_row_needed:
        at_missed = truth_of(with_blank_flags(condition), pd.DataFrame(cells), labels).reshape(observed.shape)
    else:
        is_whole = frame[list(condition.columns)].notna().all(axis=1).to_numpy()[layout.rows]
        at_missed = np.where((layout.rows >= 0) & is_whole & is_row_needed, in_rows, np.nan)
    return np.where(observed, in_rows, at_missed)
