"""A trial's population: the subjects of `trial.subjects`, or else those of the table. data.where loses none of them."""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from imputeflow.data.conditions import truth_of
from imputeflow.data.join import agree, comparable
from imputeflow.data.kinds import kind_of
from imputeflow.errors import CellsError, DataError, name_some, require_columns
from imputeflow.events import Event
from imputeflow.plan.data import label
from imputeflow.plan.expression import Expression
from imputeflow.plan.values import ValueLabels, as_array
from imputeflow.trial.belonging import belongs_to_subject
from imputeflow.trial.keys import Trial
from imputeflow.trial.other_rows import OtherRows

_FROM_OTHER_ROWS = "For some subjects this was read from their rows that data.where left out."


class Population:
    """`merged` has the `own_rows` of the outcomes' table, and then a row for each subject of the other table.

    So derived columns and the checks of levels see every subject. `rows` then chooses among them.
    """

    def __init__(
        self, outcomes: pd.DataFrame, subjects: pd.DataFrame, members: np.ndarray, plan: Trial
    ) -> None:
        key = str(plan.subject)
        require_columns([key], outcomes.columns, ("trial", "subject"))
        require_columns([key], subjects.columns, ("trial", "subjects"))
        _require_one_row_each(subjects[key])
        self._plan, self._members, self.own_rows = plan, members, len(outcomes)
        self._nullable = {name for name, dtype in outcomes.dtypes.items() if dtype in ("Int64", "boolean")}
        own_keys, keys = comparable(outcomes[key], subjects[key])
        self._subject_of_row = pd.Index(keys).get_indexer(own_keys)
        if not members[self._subject_of_row[self._subject_of_row >= 0]].any():
            raise DataError(
                f"No subject of trial.subjects has a row in the table. Spell '{key}' the same way in both tables."
            )
        added = _take(subjects, np.append(self._subject_of_row, np.arange(len(subjects))))
        merged = _take(outcomes, np.append(np.arange(len(outcomes)), np.full(len(subjects), -1)))
        shared = [name for name in subjects.columns if name in outcomes.columns and name != key]
        by_visit = (
            outcomes[shared].groupby(self._subject_of_row).nunique().drop(-1, errors="ignore").max() > 1
        )
        own = [
            name for name in shared if by_visit[name] or name in (plan.visit_column, *plan.outcome_columns)
        ]
        self.from_subjects = [name for name in subjects.columns if name not in (key, *own)]
        matched = np.flatnonzero(self._subject_of_row >= 0)
        matched = matched[members[self._subject_of_row[matched]]]
        self._events = list(self._shared_events(merged.iloc[matched], added.iloc[matched], shared, own))
        merged[key] = pd.concat([own_keys, keys], ignore_index=True)
        self.merged = merged.assign(**{name: added[name] for name in self.from_subjects})
        self.left_out = frozenset(map(label, own_keys.dropna().unique())) | frozenset(map(label, keys))
        self.left_out -= frozenset(map(label, keys[members]))

    def _shared_events(
        self, own: pd.DataFrame, added: pd.DataFrame, shared: Sequence[str], kept: Sequence[str]
    ) -> Iterator[Event]:
        if kept:
            message = f"Both tables have {name_some(kept, 30)}. That of data.path is used, as it belongs to a visit."
            yield Event("column_in_both_tables", None, message, len(kept))
        taken = [name for name in shared if name not in kept]
        differing = [name for name in taken if not agree(own[name].dropna(), added[name][own[name].notna()])]
        if same := [name for name in taken if name not in differing]:
            message = f"Both tables have {name_some(same, 30)}, and agree. That of trial.subjects is used."
            yield Event("column_in_both_tables", None, message, len(same))
        for name in differing:
            message = "Both tables have this column, with different values. That of trial.subjects is used."
            is_used = name in self._plan.columns
            advice = " Correct the table that is wrong." if is_used else ""
            yield Event("tables_disagree", name, message + advice, needs_action=is_used)

    def rows(
        self, frame: pd.DataFrame, kept: np.ndarray, read: Sequence[str]
    ) -> tuple[pd.DataFrame, list[Event]]:
        """The members' rows among those `kept`, and one with no outcome for each member who has none.

        `frame` is `merged`, perhaps with more columns. `read` names the columns that chose the rows.
        """
        plan, subject, events = self._plan, self._subject_of_row, list(self._events)
        require_columns(plan.outcome_columns, frame.columns, ("trial", "outcome"))
        if strangers := frame[plan.subject].iloc[np.flatnonzero(kept & (subject < 0))].nunique(dropna=False):
            message = "Subjects whom the table of trial.subjects lacks were left out. Add them to it."
            events.append(Event("subjects_unlisted", plan.subject, message, strangers, needs_action=True))
        rows = np.flatnonzero(kept & (subject >= 0) & self._members[subject])
        if not len(rows):
            raise DataError(
                "data.where keeps no row of any subject of trial.subjects. Check both conditions."
            )
        absent = np.setdiff1d(np.flatnonzero(self._members), subject[rows])
        sources = dict.fromkeys(frame.columns, self.own_rows + absent)
        own = [name for name in frame.columns if name not in (*self.from_subjects, plan.subject)]
        others = OtherRows(
            frame.iloc[: self.own_rows],
            np.where((subject >= 0) & self._members[subject], subject, -1),
            len(self._members),
            rows,
            [name for name in read if name in own],
        )
        if len(absent):
            message = (
                "Subjects of the population have no outcome row. They are analysed, with every visit missing."
            )
            events.append(Event("subjects_without_outcomes", plan.subject, message, len(absent)))
            events += self._dropped_by(frame, rows, absent, read)
            sources |= self._visit_columns(frame, rows, len(absent))
            for name in (name for name in own if name not in (plan.visit_column, *plan.outcome_columns)):
                is_covariate = name in (plan.arm, *plan.all_covariates)
                found = others.rows_for(name, is_covariate)[absent]
                sources[name] = np.where(found >= 0, found, sources[name])
                if is_covariate and name != plan.arm and (count := frame[name].iloc[sources[name]].count()):
                    events.append(Event("covariate_from_other_rows", name, _FROM_OTHER_ROWS, count))
        columns = {
            name: frame[name].iloc[np.append(rows, at)].reset_index(drop=True) for name, at in sources.items()
        }
        for name in (name for name in plan.all_covariates if name in own):
            columns[name] = self._with_measured(
                columns[name], np.append(subject[rows], absent), frame, others, events
            )
        return pd.DataFrame(
            {name: each if name in self._nullable else _narrowed(each) for name, each in columns.items()}
        ), events

    def _with_measured(
        self,
        values: pd.Series,
        subject: np.ndarray,
        frame: pd.DataFrame,
        others: OtherRows,
        events: list[Event],
    ) -> pd.Series:
        """A covariate that none of a subject's kept rows has may yet be in the file. Then it is not imputed."""
        name, count = str(values.name), len(self._members)

        def lacking(column: pd.Series) -> np.ndarray:
            return np.asarray(np.bincount(subject, column.notna(), count)[subject] == 0)

        if not (is_lacking := lacking(values)).any():
            return values
        found = others.rows_for(name, is_covariate=True)[subject]
        filled = values.mask(is_lacking & (found >= 0), frame[name].iloc[found].reset_index(drop=True))
        if kind_of(filled) == "number":
            known = pd.Series(as_array(filled)).groupby(subject).first().reindex(range(count)).to_numpy()
            at_baseline = np.where(lacking(filled), others.baseline_values(known)[subject], np.nan)
            if not np.isnan(at_baseline).all():
                filled = pd.Series(np.fmax(as_array(filled), at_baseline), name=name)
        if gained := len(np.unique(subject[is_lacking & ~lacking(filled)])):
            events.append(Event("covariate_from_other_rows", name, _FROM_OTHER_ROWS, gained))
        return filled

    def _dropped_by(
        self, frame: pd.DataFrame, rows: np.ndarray, absent: np.ndarray, read: Sequence[str]
    ) -> Iterator[Event]:
        for name in (name for name in read if name in self.from_subjects):
            if count := int((~frame[name].iloc[self.own_rows + absent].isin(frame[name].iloc[rows])).sum()):
                message = (
                    "data.where drops these subjects' outcomes, but they stay in the population and are imputed. To "
                    "leave them out, move the condition on this column to trial.subjects.where."
                )
                yield Event("population_not_narrowed", name, message, count, needs_action=True)

    def _visit_columns(self, frame: pd.DataFrame, rows: np.ndarray, count: int) -> dict[str, np.ndarray]:
        """The new rows lie at the first row's visit, and take what every row of a visit shares."""
        plan = self._plan
        if plan.visit_column is None:
            return {}
        require_columns([plan.visit_column], frame.columns, ("trial", "visit"))
        others = [name for name in frame.columns if name not in (*self.from_subjects, *plan.columns)]
        table = frame.iloc[rows]
        is_shared = (
            table[others].groupby(pd.factorize(table[plan.visit_column])[0]).nunique(dropna=False).max() == 1
        )
        return dict.fromkeys(
            [plan.visit_column, *(name for name in others if is_shared[name])], np.full(count, rows[0])
        )


