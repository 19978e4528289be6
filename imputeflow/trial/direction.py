"""Which way is better. Worst cases, failures, margins, hypotheses and ADaM's DTYPE all ask here."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from imputeflow.errors import PlanError

Better = Literal["lower", "higher"]


@dataclass(frozen=True)
class Direction:
    """Of an outcome; for a time to an event or a count, of the number of events. `better` is None if unstated."""

    better: Better | None

    @property
    def sign(self) -> int | None:
        """1 where more is better, and -1 where less is."""
        return {"lower": -1, "higher": 1, None: None}[self.better]

    def require(self, needed_by: str) -> int:
        if self.sign is None:
            raise PlanError(
                f"{needed_by} needs to know which way is better. Add `better: lower` or `better: higher`.",
                ("trial", "better"),
            )
        return self.sign

    @property
    def worse_of(self) -> np.ufunc:
        """The worse of two values. A missing one is passed over."""
        return np.fmax if self.require("A worst value") < 0 else np.fmin

    @property
    def worst(self) -> float:
        """What ranks worse than every number."""
        return -self.require("A failure's rank") * np.inf

    @property
    def failure(self) -> float:
        """The bad one of 0 and 1. Unless lower is better, 1 is a response."""
        return float(self.better == "lower")

    def is_bad(self, is_high: np.ndarray) -> np.ndarray:
        """Whether a high value, or having the event, is the bad end."""
        return np.asarray(is_high == (self.require("A worst case") < 0))
