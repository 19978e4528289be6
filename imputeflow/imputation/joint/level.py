"""The incomplete columns of one level of a two-level model, as standardised normal variables.

A categorical column with K levels stands behind K - 1 latent normals: the first level where all are negative,
and else the level of the largest (McCulloch and Rossi 1994; Goldstein et al. 2009).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.imputation.joint.gaps import Gaps


class Level:
    """`observed` holds each column at its `rows`. `lead` other variables come before these in the covariance."""

    def __init__(self, columns: JointColumns, rows: dict[str, np.ndarray], count: int, lead: int = 0) -> None:
        self.columns, self.lead = columns, lead
        self.places: dict[str, np.ndarray] = {}
        self.scaling: dict[str, tuple[float, float]] = {}
        self._codes: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        blocks = [np.empty((count, 0))]
        for name, at in rows.items():
            values = columns.values[name][at]
            if columns.is_categorical(name):
                levels, seen = columns.levels_seen(name), np.flatnonzero(~np.isnan(values))
                self._codes[name] = seen, np.searchsorted(levels, values[seen])
                block = np.where(
                    np.isnan(values)[:, None], np.nan, np.where(values[:, None] == levels[1:], 0.8, -0.8)
                )
            else:
                centre, scale = self.scaling[name] = float(np.nanmean(values)), float(np.nanstd(values))
                block = (values[:, None] - centre) / scale
            self.places[name] = sum(each.shape[1] for each in blocks) + np.arange(block.shape[1])
            blocks.append(block)
        self.observed = np.hstack(blocks)
        self.width = self.observed.shape[1]
        missing = np.pad(np.isnan(self.observed), ((0, 0), (lead, 0)))
        self._incomplete = np.flatnonzero(missing.any(axis=1))
        self._gaps = Gaps(missing[self._incomplete], np.full(len(self._incomplete), lead + self.width))

    def redraw(
        self, residuals: np.ndarray, means: np.ndarray, root: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """New values, given each row's means and residuals whose precision is root'root."""
        precision = root.T @ root
        for name, (seen, codes) in self._codes.items():
            self._redraw_latent(residuals, means, precision, seen, codes, self.places[name], rng)
        rows = residuals[None, self._incomplete]
        self._gaps.draw(rows, root[None], rng.standard_normal((1, self._gaps.count)))
        residuals[self._incomplete] = rows[0]
        return means + residuals[:, self.lead :]

    def _redraw_latent(
        self,
        residuals: np.ndarray,
        means: np.ndarray,
        precision: np.ndarray,
        seen: np.ndarray,
        codes: np.ndarray,
        places: Sequence[int] | np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Each latent value from its normal given the rest, truncated so that the observed level still wins."""
        own, centres = residuals[seen], means[seen[:, None], places]
        latent = np.column_stack([np.zeros(len(seen)), centres + own[:, self.lead + np.asarray(places)]])
        for level, place in enumerate(self.lead + np.asarray(places), 1):
            spread = precision[place, place] ** -0.5
            centre = latent[:, level] - own @ precision[place] * spread**2
            latent[:, level] = -np.inf
            side = np.where(codes == level, -1.0, 1.0)
            edge = side * (latent.max(axis=1) - centre) / spread
            latent[:, level] = centre + side * spread * ndtri_exp(
                log_ndtr(edge) - rng.standard_exponential(len(seen))
            )
            own[:, place] = latent[:, level] - centres[:, level - 1]
        residuals[seen] = own

    def decode(self, name: str, values: np.ndarray) -> np.ndarray:
        """One column's coded values in these rows."""
        block = values[:, self.places[name]]
        if name in self.scaling:
            centre, scale = self.scaling[name]
            return centre + scale * block[:, 0]
        return self.columns.levels_seen(name)[np.where(block.max(axis=1) > 0, block.argmax(axis=1) + 1, 0)]