def population_in(
    table: pd.DataFrame, kept: np.ndarray, where: Expression, labels: ValueLabels, plan: Trial
) -> Population | None:
    """Without trial.subjects: the table's own subjects, but for those whom `where` rules out as subjects.

    It does so by a clause that reads only the subjects' own columns, as ITTFL == 'Y' does. Any other clause chooses
    rows. A subject with no arm was not randomised, and one with no time to an event has nothing to impute from.
    """
    if not {plan.subject, plan.arm} <= set(table.columns) or table[plan.subject][kept].hasnans:
        return None
    subject, names = pd.factorize(table[plan.subject])
    is_named = subject >= 0

    def anywhere(holds: np.ndarray) -> np.ndarray:
        return np.bincount(subject[is_named], holds[is_named]) > 0

    may_stay = anywhere(table[plan.arm].notna().to_numpy()) & plan.keeps_subjects_without_rows
    for clause in _clauses(where):
        if all(
            name not in (plan.visit_column, *plan.outcome_columns)
            and belongs_to_subject(table[name][is_named], subject[is_named])
            for name in clause.columns
        ):
            may_stay &= anywhere(truth_of(clause, table, labels) == 1)
    return Population(table, pd.DataFrame({plan.subject: names}), may_stay | anywhere(kept), plan)


