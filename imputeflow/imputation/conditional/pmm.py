"""Predictive mean matching."""

from dataclasses import dataclass

import numpy as np
from pydantic import field_validator

from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.matching import Matching, score_resolution
from imputeflow.imputation.conditional.model import NUMBERS, ConditionalModel
from imputeflow.imputation.conditional.predictive import Predictive
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.section import Section

FEW_DONORS = ("few_donors", "There are fewer observed values than donors; all were used.")
DISTANT_DONORS = ("distant_donors", "No close donor met the bounds, so more distant ones were used.")


class DonorOptions(Section):
    donors: float = 5

    @field_validator("donors")
    @classmethod
    def _a_count_or_a_share(cls, donors: float) -> float:
        if not (0 < donors < 1 or (donors >= 1 and donors.is_integer())):
            raise ValueError("Give a whole number of donors, or a share of the rows between 0 and 1.")
        return donors

    def count_among(self, rows: int) -> int:
        return max(1, round(self.donors * rows)) if self.donors < 1 else min(int(self.donors), rows)

    def window(self, regression: Regression) -> int:
        if self.donors > len(regression.y):
            regression.log.note(*FEW_DONORS)
        return self.count_among(len(regression.y))


class PredictiveMeanMatching(ConditionalModel):
    """Copy y from one of the donors whose x'b lie nearest the cell's x'b*, with b* drawn as in `normal`.

    This is type 1 matching: Little (1988); Morris, White and Royston (2014).
    """

    Options = DonorOptions
    column_types = (*NUMBERS, "binary", "ordinal")
    title = "predictive mean matching"
    copies_donors = True

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        resolution = score_resolution(len(regression.y) + regression.cell_count)
        estimate = regression.least_squares() * resolution
        drawn = regression.draw_least_squares(rng)[0] * resolution
        donors, targets = regression.fitted(estimate), regression.predict(drawn)
        matching = Matching(donors, targets, self.options.window(regression))
        if matching.has_tied_pools:
            matching.use_tied_pools(rng, regression.predict(estimate))
        return MatchedCells(matching, regression.y, regression.log)


@dataclass(eq=False)
class MatchedCells(Predictive):
    matching: Matching
    values: np.ndarray
    log: ColumnLog

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        return self.values.take(self.matching.choose(rng, cells))

    def sample_within(
        self, rng: np.random.Generator, cells: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """Where none of a cell's nearest donors meets its bounds, match among the donors that do."""
        drawn = super().sample_within(rng, cells, low, high)
        outside = np.flatnonzero((drawn < low) | (drawn > high))
        if not len(outside):
            return drawn
        donors, scores = self.matching.donors_in_order()
        values = self.values[donors]
        for at in outside:
            eligible = np.flatnonzero((values >= low[at]) & (values <= high[at]))
            if len(eligible):
                distance = np.abs(scores[eligible] - self.matching.targets[cells[at]])
                last = min(self.matching.window, len(eligible)) - 1
                drawn[at] = values[rng.choice(eligible[distance <= np.partition(distance, last)[last]])]
        self.log.note(*DISTANT_DONORS, len(outside))
        return drawn
