"""Two arms' responders in strata: the Cochran-Mantel-Haenszel test, and Mantel and Haenszel's estimates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Counts:
    """x responders of n subjects, in the treated arm (1) and the reference (0). The last axis is the stratum.

    Every stratum has both arms, or no subject at all. Nothing is added to an empty cell.
    """

    x1: np.ndarray
    n1: np.ndarray
    x0: np.ndarray
    n0: np.ndarray

    @cached_property
    def _size(self) -> np.ndarray:
        return np.maximum(self.n1 + self.n0, 2)

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.n1 * self.n0 / self._size

    @cached_property
    def _excess(self) -> np.ndarray:
        """The sum of x1 less its expectation, which is also that of w (p1 - p0)."""
        return np.sum((self.x1 * self.n0 - self.x0 * self.n1) / self._size, axis=-1)

    def deviate(self) -> np.ndarray:
        """The signed root of the CMH statistic, with no continuity correction; 0 where all respond alike."""
        total, size = self.x1 + self.x0, self._size
        variance = np.sum(self._weights * total * (size - total) / (size * (size - 1)), axis=-1)
        return self._excess / np.sqrt(np.where(variance > 0, variance, 1))

    def difference(self) -> np.ndarray:
        """sum w (p1 - p0) / sum w, with w = n1 n0 / N."""
        return self._excess / self._weights.sum(axis=-1)

    def sato(self) -> Pair:
        """The difference, with Sato's (1989) variance (d sum F + sum G) / (sum w)^2."""
        x1, n1, x0, n0, size = self.x1, self.n1, self.x0, self.n0, self._size
        f = (n1**2 * x0 - n0**2 * x1 + n1 * n0 * (n0 - n1) / 2) / size**2
        g = (x1 * (n0 - x0) + x0 * (n1 - x1)) / (2 * size)
        d = self.difference()
        variance = (d * f.sum(axis=-1) + g.sum(axis=-1)) / self._weights.sum(axis=-1) ** 2
        return d, np.where(variance > 1e-15, variance, 0)

    def greenland_robins(self) -> Pair:
        """The difference, with the binomial variance of each stratum (Greenland and Robins 1985)."""
        return self.difference(), self._variance_at(*self._rates, 1)

    @cached_property
    def _rates(self) -> Pair:
        return self.x1 / np.maximum(self.n1, 1), self.x0 / np.maximum(self.n0, 1)

    def _variance_at(self, r1: np.ndarray, r0: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
        each = r1 * (1 - r1) / np.maximum(self.n1, 1) + r0 * (1 - r0) / np.maximum(self.n0, 1)
        return np.sum(self._weights**2 * each * factor, axis=-1) / self._weights.sum(axis=-1) ** 2

    def odds_ratio(self) -> Pair:
        """Its logarithm, with the variance of Robins, Breslow and Greenland (1986)."""
        x1, n1, x0, n0, size = self.x1, self.n1, self.x0, self.n0, self._size
        a, b, c = x1 * (n0 - x0) / size, x0 * (n1 - x1) / size, (x1 + n0 - x0) / size
        above, below = a.sum(axis=-1), b.sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance = (
                np.sum(c * a, axis=-1) / above**2
                + np.sum(c * b + (1 - c) * a, axis=-1) / (above * below)
                + np.sum((1 - c) * b, axis=-1) / below**2
            )
            return np.log(above / below), variance / 2

    def risk_ratio(self) -> Pair:
        """Its logarithm, with the variance of Greenland and Robins (1985)."""
        x1, n1, x0, n0, size = self.x1, self.n1, self.x0, self.n0, self._size
        above, below = np.sum(x1 * n0 / size, axis=-1), np.sum(x0 * n1 / size, axis=-1)
        spread = np.sum((n1 * n0 * (x1 + x0) - x1 * x0 * size) / size**2, axis=-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(above / below), spread / (above * below)

    def score_variance(self, difference: float) -> np.ndarray:
        """That of d if each stratum's rates differ by D (Miettinen and Nurminen 1985).

        The ML rates under that constraint solve a cubic (Farrington and Manning 1990).
        """
        (p1, p0), d = self._rates, difference
        t = np.maximum(self.n0, 1) / np.maximum(self.n1, 1)
        a = 1 + t
        b = -(a + p1 + t * p0 + d * (t + 2)) / (3 * a)
        c = (d**2 + d * (2 * p1 + a) + p1 + t * p0) / (3 * a)
        v = b**3 - 1.5 * b * c - p1 * d * (1 + d) / (2 * a)
        u = np.copysign(np.sqrt(np.maximum(b**2 - c, 1e-100)), v)
        r1 = 2 * u * np.cos((np.pi + np.arccos(np.clip(v / u**3, -1, 1))) / 3) - b
        r1 = np.clip(r1, max(d, 0), min(1 + d, 1))
        return self._variance_at(r1, r1 - d, self._size / (self._size - 1))
