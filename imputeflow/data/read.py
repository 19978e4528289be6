"""From a plan's `data` section to a typed table."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Never

import numpy as np
import pandas as pd
import pyarrow as pa

from imputeflow.data.cells import interpret
from imputeflow.data.conditions import check_plan_levels, check_rule_levels, check_texts, truth_of
from imputeflow.data.dataset import Dataset
from imputeflow.data.declared import remember
from imputeflow.data.derived import with_derived
from imputeflow.data.formats.detect import read_source
from imputeflow.data.infer import (
    describe_frame,
    require_declared,
    type_columns,
)
from imputeflow.data.join import join
from imputeflow.data.questions import possible_codes
from imputeflow.data.raw import Source
from imputeflow.data.trial.subjects import Population, population_in
from imputeflow.errors import DataError, PlanError, require_columns
from imputeflow.events import Event
from imputeflow.plan.blank_flags import with_blank_flags
from imputeflow.plan.data import NUMERIC, DataPlan, Level
from imputeflow.plan.expression import parse_expression
from imputeflow.plan.follow_up import Trial
from imputeflow.plan.load import anchor
from imputeflow.plan.schema import Plan
from imputeflow.plan.section import Key, parse_section

# Events after which the table may be wrong, so that a caller who reads no attrs must still hear of them.
_WARNED_OF = ("possible_dates", "encoding_assumed", "levels_merged", "formulas_all_zero")
_ROW = "\0row"


@dataclass(eq=False)
class _Table:
    frame: pd.DataFrame
    labels: dict[str, str]
    value_labels: dict[str, dict[Any, str]]
    events: list[Event]
    file_sha256: str | None
    distinct_words: dict[str, list[str]]
    missing_codes: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    left_out: frozenset[str] = frozenset()
    origins: dict[str, Key] = field(default_factory=dict)

    def take_labels(self, other: "_Table") -> None:
        names = set(self.frame.columns)
        self.labels = {name: label for name, label in (other.labels | self.labels).items() if name in names}
        self.value_labels = other.value_labels | self.value_labels
        self.missing_codes = other.missing_codes | self.missing_codes
        self.events += [event for event in other.events if event.column in (None, *names)]

    def labelled_frame(self) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        found = {"labels": self.labels, "value_labels": self.value_labels}
        frame.attrs = {name: labels for name, labels in found.items() if labels}
        return frame


def read_table(
    path: str | os.PathLike[str],
    *,
    id: str | None = None,
    columns: Mapping[str, Mapping[str, object]] | None = None,
    where: str | None = None,
    join: Mapping[str, object] | Sequence[Mapping[str, object]] | None = None,
    na_values: Level | Sequence[Level] | None = None,
    sheet: str | int | None = None,
    query: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header_row: int | Sequence[int] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    **unknown: Never,
) -> pd.DataFrame:
    """Read a file or a database as a run would. The keywords are the keys of the plan's `data` section.

    Parameters
    ----------
    path
        A file, a pattern whose newest match is taken, or a database.
    id
        The column with each row's unique key.
    columns
        What you declare about each column, such as its `type`, `levels`, `min` and `max`.
    where
        A condition. Rows where it is false or unknown are left out.
    join
        Other tables, whose columns are added.
    na_values
        Further codes for a missing value, such as `[-99]`.
    sheet, query
        A workbook's sheet, or the SQL for a database.
    encoding, delimiter, decimal, header_row, date_order
        How the file is written, where that cannot be told from the file.

    Returns
    -------
    DataFrame
        `id` and `columns` stay with it, so `impute` and `analyse` need not be told again. Labels are in
        `attrs["labels"]` and `attrs["value_labels"]`, and what was decided on the way is in `attrs["events"]`,
        each only if there are any.

    Examples
    --------
    >>> import imputeflow as imf
    >>> imf.read_table("configs/data/pbc.csv", id="id", where="sex == 'f'").shape
    (374, 20)
    """
    given = {
        key: value for key, value in locals().items() if key in DataPlan.model_fields and value is not None
    }
    if not isinstance(path, str | os.PathLike):
        raise PlanError(f"Give the path of a file, not {type(path).__name__}.", ("data", "path"))
    plan = parse_section(DataPlan, given | unknown, ("data",))
    table = _read(anchor(Plan(data=plan), Path.cwd()).data)
    require_declared(plan.columns, table.frame.columns)
    require_columns([] if plan.id is None else [plan.id], table.frame.columns, ("data", "id"))
    table.labels |= {name: column.label for name, column in plan.columns.items() if column.label}
    table.events += possible_codes(table.frame, plan, table.value_labels, only_strays=False)
    frame = table.labelled_frame()
    remember(frame, plan.columns, plan.id)
    if table.events:
        frame.attrs["events"] = [vars(event).copy() for event in table.events]
    for event in (each for each in table.events if each.needs_action or each.code in _WARNED_OF):
        warnings.warn(f"{f'{event.column}: ' if event.column else ''}{event.message}", stacklevel=2)
    return frame


def load_dataset(plan: DataPlan, trial: Trial | None = None) -> Dataset:
    """Read, join, keep the rows and the subjects asked for, and type the columns."""
    table = _read(plan, trial)
    typed = type_columns(table.labelled_frame(), plan.columns, plan.id, table.distinct_words)
    # The frame goes on without attrs, which pandas would copy at every step.
    strays = possible_codes(table.frame, plan, table.value_labels, only_strays=True)
    events = (*table.events, *typed.events, *strays)
    known_codes = {
        name: replace(known, missing=table.missing_codes.get(name, ()))
        for name, known in typed.known_codes.items()
    }
    return replace(
        typed,
        frame=table.frame,
        events=events,
        file_sha256=table.file_sha256,
        left_out=table.left_out,
        known_codes=known_codes,
    )


def trace_sources(plan: DataPlan, trial: Trial | None) -> tuple[np.ndarray, dict[str, Key]]:
    """Of what `load_dataset` gives: each row's place in the file, from 1, and each added column's table."""
    table = _read(plan, trial, numbered=True)
    return table.frame[_ROW].to_numpy(dtype=float), table.origins


def describe_with_subjects(frame: pd.DataFrame, plan: DataPlan, trial: Trial | None) -> Dataset:
    """The same for a frame in memory. Its copy is shallow, and copy-on-write keeps later edits out of it."""
    if trial is None or trial.subjects is None:
        return describe_frame(frame.copy(deep=False), plan.columns, plan.id)
    labels = (dict(frame.attrs.get(name, {})) for name in ("labels", "value_labels"))
    table = _Table(frame.reset_index(drop=True), next(labels), next(labels), [], None, {})
    _keep_population(table, _add_subjects(table, plan, trial), None)
    whole = table.labelled_frame()
    whole.attrs = frame.attrs | whole.attrs
    dataset = describe_frame(whole, plan.columns, plan.id)
    return replace(dataset, events=(*table.events, *dataset.events), left_out=table.left_out)


def _special_columns(plan: DataPlan) -> frozenset[str]:
    return frozenset([plan.id or ""]) | {
        name
        for name, column in plan.columns.items()
        if column.type not in (None, *NUMERIC)
        or column.levels
        or column.date_format
        or column.na_values is not None
        or column.not_missing
    }


def _read(plan: DataPlan, trial: Trial | None = None, numbered: bool = False) -> _Table:
    table = _read_one(Source(plan, ("data",), _special_columns(plan)), plan)
    if numbered:
        table.frame = table.frame.assign(**{_ROW: np.arange(len(table.frame)) + 1})
    for position, other_plan in enumerate(plan.join):
        source = Source(other_plan, ("data", "join", position), _special_columns(plan))
        other = _read_one(source, plan)
        table.origins |= {name: source.key for name in other.frame if name not in table.frame}
        table.frame, events = join(table.frame, other.frame, other_plan, source)
        table.take_labels(other)
        table.events += events
    population = _add_subjects(table, plan, trial) if trial and trial.subjects else None
    table.frame = with_derived(table.frame, plan.columns, table.value_labels)
    table.events += check_plan_levels(table.frame, plan.columns, table.value_labels, plan.where)
    table.events += check_rule_levels(table.frame, plan.columns, table.value_labels, trial)
    if population is not None:
        _keep_population(table, population, plan.where)
    elif plan.where is not None:
        _keep_rows(table, plan.where, trial)
    return table


def _keep_rows(table: _Table, where: str, trial: Trial | None) -> None:
    kept, condition = _meets(table, where, ("data", "where")), parse_expression(where)
    if trial and (population := population_in(table.frame, kept, condition, table.value_labels, trial)):
        table.frame, events = population.rows(population.merged, kept, condition.columns)
        table.events += events
        table.left_out = population.left_out
    else:
        table.frame = table.frame[kept].reset_index(drop=True)
    table.distinct_words = {}  # Some may have gone with their rows.


def _add_subjects(table: _Table, plan: DataPlan, trial: Trial) -> Population:
    assert trial.subjects is not None
    subjects = _read_one(Source(trial.subjects, ("trial", "subjects"), _special_columns(plan)), plan)
    members, key = np.ones(len(subjects.frame), dtype=bool), ("trial", "subjects", "where")
    if (where := trial.subjects.where) is not None:
        subjects.events += check_texts({key: where}, subjects.frame, plan.columns, subjects.value_labels)
        members = _meets(subjects, where, key)
    population = Population(table.frame, subjects.frame, members, trial)
    table.frame, table.distinct_words = population.merged, {}
    table.take_labels(subjects)
    table.origins |= dict.fromkeys(population.from_subjects, ("trial", "subjects"))
    return population


def _keep_population(table: _Table, population: Population, where: str | None) -> None:
    key, count = ("data", "where"), population.own_rows
    kept = np.ones(count, dtype=bool) if where is None else _meets(table, where, key, count)
    read = parse_expression(where, key).columns if where else ()
    table.frame, events = population.rows(table.frame, kept, read)
    table.events += events
    table.left_out = population.left_out


def _read_one(source: Source, plan: DataPlan) -> _Table:
    subject = f"The table of {source.key_name('path')}"
    try:
        raw, digest = read_source(source)
        if not raw.columns or not len(raw.columns[0]):
            raise DataError(f"{subject} has no rows. Export it again, with its data.")
        read = interpret(raw, source, plan.columns, plan.id)
    except MemoryError:
        raise DataError(f"{subject} does not fit in memory. Export fewer rows or columns.") from None
    pa.default_memory_pool().release_unused()
    return _Table(
        read.frame, raw.labels, raw.value_labels, read.events, digest, read.distinct_words, read.missing_codes
    )


def _meets(table: _Table, where: str, key: Key, rows: int | None = None) -> np.ndarray:
    """Which rows meet the condition, of all or of the first `rows`."""
    expression, frame = parse_expression(where, key), table.frame.iloc[:rows]
    if key[0] == "trial":
        expression = with_blank_flags(expression)
    truth = truth_of(expression, frame, table.value_labels)
    if not (truth == 1).any():
        gaps = [name for name in expression.columns if frame[name].hasnans]
        advice = "".join(
            f" Where {name} is missing, only missing({name}) is true of it." for name in gaps[:1]
        )
        raise PlanError(
            f"No row meets '{where}'. Check its spelling and case against the table.{advice}", key
        )
    if unknown := int(np.isnan(truth).sum()):
        name = ".".join(map(str, key))
        message = f"Rows for which {name} is unknown, because a value in it is missing, were left out."
        table.events.append(Event("where_unknown", None, message, unknown))
    return np.asarray(truth == 1)
