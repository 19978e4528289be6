"""The sets of a time or a count, completed again from the same random numbers."""

from dataclasses import replace

import numpy as np

from imputeflow.imputation.sets import ImputedSets
from imputeflow.trial.follow_up.engines import FollowUpEngine
from imputeflow.trial.redrawing import engine_of, generators_of, require_same_draws

# Keys that a variant's `model` gains: the assumption that all dropouts follow, and the treated dropouts' multiplier.
_ASSUMPTION = "assumed_by_all"
_MULTIPLIER = "treated_multiplier"


class DrawnAgain:
    """Each set's parameters and random numbers, and its outcomes as a function of the dropouts' multipliers."""

    def __init__(self, sets: ImputedSets) -> None:
        self._sets = sets
        self.engine: FollowUpEngine = engine_of(sets)
        self.drawn = [self.engine.drawer.draw(rng) for rng in generators_of(sets)]
        assumed = self._of_all(sets.model[_ASSUMPTION]) if _ASSUMPTION in sets.model else self.engine.assumed
        self.outcomes = [each.under(assumed) for each in self.drawn]
        require_same_draws(sets, self.multiplied(sets.model.get(_MULTIPLIER, 1.0)).draws)

    def _of_all(self, assumption: str) -> np.ndarray:
        return np.full(len(self.engine.assumed), assumption, dtype=object)

    def multiplied(self, treated: float) -> ImputedSets:
        multipliers = self.engine.multipliers(treated)
        pairs = zip(self.drawn, self.outcomes, strict=True)
        draws = [self.engine.as_draw(each, *outcomes(multipliers)) for each, outcomes in pairs]
        return replace(self._sets, draws=draws, model=self._sets.model | {_MULTIPLIER: treated})

    def assuming(self, assumption: str) -> ImputedSets:
        assumed = self._of_all(assumption)
        draws = [self.engine.as_draw(each, *each.under(assumed)(1.0)) for each in self.drawn]
        own = {
            "trial": {"assumptions": sorted({assumption} - {"mar"})},
            _ASSUMPTION: assumption,
            _MULTIPLIER: 1.0,
        }
        return replace(self._sets, draws=draws, model=self._sets.model | own)


def multiplied(sets: ImputedSets, treated: float) -> ImputedSets:
    """With this multiplier for the dropouts of the treated arms."""
    return sets if sets.model.get(_MULTIPLIER, 1.0) == treated else DrawnAgain(sets).multiplied(treated)
