"""The log and Box-Cox scales on which a positive column can be modelled."""

from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Scale:
    """z = ((y / unit)^power - 1) / power, which is log(y / unit) at power 0. No power leaves y as it is."""

    power: float | None = None
    unit: float = 1.0

    @classmethod
    def choose(cls, transform: str | float | None, y: np.ndarray, x: np.ndarray) -> "Scale":
        """Box and Cox (1964): with y over its geometric mean, the best power has the least RSS on x.

        Powers run from 0 to 2 in steps of 0.05; under a negative one the draws would have no mean.
        """
        if transform is None:
            return cls()
        unit = float(np.exp(np.log(y).mean()))
        if transform != "box_cox":
            return cls(0.0 if transform == "log" else float(transform), unit)
        powers = np.arange(41) / 20
        every = slice(None, None, -(-len(y) // 20_000))
        candidates = special.boxcox(y[every, None] / unit, powers)
        residuals = candidates - x[every] @ np.linalg.lstsq(x[every], candidates)[0]
        return cls(float(powers[(residuals**2).sum(axis=0).argmin()]), unit)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return y if self.power is None else special.boxcox(y / self.unit, self.power)

    def back(self, z: np.ndarray) -> np.ndarray:
        return z if self.power is None else self.unit * special.inv_boxcox(z, self.power)

    def forward_bounds(self, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.power is None:
            return low, high
        least = self.unit * 1e-300 if self.power == 0 else self.unit * 1e-12 ** min(1 / self.power, 20)
        return self.forward(np.maximum(low, least)), self.forward(np.maximum(high, least))
