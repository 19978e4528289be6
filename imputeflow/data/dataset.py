"""A table together with what is known about its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from imputeflow.events import Event
from imputeflow.plan.data import ColumnType, DataPlan, Level, label


@dataclass(frozen=True)
class Column:
    """One column's type and constraints, declared or inferred.

    `levels` lists a binary, nominal or ordinal column's values in order, as the frame holds them.
    A `text` column (free text or an identifier) is carried along: never imputed, never a predictor.
    A bound is a number or an expression.
    """

    name: str
    type: ColumnType
    levels: tuple[Any, ...] = ()
    min: float | str | None = None
    max: float | str | None = None
    only_if: str | None = None
    otherwise: Level | None = None
    derived: str | None = None
    label: str | None = None
    value_labels: dict[Any, str] = field(default_factory=dict)

    @property
    def is_categorical(self) -> bool:
        return self.type in ("binary", "nominal", "ordinal")

    @property
    def words_by_level(self) -> dict[str, str]:
        """Its value labels, by each level as text."""
        return {label(value): text for value, text in self.value_labels.items()}


@dataclass(frozen=True)
class KnownCodes:
    """What is settled of a column's codes: those that were read as missing, and those that are real values."""

    missing: tuple[Level, ...] = ()
    real: tuple[Level, ...] = ()


@dataclass(frozen=True)
class Layout:
    """Of the file that a table was read from. `rows` counts them before any was left out."""

    format: str
    rows: int
    delimiter: str | None = None
    # Whether the reader had to find the row of names among rows of cells.
    is_header_guessed: bool = False


@dataclass(frozen=True, eq=False)
class Dataset:
    """The frame is never modified, and its rows are addressed by position: its index may repeat."""

    frame: pd.DataFrame
    columns: dict[str, Column]
    id: str | None = None
    events: tuple[Event, ...] = ()
    file_sha256: str | None = None
    # The subjects who are in the sources, but not in the endpoint's population.
    left_out: frozenset[str] = frozenset()
    # For each rule, the visit of each subject's event, or None. It is kept, as outcomes are set aside afterwards.
    found_events: Mapping[str, Mapping[str, str | None]] = field(default_factory=dict)
    # The columns that may hold other codes for missing. A table that a run stored has none.
    known_codes: Mapping[str, KnownCodes] = field(default_factory=dict)
    # None for a DataFrame, a database, and a table that a run stored.
    layout: Layout | None = None
    # The plan's keys and the endpoint under which it was read from its source.
    read_by: tuple[DataPlan, Any] | None = None
    # Each endpoint that was applied to this table, with its account. A changed copy starts with none.
    accounts: list[tuple[Any, Any]] = field(default_factory=list, init=False, repr=False)
