"""From a plan's `data` section to a typed table."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, Never

import numpy as np
import pandas as pd

from imputeflow.data.column_notes import without_listed_codes
from imputeflow.data.conditions import check_plan_levels, check_texts
from imputeflow.data.dataset import Dataset
from imputeflow.data.declared import remember
from imputeflow.data.derived import with_derived
from imputeflow.data.infer import (
    describe_frame,
    require_declared,
    type_columns,
)
from imputeflow.data.join import join
from imputeflow.data.questions import possible_codes
from imputeflow.data.source_table import SourceTable, read_one, source_of
from imputeflow.data.versions import needs_a_copy, require_no_as_of
from imputeflow.endpoint import PLAIN_TABLE, Endpoint
from imputeflow.errors import PlanError, require_columns
from imputeflow.plan.data import ColumnPlan, DataPlan, Level
from imputeflow.plan.paths import anchor
from imputeflow.plan.schema import Plan
from imputeflow.section import Key, parse_section

# Events after which the table may be wrong, so that a caller who reads no attrs must still hear of them.
_WARNED_OF = ("possible_dates", "encoding_assumed", "levels_merged", "formulas_all_zero")
_ROW = "\0row"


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
    as_of: int | str | None = None,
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
        A file, a URL such as s3://, a folder of Parquet parts, a Delta table, or a database.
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
    as_of
        A Delta table's version, or a time.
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
    if not needs_a_copy(source := source_of(plan, ("data",), plan)):
        require_no_as_of(source)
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


def load_dataset(plan: DataPlan, endpoint: Endpoint = PLAIN_TABLE) -> Dataset:
    """Read, join, keep the rows and the subjects asked for, and type the columns."""
    table = _read(plan, endpoint)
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
        layout=table.layout,
        read_by=(plan, endpoint),
    )


def trace_sources(plan: DataPlan, endpoint: Endpoint) -> tuple[np.ndarray, dict[str, Key]]:
    """Of what `load_dataset` gives: each row's place in the file, from 1, and each added column's table."""
    table = _read(plan, endpoint, numbered=True)
    return table.frame[_ROW].to_numpy(dtype=float), table.origins


def describe_for(frame: pd.DataFrame, plan: DataPlan, endpoint: Endpoint) -> Dataset:
    """`load_dataset` for a frame in memory. Its copy is shallow, and copy-on-write keeps later edits out of it."""
    frame = frame.copy(deep=False)
    if plan.na_values:
        for name in frame.columns:
            if plan.columns.get(name, ColumnPlan()).na_values is None:
                frame[name] = without_listed_codes(frame[name], ColumnPlan(na_values=plan.na_values)).array
    if not (endpoint.tables or plan.join or plan.where):
        return describe_frame(frame, plan.columns, plan.id)
    labels, value_labels = (dict(frame.attrs.get(name, {})) for name in ("labels", "value_labels"))
    table = SourceTable(frame.reset_index(drop=True), labels, value_labels, [], None, {})
    for name, column in plan.columns.items():
        if column.na_values and name in table.frame:
            table.frame[name] = without_listed_codes(table.frame[name], column).array
    _join_others(table, plan)
    keep_rows = endpoint.join(table, plan)
    if plan.where:
        table.frame = with_derived(table.frame, plan.columns, table.value_labels)
    keep_rows(plan.where)
    whole = table.labelled_frame()
    whole.attrs = frame.attrs | whole.attrs
    dataset = describe_frame(whole, plan.columns, plan.id)
    return replace(dataset, events=(*table.events, *dataset.events), left_out=table.left_out)


def _join_others(table: SourceTable, plan: DataPlan) -> None:
    for position, other_plan in enumerate(plan.join):
        source = source_of(other_plan, ("data", "join", position), plan)
        other = read_one(source, plan)
        table.origins |= {name: source.key for name in other.frame if name not in table.frame}
        table.frame, events = join(table.frame, other.frame, other_plan, source)
        table.take_labels(other)
        table.events += events


def _read(plan: DataPlan, endpoint: Endpoint = PLAIN_TABLE, numbered: bool = False) -> SourceTable:
    table = read_one(source_of(plan, ("data",), plan), plan)
    if numbered:
        table.frame = table.frame.assign(**{_ROW: np.arange(len(table.frame)) + 1})
    _join_others(table, plan)
    keep_rows = endpoint.join(table, plan)
    table.frame = with_derived(table.frame, plan.columns, table.value_labels)
    table.events += check_plan_levels(table.frame, plan.columns, table.value_labels, plan.where)
    table.events += check_texts(endpoint.conditions, table.frame, plan.columns, table.value_labels)
    keep_rows(plan.where)
    return table
