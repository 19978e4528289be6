"""What the joint engines do alike with a table's columns: refuse, encode, and keep fills within bounds."""

from collections.abc import Iterable, Mapping

import numpy as np

from imputeflow.data.conditions import value_labels
from imputeflow.data.dataset import Dataset
from imputeflow.errors import DataError, PlanError, name_rows, require_columns
from imputeflow.events import Event
from imputeflow.imputation.coding import encode, holds_only_integers
from imputeflow.plan.expression import parse_expression


class JointColumns:
    """`values` holds each column as floats, and `cells` the rows to fill. Constant complete columns are left out."""

    def __init__(self, dataset: Dataset, names: Iterable[str]) -> None:
        self.dataset = dataset
        self.values: dict[str, np.ndarray] = {}
        self.cells: dict[str, np.ndarray] = {}
        self.events: list[Event] = []
        for name in names:
            values = encode(dataset.frame[name], dataset.columns[name])
            missing = np.isnan(values)
            if missing.all() or np.nanmin(values) == np.nanmax(values):
                if missing.any():
                    raise DataError(
                        f"Column '{name}' has under two distinct observed values, so a joint model cannot "
                        "describe it. List it under imputation.exclude, or use `engine: srmi`."
                    )
                self.events.append(
                    Event("constant_column", name, "It is constant, so it is not a predictor.")
                )
                continue
            self.values[name] = values
            if missing.any():
                self._require_plain(name)
                self.cells[name] = np.flatnonzero(missing)
        self._whole = {
            name
            for name in self.cells
            if dataset.columns[name].type == "count"
            or holds_only_integers(dataset.frame[name], dataset.columns[name])
        }
        self._bounds = {name: self._bounds_of(name) for name in self.cells if not self.is_categorical(name)}

    def is_categorical(self, name: str) -> bool:
        return self.dataset.columns[name].is_categorical

    def levels_seen(self, name: str) -> np.ndarray:
        values = self.values[name]
        return np.unique(values[~np.isnan(values)])

    def _require_plain(self, name: str) -> None:
        column = self.dataset.columns[name]
        if column.only_if is not None or column.derived is not None or column.type == "semicontinuous":
            raise PlanError(
                "A joint model cannot keep a skip pattern, a derived column or a mass at zero. "
                "Use `engine: srmi`, or list the column under imputation.exclude.",
                ("data", "columns", name),
            )

    def _bounds_of(self, name: str) -> tuple[np.ndarray, np.ndarray] | None:
        column, rows, frame = self.dataset.columns[name], self.cells[name], self.dataset.frame
        if column.min is None and column.max is None and column.type != "count":
            return None
        bounds = []
        for side, given, default in (("min", column.min, -np.inf), ("max", column.max, np.inf)):
            bound = np.full(len(rows), default if given is None or isinstance(given, str) else given)
            if isinstance(given, str):
                expression = parse_expression(given, ("data", "columns", name, side))
                require_columns(expression.columns, frame.columns, expression.key)
                bound = np.broadcast_to(expression.evaluate(frame, value_labels(self.dataset)), len(frame))[
                    rows
                ].astype(float)
                if np.isnan(bound).any():
                    raise PlanError(
                        "This bound reads missing values, which needs `engine: srmi`.", expression.key
                    )
            bounds.append(bound)
        low, high = bounds
        if name in self._whole:
            low, high = np.ceil(np.maximum(low, 0) if column.type == "count" else low), np.floor(high)
        if (low > high).any():
            raise DataError(
                f"The bounds of '{name}' allow no value in {name_rows(rows[low > high])}. Widen them."
            )
        return low, high

    def finish(self, drawn: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], tuple[Event, ...]]:
        """Whole numbers are rounded, and a draw beyond a declared bound is moved to it, each with an event.

        Redrawing within the bounds would shift the mean further: E(x | x > a) >= E max(x, a) >= E x.
        """
        fills, events = {}, []
        for name in self.cells:
            values = np.rint(drawn[name]) if name in self._whole else drawn[name].copy()
            if name in self._whole and (count := int((values != drawn[name]).sum())):
                message = "Draws were rounded, since the column holds whole numbers."
                events.append(Event("rounded_draw", name, message, count))
            bounds = self._bounds.get(name)
            fills[name] = values if bounds is None else np.clip(values, *bounds)
            if bounds is not None and (count := int((fills[name] != values).sum())):
                message = (
                    "Draws beyond the declared bounds were moved to the bound, which shifts the imputed values' mean. "
                    "Remove the bounds to keep the normal model, or use `engine: srmi` to draw within them."
                )
                events.append(Event("clipped_draw", name, message, count))
        return fills, tuple(events)
