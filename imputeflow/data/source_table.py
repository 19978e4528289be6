"""A source's rows on their way to a typed table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from imputeflow.data.cells import interpret
from imputeflow.data.conditions import truth_of
from imputeflow.data.dataset import Layout
from imputeflow.data.formats.detect import read_source
from imputeflow.data.raw import Source
from imputeflow.errors import DataError, PlanError
from imputeflow.events import Event
from imputeflow.plan.data import NUMERIC, DataPlan, Level, SourcePlan
from imputeflow.plan.expression import Expression, parse_expression
from imputeflow.section import Key


@dataclass(eq=False)
class SourceTable:
    frame: pd.DataFrame
    labels: dict[str, str]
    value_labels: dict[str, dict[Any, str]]
    events: list[Event]
    file_sha256: str | None
    distinct_words: dict[str, list[str]]
    missing_codes: dict[str, tuple[Level, ...]] = field(default_factory=dict)
    layout: Layout | None = None
    left_out: frozenset[str] = frozenset()
    origins: dict[str, Key] = field(default_factory=dict)

    def take_labels(self, other: "SourceTable") -> None:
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

    def meets(self, condition: Expression, rows: int | None = None) -> np.ndarray:
        """Which rows meet the condition, of all or of the first `rows`."""
        frame = self.frame.iloc[:rows]
        truth = truth_of(condition, frame, self.value_labels)
        if not (truth == 1).any():
            message = f"No row meets '{condition.text}'. Check its spelling and case against the table."
            if name := next((name for name in condition.columns if frame[name].hasnans), None):
                message += f" Where {name} is missing, only missing({name}) is true of it."
            raise PlanError(message, condition.key)
        if unknown := int(np.isnan(truth).sum()):
            key = ".".join(map(str, condition.key))
            message = f"Rows for which {key} is unknown, because a value in it is missing, were left out."
            self.events.append(Event("where_unknown", None, message, unknown))
        return np.asarray(truth == 1)

    def keep_rows(self, where: str | None) -> None:
        if where is not None:
            self.use(
                self.frame[self.meets(parse_expression(where, ("data", "where")))].reset_index(drop=True)
            )

    def use(self, frame: pd.DataFrame) -> None:
        """Other rows in place of its own. The words that were noted in its columns may have gone with theirs."""
        self.frame, self.distinct_words = frame, {}


def source_of(table: SourcePlan, key: Key, plan: DataPlan) -> Source:
    return Source(table, tuple(key), _special_columns(plan))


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


def read_one(source: Source, plan: DataPlan) -> SourceTable:
    subject = f"The table of {source.key_name('path')}"
    try:
        raw, digest = read_source(source)
        if not raw.columns or not len(raw.columns[0]):
            raise DataError(f"{subject} has no rows. Export it again, with its data.")
        read = interpret(raw, source, plan.columns, plan.id)
    except MemoryError:
        raise DataError(f"{subject} does not fit in memory. Export fewer rows or columns.") from None
    pa.default_memory_pool().release_unused()
    return SourceTable(
        read.frame,
        raw.labels,
        raw.value_labels,
        read.events,
        digest,
        read.distinct_words,
        read.missing_codes,
        raw.layout,
    )
