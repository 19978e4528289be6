"""Deltas for a binary or ordinal outcome. They shift the latent values, which are then cut into levels again."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.pool import pool
from imputeflow.imputation.sets import ImputedSets
from imputeflow.pooling.fit import Term
from imputeflow.pooling.inference import Columns
from imputeflow.trial.redrawing import engine_of, generators_of, require_same_draws
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.variation import ShiftWords, Surface, over_the_grid
from imputeflow.trial.visits.deltas import unit_shifts
from imputeflow.trial.visits.engines.latent_normal import LatentNormal, LatentSet
from imputeflow.trial.visits.shifts import Deltas

LATENT_WORDS = ShiftWords(
    "A delta is in standard deviations of the latent outcome (probits), and a positive one means higher levels. It is "
    "added to each latent value imputed after dropout or an event in its arm, which then gives the level.",
    "A delta, in latent standard deviations (probits), is added to each outcome imputed after dropout or an event.",
    "A delta, in latent standard deviations (probits), was added to each outcome imputed after dropout or an event",
)


class LatentDeltas(Deltas):
    _latent: list[LatentSet] | None = None

    def check_sensitivity(self, settings: SensitivityPlan) -> None:
        unit_shifts(self.table, settings)

    def tolerance(self, width: float) -> float:
        """p moves in steps."""
        return 1e-3

    def shifted(
        self, sets: ImputedSets, analysis: Analysis, settings: SensitivityPlan, terms: Sequence[Term]
    ) -> Surface:
        """Only one point's sets and fits are held at a time."""
        engine: LatentNormal = engine_of(sets)
        units = unit_shifts(self.table, settings)
        if self._latent is None:
            self._latent = list(engine.latent_sets(generators_of(sets)))
            require_same_draws(sets, map(engine.as_levels, self._latent))
        latent_sets, labels = self._latent, [term.label for term in terms]

        @cache
        def pooled(deltas: tuple[float, ...]) -> list[dict[str, float]]:
            shift = np.tensordot(deltas, units, 1)
            shifted = replace(sets, draws=[engine.as_levels(each, shift) for each in latent_sets])
            return list(pool(analysis.fit_each(shifted)).table.loc[labels].to_dict("records"))

        def surface(points: np.ndarray) -> Columns:
            each = over_the_grid(points.tolist(), len(points), points)
            rows = [row for point in each for row in pooled(tuple(point))]
            return {name: np.array([row[name] for row in rows]) for name in rows[0]}

        return surface
