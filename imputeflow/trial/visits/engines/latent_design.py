"""The predictors of the latent normal model."""

from collections.abc import Mapping, Sequence

import numpy as np

from imputeflow.imputation.coding import encode
from imputeflow.trial.visits.engines.wide import WideTrial


class LatentDesign:
    """1, the treated arms' indicators, the covariates, and each subgroup's product with the arm; all but 1 centred."""

    def __init__(self, wide: WideTrial, subgroups: Sequence[str]) -> None:
        frame, layout = wide.dataset.frame, wide.table.layout
        self._columns = {
            name: column
            for name, column in wide.dataset.columns.items()
            if name not in (layout.plan.arm, *wide.outcomes)
        }
        self._values = {name: encode(frame[name], column) for name, column in self._columns.items()}
        self._treated = (layout.arm == np.arange(1, len(layout.arms))[:, None]).astype(float)
        self._subgroups = [name for name in subgroups if name in self._columns]
        self.incomplete = [name for name, values in self._values.items() if np.isnan(values).any()]

    def matrices(self, fills: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """With a row for each predictor: for the subjects' own arms, and as if all were in the reference arm."""
        blocks = {name: self._block(name, fills) for name in self._columns}

        def predictors(treated: np.ndarray) -> np.ndarray:
            products = [arm * blocks[name] for name in self._subgroups for arm in treated]
            return np.vstack([np.ones(treated.shape[1]), treated, *blocks.values(), *products])

        own, reference = predictors(self._treated), predictors(np.zeros_like(self._treated))
        centre = own.mean(axis=1, keepdims=True)
        centre[0] = 0
        return own - centre, reference - centre

    def _block(self, name: str, fills: Mapping[str, np.ndarray]) -> np.ndarray:
        """An indicator for each level but the first, or else the numbers with an SD of 1."""
        values, column = self._values[name].copy(), self._columns[name]
        if name in self.incomplete:
            values[np.isnan(values)] = fills[name]
        if column.is_categorical:
            return (values == np.arange(1, len(column.levels))[:, None]).astype(float)
        return ((values - values.mean()) / (values.std() or 1))[None]
