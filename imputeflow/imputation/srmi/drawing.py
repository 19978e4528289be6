"""From a model's distribution to a column's fills: scale, MNAR adjustment, bounds, rounding and rules."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from imputeflow.errors import name_rows
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.predictive import (
    Categories,
    Predictive,
    choose_columns,
    first_accepted,
)
from imputeflow.imputation.conditional.regression import FitFailure
from imputeflow.imputation.srmi.resampling import choose_by_weight
from imputeflow.imputation.srmi.steps import Case, Step
from imputeflow.imputation.srmi.variables import Values, View

# The log likelihood of a view's proposed values.
LogWeight = Callable[[View], np.ndarray]
_RESAMPLED_PROPOSALS = 200
_MOST_OBSERVED_CANDIDATES = 500


class CellDrawer:
    """Draws the missing values in `rows`, whose positions are the predictive's cells."""

    def __init__(
        self,
        step: Step,
        case: Case,
        rows: np.ndarray,
        values: Values,
        log: ColumnLog,
        rng: np.random.Generator,
    ) -> None:
        self.step, self.case, self.rows, self.values, self.log, self.rng = step, case, rows, values, log, rng
        view = values.at(rows)
        self._is_adjusting = False
        self.low, self.high = view.bounds(step.variable)
        if step.variable.whole_numbers:
            least, most = step.variable.integer_range or (-np.inf, np.inf)
            least = max(least, 0) if step.variable.column.type == "count" else least
            self.low, self.high = np.ceil(self.low).clip(min=least), np.floor(self.high).clip(max=most)
        self.clipped = np.zeros(len(rows), dtype=bool)
        self._adjustment_clipped = self.clipped.copy()
        self._was_rounded = False

    def draw(
        self,
        predictive: Predictive,
        weights: Sequence[LogWeight],
        tries: np.ndarray,
        adapts: bool,
        is_last: bool,
    ) -> np.ndarray:
        """Draw each cell. `tries` has its number of proposals, which may rise while the chain `adapts`."""
        self._predictive, self._weights = predictive, weights
        if not self.step.rules and not weights:
            fills, unmet = self._propose(np.arange(len(self.rows))), np.empty(0, dtype=np.intp)
        elif isinstance(predictive, Categories):
            fills, unmet = self._enumerate(predictive)
        elif weights:
            fills, unmet = self._choose_by_weight(tries, adapts)
        else:
            fills, unmet = self._reject(np.arange(len(self.rows)))
        return self._checked(fills, unmet, is_last)

    def adjust(self, predictive: Predictive, weights: Sequence[LogWeight]) -> np.ndarray:
        """Apply the column's `mnar`. A number keeps its draw and is moved, unless that breaks a rule."""
        view, every = self.values.at(self.rows), np.arange(len(self.rows))
        self._predictive, self._weights, self._is_adjusting = predictive, weights, True
        self.factor, self.shift = np.ones(len(every)), np.zeros(len(every))
        for adjustment, condition in self.step.adjustments:
            applies = slice(None) if condition is None else view.number(condition) == 1
            self.factor[applies] *= adjustment.scale
            self.shift[applies] = self.shift[applies] * adjustment.scale + adjustment.shift
        if isinstance(predictive, Categories) and not self.step.is_number:
            return self._checked(*self._enumerate(predictive.shifted(self.shift)), True)
        self._weights = ()
        fills = self._adjusted(view.coded(self.step.variable.name), every)
        broken = np.flatnonzero(np.isneginf(self._log_weights(every, fills)))
        message = (
            "Adjusted draws broke a rule and were drawn again, which can weaken or reverse the adjustment."
        )
        self.log.note("adjustment_redrawn", message, len(broken))
        fills[broken], unmet = self._reject(broken)
        return self._checked(fills, unmet, True)

    def _checked(self, fills: np.ndarray, unmet: np.ndarray, is_last_sweep: bool) -> np.ndarray:
        unmet = np.union1d(unmet, np.flatnonzero(self.low > self.high))
        if len(unmet) and is_last_sweep:
            view = self.values.at(self.rows[unmet], {self.step.variable.name: fills[unmet]})
            broken = [rule.description for rule in self.step.rules if rule.is_broken(view).any()]
            raise FitFailure(
                f"no value in {name_rows(self.rows[unmet])} meets {' and '.join(broken) or 'its bounds'}"
            )
        at_a_bound = self.clipped & ((fills == self.low) | (fills == self.high))
        self.log.note(
            "clipped_draw", "No draw fell within the bounds, so the nearer bound was used.", at_a_bound.sum()
        )
        message = "The mnar adjustment took draws past a bound, and they were left on it."
        self.log.note("adjustment_clipped", message, self._adjustment_clipped.sum())
        if self._was_rounded and is_last_sweep:
            self.log.note(
                "rounded_draw", "Draws were rounded, since the column holds whole numbers.", len(fills)
            )
        return fills

    def _propose(self, at: np.ndarray) -> np.ndarray:
        step = self.step
        if not step.is_number:
            return self._predictive.sample(self.rng, at)
        low, high = self.low[at], self.high[at]
        if step.is_bounded:
            # Whatever rounds to a bound is within it.
            margin = 0.499999 if step.variable.whole_numbers else 0.0
            limits = step.scale.forward_bounds(low - margin, high + margin)
            drawn = self._predictive.sample_within(self.rng, at, *limits)
            self.clipped[at[(drawn < limits[0]) | (drawn > limits[1])]] = True
            drawn = drawn.clip(*limits)
        else:
            drawn = self._predictive.sample(self.rng, at)
        fills = step.scale.back(drawn)
        method = self.case.method
        if method.model_class.copies_donors and step.scale.power is not None:
            fills = self._nearest_observed(fills)
        if self._is_adjusting:
            fills = self._adjusted(fills, at)
        if method.plan.round_to_observed:
            nearest = self._nearest_observed(fills)
            fills = np.where((nearest >= low) & (nearest <= high), nearest, fills)
        if step.variable.whole_numbers:
            self._was_rounded |= bool((fills % 1).any())
            fills = np.rint(fills)
        return fills.clip(low, high)

    def _adjusted(self, fills: np.ndarray, at: np.ndarray) -> np.ndarray:
        """A draw is adjusted after it has met its bounds. Drawing so that the adjusted value met them would
        pick the larger draws for a downward shift, and could raise the fills."""
        variable, low = self.step.variable, self.low[at]
        if variable.whole_numbers:
            self._was_rounded |= bool((fills % 1).any())
            fills = np.rint(fills)
        adjusted = fills * self.factor[at] + self.shift[at]
        if variable.column.type == "semicontinuous":
            adjusted, low = np.where(fills == 0, 0.0, adjusted), np.where(fills >= 0, low.clip(min=0), low)
        if variable.whole_numbers and (adjusted % 1).any():
            # Rounding to the nearest would lose a shift under a half.
            self._was_rounded, adjusted = True, np.floor(adjusted + self.rng.random(len(at)))
        within = adjusted.clip(low, self.high[at])
        self._adjustment_clipped[at] = within != adjusted
        return within

    def _nearest_observed(self, fills: np.ndarray) -> np.ndarray:
        seen = self.step.distinct_values
        return seen[((seen[1:] + seen[:-1]) / 2).searchsorted(fills)]

    def _log_weights(self, at: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        view = self.values.at(self.rows[at], {self.step.variable.name: proposed})
        weights = sum((weight(view) for weight in self._weights), np.zeros(len(at)))
        for rule in self.step.rules:
            weights[rule.is_broken(view)] = -np.inf
        return weights

    def _grid_log_weights(self, at: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        return self._log_weights(at.repeat(candidates.shape[1]), candidates.ravel()).reshape(candidates.shape)

    def _enumerate(self, predictive: Categories) -> tuple[np.ndarray, np.ndarray]:
        at = np.arange(len(self.rows))
        weights = self._grid_log_weights(at, np.tile(predictive.values, (len(at), 1)))
        unmet = np.flatnonzero(np.isneginf(weights).all(axis=1))
        weights[unmet] = 0.0
        chances = special.softmax(weights + np.log(predictive.probabilities + 1e-300), axis=1)
        return predictive.values[choose_columns(self.rng, chances)], unmet

    def _reject(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first proposal that breaks no rule, for each of these cells; and the cells that found none."""
        fills = np.empty(len(self.rows))
        fills[cells], pending = first_accepted(
            lambda at: self._propose(cells[at]),
            lambda at, proposed: self._log_weights(cells[at], proposed) == 0,
            len(cells),
        )
        unmet = self._take_nearest_allowed(fills, cells[pending]) if len(pending) else pending
        return fills[cells], unmet

    def _choose_by_weight(self, tries: np.ndarray, adapts: bool) -> tuple[np.ndarray, np.ndarray]:
        fills = self.values.completed(self.step.variable.name)[self.rows]
        pending = self._resample(fills, np.arange(len(fills)), tries, adapts)
        if len(pending):
            pending = self._resample(fills, pending, np.full(len(pending), _RESAMPLED_PROPOSALS), False)
        if not len(pending):
            return fills, pending
        fills[pending] = self._propose(pending)
        return fills, self._take_nearest_allowed(fills, pending)

    def _resample(self, fills: np.ndarray, cells: np.ndarray, tries: np.ndarray, adapts: bool) -> np.ndarray:
        """Choose by weight among new proposals and the current value. Returns the cells where none is possible."""
        counts, current = tries + 1, fills[cells]
        at, firsts = cells.repeat(counts), counts.cumsum() - counts
        candidates = self._propose(at)
        candidates[firsts] = current
        weights = self._log_weights(at, candidates)
        is_possible = (current >= self.low[cells]) & (current <= self.high[cells])
        weights[firsts[~is_possible | (current == self.step.variable.otherwise)]] = -np.inf
        chosen = choose_by_weight(weights, counts, self.rng.random(len(cells)), tries, adapts)
        fills[cells[chosen >= 0]] = candidates[chosen[chosen >= 0]]
        return cells[chosen < 0]

    def _take_nearest_allowed(self, fills: np.ndarray, pending: np.ndarray) -> np.ndarray:
        seen = self.step.distinct_values
        seen = seen[np.linspace(0, len(seen) - 1, min(len(seen), _MOST_OBSERVED_CANDIDATES)).astype(np.intp)]
        allowed = np.isfinite(self._grid_log_weights(pending, np.tile(seen, (len(pending), 1))))
        allowed &= (seen >= self.low[pending, None]) & (seen <= self.high[pending, None])
        possible = allowed.any(axis=1)
        nearest = np.where(allowed, np.abs(seen - fills[pending, None]), np.inf).argmin(axis=1)
        fills[pending[possible]] = seen[nearest[possible]]
        message = "No draw met the other columns' rules, so the nearest observed value that does was used."
        self.log.note("constrained_draw", message, possible.sum())
        return pending[~possible]
