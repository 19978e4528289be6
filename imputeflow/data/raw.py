"""A table as its file holds it, before its cells are interpreted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import time, timedelta
from typing import Any

import pandas as pd
import pyarrow as pa

from imputeflow.data.dataset import Layout
from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.plan.data import SourcePlan


@dataclass(frozen=True)
class Source:
    """A table's plan keys, and where they stand in the plan, for messages.

    The plan says how `special_columns` are to be read, so a reader must not take them for numbers.
    """

    plan: SourcePlan
    key: tuple[str | int, ...] = ("data",)
    special_columns: frozenset[str] = frozenset()

    def key_name(self, name: str) -> str:
        return ".".join(map(str, (*self.key, name)))

    def error(self, message: str, name: str = "path") -> PlanError:
        return PlanError(message, (*self.key, name))


@dataclass(eq=False)
class RawTable:
    """A column is an Arrow array where it is text, and a Series where the format gave it a type.

    `has_types` says that the format tells text from numbers, so that digits stored as text are a code.
    Where a text file's reader parsed some numbers itself, `decimal` and `missing_word` say how they were written.
    """

    names: list[str]
    columns: list[pa.Array | pd.Series]
    has_types: bool = True
    delimiter: str | None = None
    decimal: str | None = None
    missing_word: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    layout: Layout | None = None


def from_cells(cells: Sequence[Any], decimal: str | None = None) -> pa.Array | pd.Series:
    """A column from Python values. Where their types are mixed, it is text and is read as typed."""
    values = pd.Series(cells, dtype=object)
    kind = kind_of(values)
    if kind == "number" and all(isinstance(cell, int) and abs(cell) < 2**63 for cell in cells):
        return values.astype("int64")
    is_exact = kind != "number" or not any(isinstance(cell, int) and abs(cell) >= 2**53 for cell in cells)
    if kind in ("number", "boolean", "date") and is_exact:
        return values
    # A sheet gives a duration under a day as a time of day.
    if (
        kind == "other"
        and (found := set(map(type, values.dropna()))) <= {time, timedelta}
        and timedelta in found
    ):
        return pd.to_timedelta(values.map(lambda cell: str(cell) if type(cell) is time else cell))
    return pa.array([cell_text(cell, decimal) for cell in cells], pa.string())


def cell_text(cell: Any, decimal: str | None = None) -> str | None:
    if cell is None or isinstance(cell, str):
        return cell
    if not isinstance(cell, float):
        return str(cell)
    text = repr(cell).removesuffix(".0")
    # A fourth decimal keeps 1.234 from looking like a number in thousands.
    return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal or ".")
