"""What was declared to `read_table` travels with the frame, in its attrs, for as long as it holds true.

pandas copies attrs through any step, even one that changes a column. So each column has a fingerprint, and what
was said of a column that no longer matches it is dropped. All is one JSON text, which pandas copies for nothing.
"""

import json
import warnings
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import pandas as pd

from imputeflow.data.fingerprint import Fingerprint
from imputeflow.data.kinds import kind_of
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.plan.data import ColumnPlan
from imputeflow.plan.expression import parse_expression
from imputeflow.section import parse_section

_ATTRIBUTE = "declared"
_RULES = ("only_if", "derived", "min", "max")
# So many other columns are fingerprinted too, to tell whether the index still numbers the rows.
_WITNESSES = 8


@dataclass(frozen=True, eq=False)
class Recalled:
    """`frame` has the same cells, and attrs without stale labels."""

    frame: pd.DataFrame
    columns: dict[str, ColumnPlan]
    id: str | None = None
    events: tuple[Event, ...] = ()


def remember(frame: pd.DataFrame, columns: Mapping[str, ColumnPlan], id: str | None) -> None:
    value_labels = frame.attrs.get("value_labels", {})
    if not (columns or id or value_labels):
        return
    bare = without_attrs(frame)
    read = [name for plan in columns.values() for rule in _RULES for name in _read_by(getattr(plan, rule))]
    names = [
        name
        for name in dict.fromkeys([*columns, *read, *value_labels, *frame.columns[:_WITNESSES]])
        if name in bare
    ]
    frame.attrs[_ATTRIBUTE] = json.dumps(
        {
            "id": id,
            "names": list(frame.columns),
            "columns": {name: plan.model_dump(exclude_none=True) for name, plan in columns.items()},
            "categorical": [name for name in columns if kind_of(bare[name]) == "category"],
            "labels": {name: _checksum(labels) for name, labels in value_labels.items()},
            "fingerprints": {name: vars(Fingerprint.of(bare[name])) for name in names},
        }
    )


def recall(frame: pd.DataFrame, explicit: Mapping[str, ColumnPlan], only_levels: bool = False) -> Recalled:
    """The declarations that still hold, under those given now, which win key by key."""
    if not isinstance(text := frame.attrs.get(_ATTRIBUTE), str):
        return Recalled(frame, dict(explicit))
    stored, bare = json.loads(text), without_attrs(frame)
    table = _Columns(bare, stored)
    columns, events = dict(explicit), []
    for old_name, keys in stored["columns"].items():
        name = table.name_now(old_name)
        if name is None or (only_levels and "levels" not in keys):
            continue
        given = explicit.get(name, ColumnPlan()).model_dump(exclude_unset=True)
        kept = table.still_true(old_name, {"levels": keys["levels"]} if only_levels else keys)
        is_recast = old_name not in stored["categorical"]
        columns[name] = _merged(_under_own_categories(kept, bare[name]) if is_recast else kept, given)
        asked = (
            {"levels"} if only_levels else keys.keys() - {"label", "na_values", "not_missing", "date_format"}
        )
        if lost := sorted(asked - kept.keys() - given.keys()):
            message = (
                f"What read_table was told of this column ({', '.join(lost)}) no longer applies, because it, or a "
                "column that its rule reads, has changed or gone. Declare it again, under `columns`."
            )
            events.append(Event("declaration_dropped", name, message, needs_action=True))
            warnings.warn(f"{name}: {message}", stacklevel=4)
        elif given and name == old_name and kept:
            stored["columns"][name] = columns[name].model_dump(exclude_none=True)
    labels = dict(frame.attrs.get("value_labels", {}))
    for name in [name for name, own in labels.items() if stored["labels"].get(name) == _checksum(own)]:
        own = labels.pop(name)
        if (now := table.name_now(name)) is not None and table.is_unchanged(name):
            labels[now] = own
        elif now is not None:
            events.append(
                Event(
                    "value_labels_dropped", now, "This column has changed, so its value labels were dropped."
                )
            )
    bare.attrs = {
        **frame.attrs,
        _ATTRIBUTE: json.dumps(stored),
        **({"value_labels": labels} if "value_labels" in frame.attrs else {}),
    }
    return Recalled(bare, columns, stored["id"] and table.name_now(stored["id"]), tuple(events))


