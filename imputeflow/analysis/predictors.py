"""What a margin needs of a fitted model: its means in other rows, and how its parameters vary."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from imputeflow.pooling.fit import Fit


class Prediction(NamedTuple):
    """`gradient_of` takes a weight for each row, and gives that of the means' weighted sum in the parameters."""

    means: np.ndarray
    gradient_of: Callable[[np.ndarray], np.ndarray]


class Predictor(ABC):
    """Its parameters begin with the fit's terms."""

    # The parameters' covariance under the model. Without one, margins always get the sandwich.
    covariance: np.ndarray | None = None
    # What the fit's own sandwich is multiplied by.
    factor: float = 1.0
    # Each row's cluster, where the model itself says that rows are related.
    clusters: np.ndarray | None = None

    @abstractmethod
    def predicted(self, rows: pd.DataFrame, time: float | None) -> Prediction: ...

    def influences(self, gradients: np.ndarray) -> np.ndarray:
        """Each analysed row's influence on g'parameters, with a column for each row g of `gradients`."""
        raise NotImplementedError


@dataclass(eq=False)
class LinearPredictor(Predictor):
    """A mean that is a function of x'b. Row i's influence on b is `bread` times its line of `scores`."""

    fit: Fit
    scores: Callable[[], np.ndarray] | None = None
    bread: np.ndarray | None = None
    factor: float = 1.0
    clusters: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.covariance = self.fit.covariance

    def predicted(self, rows: pd.DataFrame, time: float | None) -> Prediction:
        means, gradients = self.fit.predicted(rows)
        return Prediction(means, lambda weights: weights @ gradients)

    def influences(self, gradients: np.ndarray) -> np.ndarray:
        assert self.scores is not None and self.bread is not None, "a model with robust errors has scores"
        return np.asarray(self.scores() @ (gradients @ self.bread).T)