def _clauses(condition: Expression) -> Iterator[Expression]:
    """The conditions that `and` joins."""
    tree = condition.tree
    if isinstance(tree, ast.BoolOp) and isinstance(tree.op, ast.And):
        for part in tree.values:
            yield from _clauses(replace(condition, tree=part))
    else:
        read = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        yield replace(condition, columns=tuple(name for name in condition.columns if name in read))


def _require_one_row_each(keys: pd.Series) -> None:
    if keys.hasnans:
        raise DataError(
            f"'{keys.name}' is missing in a row of trial.subjects. Fill it in, or remove the row."
        )
    if keys.duplicated().any():
        raise CellsError(
            "The table of trial.subjects must have one row for each subject, as ADSL has. Name such a table.",
            (f"subject {label(each)}" for each in keys[keys.duplicated()]),
        )


def _take(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """Row -1 is empty. Whole numbers and booleans get types that can be missing, and so keep every digit."""
    plain = {name: dtype for name, dtype in frame.dtypes.items() if isinstance(dtype, np.dtype)}
    nullable = {
        name: "boolean" if dtype.kind == "b" else "Int64"
        for name, dtype in plain.items()
        if dtype.kind in "biu"
    }
    return frame.reset_index(drop=True).astype(nullable).reindex(rows).reset_index(drop=True)


def _narrowed(values: pd.Series) -> pd.Series:
    """As a reader would have typed these rows alone."""
    if values.dtype == "Int64":
        return values.astype(float if values.hasnans else np.int64)
    return values.astype(bool) if values.dtype == "boolean" and not values.hasnans else values
