"""A table with a row for each subject, for methods that need independent rows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np

from imputeflow.data.dataset import Dataset
from imputeflow.endpoint import Endpoint

CARRIED_FORWARD = ("locf", "bocf")


class SubjectTable(ABC):
    """`source` is the endpoint's own table, and `dataset` has a row for each subject, with `outcomes` in order."""

    source: Dataset
    dataset: Dataset
    outcomes: list[str]
    # The source's column that names the subject, and each subject's rows there.
    key: str | None
    rows: np.ndarray
    # The endpoint of a table of resampled subjects.
    of_resamples: Endpoint

    @abstractmethod
    def source_fills(self, fills: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the imputed values of `dataset` to those of `source`. A column that gets none is left out."""

    @abstractmethod
    def source_masks(self, deleted: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From the cells that some subjects lose to those of their rows."""

    @abstractmethod
    def carried_forward(
        self, method: str, baseline: str | float | None = None, leave_gaps: bool = False
    ) -> dict[str, np.ndarray]:
        """The imputed values of `dataset`, by the last or the baseline observation."""