def without_attrs(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas would copy them for each column that is taken out."""
    bare = frame.copy(deep=False)
    bare.attrs = {}
    return bare


class _Columns:
    """The columns that were read, as they stand in the frame now."""

    def __init__(self, frame: pd.DataFrame, stored: Mapping[str, Any]) -> None:
        self.frame, self.keys = frame, dict(stored["columns"])
        self.prints = {name: Fingerprint(**each) for name, each in stored["fingerprints"].items()}
        known = set(stored["names"])
        self.added = [name for name in frame.columns if isinstance(name, str) and name not in known]
        present = [name for name in self.prints if name in frame]
        witnesses = dict.fromkeys([*present[:_WITNESSES], *present[-_WITNESSES:]])
        moved = [self.prints[name].share_moved(frame[name]) for name in witnesses]
        self.rows_are_known = moved.count(0) >= max(1, (len(moved) - moved.count(None)) / 2)
        self.name_now, self.is_unchanged = cache(self._name_now), cache(self._is_unchanged)

    def _name_now(self, name: str) -> str | None:
        """Its own, or that of the one new column with its values. None if it is gone."""
        if name in self.frame or name not in self.prints:
            return name if name in self.frame else None
        renamed = [
            other
            for other in self.added
            if (self.prints[name].share_moved(self.frame[other]) == 0 or not self.rows_are_known)
            and self.frame[other].count()
            and self._matches(name, other)
        ]
        return renamed[0] if len(renamed) == 1 else None

    def _is_unchanged(self, name: str) -> bool:
        now = self.name_now(name)
        if now is None or name not in self.prints:
            return False
        # Without the rows to go by, another column of the same codes would pass for a renamed one.
        return self._matches(name, now) if now == name else self.rows_are_known

    def _matches(self, name: str, now: str) -> bool:
        levels = self.keys.get(name, {}).get("levels")
        return self.prints[name].matches(
            self.frame[now], self.rows_are_known, None if levels is None else pd.Series(levels)
        )

    def still_true(self, name: str, keys: Mapping[str, object]) -> dict[str, object]:
        if not self.is_unchanged(name):
            return {}
        broken = {
            rule
            for rule in _RULES
            if not all(each in self.frame and self.is_unchanged(each) for each in _read_by(keys.get(rule)))
        }
        broken |= {"otherwise"} if "only_if" in broken else set()
        return {key: value for key, value in keys.items() if key not in broken}


def _read_by(rule: object) -> tuple[str, ...]:
    return parse_expression(rule).columns if isinstance(rule, str) else ()


def _checksum(labels: Mapping[Any, str]) -> int:
    """Labels that the user has since rewritten are the user's own."""
    return zlib.crc32(ascii(sorted((str(code), text) for code, text in labels.items())).encode())


def _under_own_categories(keys: Mapping[str, Any], values: pd.Series) -> dict[str, object]:
    """A Categorical that was made since, with an order or categories of its own, is the later word."""
    if not isinstance(values.dtype, pd.CategoricalDtype) or "levels" not in keys:
        return dict(keys)
    categories = values.dtype.categories.tolist()
    if (
        categories != sorted(categories, key=lambda each: (isinstance(each, str), each))
        or values.dtype.ordered
    ):
        return {key: value for key, value in keys.items() if key not in ("levels", "type")}
    held = [level for level in keys["levels"] if level in categories]
    return {**keys, "levels": held} if len(held) == len(categories) > 1 else dict(keys)


def _merged(kept: Mapping[str, object], given: Mapping[str, object]) -> ColumnPlan:
    """Where the two cannot be joined, as levels cannot with another type, what stands in the way is left out."""
    for left_out in ((), ("levels",), ("type",), ("min", "max"), ("otherwise",)):
        with suppress(PlanError):
            return parse_section(
                ColumnPlan, {**{k: v for k, v in kept.items() if k not in left_out}, **given}
            )
    return parse_section(ColumnPlan, given)
