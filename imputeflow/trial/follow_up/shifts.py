"""How a time to an event, or a count, is varied. Its shifts are the logarithms of multipliers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.pool import pool
from imputeflow.errors import PlanError
from imputeflow.events import Event
from imputeflow.imputation.sets import ImputedSets
from imputeflow.pooling.fit import Term
from imputeflow.pooling.inference import Columns
from imputeflow.trial.follow_up.multiplied import DrawnAgain
from imputeflow.trial.follow_up.table import FollowUp
from imputeflow.trial.layout import find_label
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.result import GridPoint, Sensitivity, TippingPoint
from imputeflow.trial.sensitivity.variation import Surface, Variation, over_the_grid

_KEY = ("sensitivity",)


class Multipliers(Variation):
    def __init__(self, table: FollowUp) -> None:
        self.table = table
        self.arms = table.arms
        self._compared_arms: dict[str, str | None] = {}
        # The effect that is tested against.
        self._null = 0.0
        self._is_under_null = False
        self._drawn: DrawnAgain | None = None
        self._pooled: Callable[[tuple[float, ...]], dict[str, dict[str, float]]] | None = None

    def check_sensitivity(self, settings: SensitivityPlan) -> None:
        for arm, powers in zip(settings.multipliers or (), self._powers(settings), strict=True):
            if not powers.any():
                raise PlanError(
                    f"'{arm}' has no dropout that a multiplier applies to. Remove it.", (*_KEY, "multipliers")
                )

    def _powers(self, settings: SensitivityPlan) -> np.ndarray:
        """By listed arm and dropout, the power of that arm's multiplier."""
        table = self.table
        weights = np.full(len(table.time), float(settings.reasons is None))
        for reason, weight in (settings.reasons or {}).items():
            weights[table.having(reason, (*_KEY, "reasons"))] = weight
        arms = [
            find_label(arm, self.arms, "arms", (*_KEY, "multipliers", arm))
            for arm in settings.multipliers or ()
        ]
        return np.asarray((weights * (table.arm == np.array(arms, dtype=int)[:, None]))[:, table.dropout])

    def shifts(self, settings: SensitivityPlan) -> dict[str, tuple[float, ...]]:
        return {arm: tuple(map(math.log, values)) for arm, values in (settings.multipliers or {}).items()}

    def tolerance(self, width: float) -> float:
        return 1e-3

    def _again(self, sets: ImputedSets) -> DrawnAgain:
        self._drawn = self._drawn or DrawnAgain(sets)
        return self._drawn

    def _multipliers(self, settings: SensitivityPlan, shifts: Sequence[float]) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(np.prod(np.exp(np.array(shifts))[:, None] ** self._powers(settings), axis=0))

    def shifted(
        self, sets: ImputedSets, analysis: Analysis, settings: SensitivityPlan, terms: Sequence[Term]
    ) -> Surface:
        again = self._again(sets)
        engine, drawn, outcomes = again.engine, again.drawn, again.outcomes
        under_null = engine.multipliers(getattr(analysis.model, "treated_multiplier", 1.0))
        self._is_under_null = bool((under_null != 1).any())
        self._null = margin.value if (margin := getattr(analysis.model, "margin", None)) else 0.0
        self._compared_arms |= {term.label: term.arm for term in terms if term.reference and not term.visit}

        @cache
        def pooled(shifts: tuple[float, ...]) -> dict[str, dict[str, float]]:
            multipliers = under_null * self._multipliers(settings, shifts)
            completed = [each(multipliers) for each in outcomes]
            draws = [engine.as_draw(one, *own) for one, own in zip(drawn, completed, strict=True)]
            gained = np.mean([y for _, y in completed], axis=0) - self.table.y[self.table.dropout]
            events = np.bincount(self.table.arm[self.table.dropout], gained, len(self.arms)).tolist()
            rows: dict[str, dict[str, float]] = pool(
                analysis.fit_each(replace(sets, draws=draws))
            ).table.to_dict("index")
            return rows | {"": dict(zip(self.arms, events, strict=True))}

        at = self._pooled = self._pooled or pooled

        def surface(points: np.ndarray) -> Columns:
            each = over_the_grid(points.tolist(), len(points), points)
            rows = [at(tuple(point))[term.label] for point in each for term in terms]
            return {name: np.array([row[name] for row in rows]) for name in rows[0]}

        return surface

    def explained(self, found: Sensitivity, sets: ImputedSets, settings: SensitivityPlan) -> Sensitivity:
        """In multipliers, with what helps to judge them."""
        found, at = found.model_copy(update={"of_event_times": not self.table.is_count}), self._pooled
        if at is None:
            return found
        listed = {math.log(k): k for values in (settings.multipliers or {}).values() for k in values}
        is_own_hazard = (
            self.assumption(sets) == "mar" and settings.reasons is None and not self._is_under_null
        )

        def multipliers(shifts: dict[str, float]) -> dict[str, float]:
            return {arm: listed.get(shift, math.exp(shift)) for arm, shift in shifts.items()}

        def beside(term: str, shifts: dict[str, float]) -> dict[str, object]:
            """k x HR is the treated dropouts' hazard against the reference arm's: at 1, it is about the jump."""
            ratio = at((0.0,) * len(shifts))[term].get("ratio", math.nan)
            own = [
                k
                for arm, k in multipliers(shifts).items()
                if self.arms[find_label(arm, self.arms, "arms", _KEY)] == self._compared_arms.get(term)
            ]
            against = (
                {"dropouts_against_reference": own[0] * ratio} if own and is_own_hazard and ratio > 0 else {}
            )
            return {
                "multipliers": multipliers(shifts),
                "imputed_events": at(tuple(shifts.values()))[""],
                **against,
            }

        grid = [
            GridPoint.model_validate(
                row.model_dump(exclude_unset=True, exclude={"deltas"})
                | beside(row.term, row.deltas)
                | {"mc_error": at(tuple(row.deltas.values()))[row.term]["mc_error"]}
            )
            for row in found.grid
        ]
        tips = [
            TippingPoint.model_validate(
                {"term": tip.term, "arm": tip.arm, "multiplier": math.exp(tip.shift)}
                | {
                    "grid_multiplier": listed[float(tip.grid_delta or 0)],
                    "mc_error": self._mc_error(tip, found),
                }
                | beside(tip.term, tip.deltas)
            )
            for tip in found.tipping_points
        ]
        events = [each for each in found.events if each.code != "no_tipping_point"]
        untipped = (term for term in found.terms if all(tip.term != term for tip in tips))
        events += [
            self._untipped(term, found) for term in untipped if sum(row.term == term for row in grid) > 1
        ]
        return found.model_copy(update={"grid": grid, "tipping_points": tips, "events": events})

    def _mc_error(self, tip: TippingPoint, found: Sensitivity) -> float | None:
        """k times the estimate's Monte Carlo error, over the slope in log k of the limit that crosses."""
        assert self._pooled is not None
        others = {arm: shift for arm, shift in tip.deltas.items() if arm != tip.arm}
        line = [row for row in found.grid if row.term == tip.term and others.items() <= row.deltas.items()]
        after = next((at for at, row in enumerate(line) if row.deltas[tip.arm] > tip.shift), len(line) - 1)
        low, high, here = line[after - 1], line[after], self._pooled(tuple(tip.deltas.values()))[tip.term]
        limit = "ci_high" if here["estimate"] < self._null else "ci_low"
        slope = (getattr(high, limit) - getattr(low, limit)) / (high.deltas[tip.arm] - low.deltas[tip.arm])
        return abs(math.exp(tip.shift) * here["mc_error"] / slope) if slope else None

    def _untipped(self, term: str, found: Sensitivity) -> Event:
        """An event time cannot move beyond an event at dropout, or none by the planned end."""
        assert self._pooled is not None
        at, grid = self._pooled, [row for row in found.grid if row.term == term]
        message = f"The conclusion on '{term}' is the same at every multiplier. Widen the grid to tip it."
        if not self.table.is_count:
            axes = [sorted({row.deltas[arm] for row in grid}) for arm in grid[0].deltas]
            corners = product(*((-math.inf, math.inf) if len(axis) > 1 else axis for axis in axes))
            rows = [at(point)[term] for point in (tuple(grid[0].deltas.values()), *corners)]
            if len({_conclusion(row, found.alpha) for row in rows}) == 1:
                message = f"No multiplier tips the conclusion on '{term}': it holds even at the extremes."
        return Event("no_tipping_point", None, message)

    def assumption(self, sets: ImputedSets) -> str | None:
        default = str(sets.model["options"]["after_dropout"])
        assumed = set(self.table.assumptions(default).tolist()) or {default}
        return assumed.pop() if len(assumed) == 1 else None

    def redraw(self, sets: ImputedSets, assumption: str) -> ImputedSets:
        return self._again(sets).assuming(assumption)


def _conclusion(row: Mapping[str, float], alpha: float) -> float:
    """Whether the margin is excluded; or else the effect's sign, and 0 where it is not significant."""
    if not math.isnan(row.get("p_margin", math.nan)):
        return row["p_margin"] < alpha / 2
    return float(np.sign(row["estimate"])) if row["p_value"] < alpha else 0.0
