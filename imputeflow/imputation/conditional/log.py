"""What one chain has to report: its events, and a value per sweep for each traced statistic."""

import numpy as np

from imputeflow.events import Event


class ColumnLog:
    """One column's share. The chain sets `sweep`, and `is_start` while some predictors are still unfilled."""

    def __init__(self, column: str, sweeps: int = 1) -> None:
        self.column = column
        self.sweep = 0
        self.is_start = False
        self.events: list[Event] = []
        self.traces: dict[str, np.ndarray] = {}
        self._sweeps = sweeps

    def note(self, code: str, message: str, count: int | np.integer = 1) -> None:
        if count:
            self.events.append(Event(code, self.column, message, int(count)))

    def trace(self, statistic: str, value: float) -> None:
        if statistic not in self.traces:
            self.traces[statistic] = np.full(self._sweeps, np.nan)
        self.traces[statistic][self.sweep] = value
