"""Matched residual draws, the default for numbers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from imputeflow.imputation.conditional.matching import Matching, score_resolution
from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.pmm import MatchedCells
from imputeflow.imputation.conditional.predictive import Predictive
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.spread import SD_PER_MEAN_SIZE, spread_limits, spread_line
from imputeflow.imputation.conditional.support import Support
from imputeflow.section import Section

# On the log scale a cell's prediction may be at most this many times the largest donor's, or the largest value.
MOST_GROWTH = 3.0
# On very few degrees of freedom s* has no variance, and one wild draw would spoil the other columns.
MOST_INFLATION = 4.0
FEWEST_DF = 3
FEW_VALUES = ("few_donors", "Its model rests on very few observed values.")


class MatchedOptions(Section):
    """What is left as None is chosen from the data, before the first set is drawn."""

    log: bool | None = None
    unequal_spread: bool | None = None
    curves: bool = True


class MatchedResidual(ConditionalModel):
    """y* = x'b* + the residual of one of the 2 sqrt(n) donors whose fitted values are nearest to x'b*.

    This combination is our own. Its parts are local residual draws (Schenker and Taylor 1996), a wild bootstrap
    (Wu 1986) and half-sampling (McCarthy 1969). With z = y or log y, and least-squares residuals e:

    1. s*^2 = RSS / chi2(n - p). With equal spread b* ~ N(b, s*^2 (X'X)^-1). Otherwise b* = b + (X'X)^-1 X'u s*/s,
       with u_i ~ N(0, e_i^2 + h_i s^2) and leverage h, so that a level with one row is uncertain too.
    2. Donors are sorted on x'(b + b*) / 2, and one of each two neighbours is kept. Residuals about x'b would add
       the line's uncertainty to the donors'; about x'b* they would cancel it.
    3. The donor's residual is scaled by s* / sqrt(RSS / n), and by the ratio of the cell's spread to the donor's.
       Next to a floor or a ceiling, the donor's distance from it is scaled instead, so that zeros stay zeros.
    4. `Support` moves the draw to a value that the column can hold.
    """

    Options = MatchedOptions
    title = "matched residual draws"
    keeps_whole_numbers = True

    def __init__(self, options: MatchedOptions) -> None:
        super().__init__(options)
        self._leverages: tuple[int, np.ndarray] = (0, np.empty(0))

    def objection(self, observed: np.ndarray) -> str | None:
        return "values above 0 for `log`" if self.options.log and observed.min() <= 0 else None

    @staticmethod
    def window(rows: int) -> int:
        return min(math.ceil(2 * math.sqrt(rows)), rows)

    @staticmethod
    def smoothing(support: Support) -> float:
        """The SD of normal noise on a donor's residual, as a share of the residuals' SD."""
        return 0.0

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        if self.options.log:
            regression, raw = regression.of(np.log(regression.y)), regression
        else:
            raw = regression
        rows, estimate = len(regression.y), regression.least_squares()
        drawn, sd = regression.draw_least_squares(rng)
        mean_square = regression.residual_squares / rows
        if sd > (largest := MOST_INFLATION * math.sqrt(regression.residual_squares / regression.df)):
            drawn, sd = estimate + (drawn - estimate) * (largest / sd), largest
        if regression.df < FEWEST_DF:
            regression.log.note(*FEW_VALUES)
        inflation, spreads = sd / math.sqrt(mean_square) if mean_square else 1.0, None
        if self.options.unequal_spread and not regression.log.is_start:
            residuals = (regression.y - regression.centre) / regression.scale - regression.fitted(estimate)
            drawn = estimate + self._wild_shift(regression, residuals, rng) * inflation * math.sqrt(
                regression.df / rows
            )
            if not raw.support.is_short_scale:
                spreads = _spreads(regression, residuals)
        resolution = score_resolution(rows + regression.cell_count)
        matched_on = (estimate + drawn) * (resolution / 2)
        scores, targets = regression.fitted(matched_on), regression.predict(drawn * resolution)
        matching = Matching(scores, targets, self.window(rows))
        if matching.has_tied_pools:
            matching.use_tied_pools(rng, regression.predict(matched_on))
        else:
            matching.use_half_sample(rng)
        unit = regression.scale / resolution
        means = regression.centre + targets * unit
        if self.options.log:
            # Columns that predict each other's logarithms could otherwise run away together.
            top = min(regression.centre + scores.max() * unit, math.log(raw.support.most))
            means = np.minimum(means, top) + np.log1p((means - top).clip(0, MOST_GROWTH - 1))
        share = self.smoothing(raw.support)
        line = _Line(regression.y, regression.centre, unit, scores, means, bool(self.options.log))
        sds = SD_PER_MEAN_SIZE * spreads[1] if spreads else np.full(len(means), math.sqrt(mean_square))
        smoothing = share * regression.scale * sds if share else None
        noise = _Noise(inflation / math.hypot(1, share), smoothing, spreads)
        return _ResidualCells(matching, raw.y, regression.log, raw.support, line, noise)

    def _wild_shift(
        self, regression: Regression, residuals: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        size, leverages = self._leverages
        # They cost n p^2, and barely change while the chain fits the same rows.
        if (size, len(leverages)) != (regression.size, len(residuals)):
            leverages = ((regression.x_fit @ lapack.dtrtri(regression.lower, lower=True)[0].T) ** 2).sum(
                axis=1
            )
            self._leverages = regression.size, leverages
        variances = residuals**2 + leverages * (regression.residual_squares / regression.df)
        return regression.solve(np.sqrt(variances) * rng.standard_normal(len(residuals)))


class MatchedProposals(MatchedResidual):
    """For draws that are then weighted by an outcome's likelihood, which needs more values to choose from."""

    @staticmethod
    def window(rows: int) -> int:
        return max(MatchedResidual.window(rows), rows // 3)

    @staticmethod
    def smoothing(support: Support) -> float:
        return 0.0 if support.heaps or support.is_short_scale else 0.3


def matched_about(
    regression: Regression,
    fitted: np.ndarray,
    means: np.ndarray,
    rng: np.random.Generator,
    is_log: bool = False,
    spreads: tuple[np.ndarray, np.ndarray] | None = None,
    like: type[MatchedResidual] = MatchedResidual,
) -> Predictive:
    """Matched residuals about another model's drawn predictions, which are for the standardised response or its log.

    The donors' window and the smoothing are `like` those of that model.
    """
    resolution = score_resolution(len(fitted) + len(means))
    matching = Matching(fitted * resolution, means * resolution, like.window(len(fitted)))
    matching.use_half_sample(rng)
    z = np.log(regression.y) if is_log else regression.y
    centre, scale = (float(z.mean()), float(z.std())) if is_log else (regression.centre, regression.scale)
    line = _Line(z, centre, scale, fitted, centre + scale * means, is_log)
    share = like.smoothing(regression.support)
    smoothing = np.full(len(means), share * np.std(z - scale * fitted)) if share else None
    noise = _Noise(1 / math.hypot(1, share), smoothing, spreads)
    return _ResidualCells(matching, regression.y, regression.log, regression.support, line, noise)


def _spreads(regression: Regression, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    line = spread_line(regression, residuals)
    donors = regression.fitted(line)
    limits = spread_limits(donors)
    return donors.clip(*limits), regression.predict(line).clip(*limits)


@dataclass(eq=False)
class _Line:
    """The donors' responses z, whose fitted values are centre + unit * score, and the cells' means."""

    z: np.ndarray
    centre: float
    unit: float
    scores: np.ndarray
    means: np.ndarray
    is_log: bool


@dataclass(eq=False)
class _Noise:
    factor: float
    # The SD of the normal noise in each cell.
    smoothing: np.ndarray | None
    # The donors' and the cells'.
    spreads: tuple[np.ndarray, np.ndarray] | None


@dataclass(eq=False)
class _ResidualCells(MatchedCells):
    support: Support
    line: _Line
    noise: _Noise

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        line, noise, heaps = self.line, self.noise, self.support.heaps
        donors = self.matching.choose(rng, cells)
        means, fitted = line.means.take(cells), line.centre + line.scores.take(donors) * line.unit
        if self.support.is_scaled_from_heap and not line.is_log:
            return self.support.nearest(self._scaled_from(heaps[0], donors, means, fitted), rng)
        residuals = line.z.take(donors) - fitted
        if noise.spreads is not None:
            residuals *= noise.spreads[1].take(cells) / noise.spreads[0].take(donors)
        if noise.smoothing is not None:
            residuals += rng.normal(0.0, noise.smoothing.take(cells))
        drawn = means + residuals * noise.factor
        if line.is_log:
            drawn = np.exp(drawn)
        if heaps and not self.support.is_short_scale:
            given = self.values.take(donors)
            drawn = np.where((given == heaps[0]) | (given == heaps[-1]), given, drawn)
        return self.support.nearest(drawn, rng)

    def _scaled_from(
        self, heap: float, donors: np.ndarray, means: np.ndarray, fitted: np.ndarray
    ) -> np.ndarray:
        """y* - heap = (y - heap) (x'b* - heap) / (fitted - heap); a plain shift where the divisor is too small."""
        given, typical = self.values.take(donors) - heap, self.line.centre - heap
        room, wanted = (fitted - heap) / typical, (means - heap) / typical
        scaled = given * wanted.clip(min=0) / room.clip(min=0.25)
        return heap + np.where((room > 0.25) | (given == 0), scaled, given + means - fitted)
