"""The pooled result when a delta is added to each arm's imputed outcomes after dropout."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from imputeflow.analysis.fits import Analysis
from imputeflow.analysis.tables import tables_of
from imputeflow.imputation.sets import ImputedSets
from imputeflow.pooling import rules
from imputeflow.pooling.fit import Term
from imputeflow.pooling.inference import Columns, wald_columns
from imputeflow.trial.layout import find_label
from imputeflow.trial.sensitivity.keys import SensitivityPlan
from imputeflow.trial.sensitivity.variation import over_the_grid
from imputeflow.trial.visits.models.ancova import Ancova
from imputeflow.trial.visits.models.mmrm import Mmrm
from imputeflow.trial.visits.models.response import ResponseModel
from imputeflow.trial.visits.table.account import Account
from imputeflow.trial.visits.table.scale import step_of


def unit_shifts(table: Account, plan: SensitivityPlan) -> np.ndarray:
    """For each arm in `plan.deltas`, what a delta of 1 adds at each subject and visit."""
    layout = table.layout
    weights = np.zeros(len(layout.visits)) if plan.visits else np.ones(len(layout.visits))
    for visit, weight in plan.visits.items():
        weights[find_label(visit, layout.visits, "visits", ("sensitivity", "visits", visit))] = weight
    arms = [find_label(arm, layout.arms, "arms", ("sensitivity", "deltas", arm)) for arm in plan.deltas]
    return np.array([table.filled_after_dropout() * weights * (layout.arm == arm)[:, None] for arm in arms])


class DeltaSurface:
    """An ANCOVA's estimate is linear in the deltas and its variance quadratic, so one pass over the sets
    serves every delta exactly. Any other analysis is refitted at each.
    """

    def __init__(
        self,
        sets: ImputedSets,
        analysis: Analysis,
        table: Account,
        plan: SensitivityPlan,
        terms: Sequence[Term],
    ) -> None:
        self._sets, self._analysis, self._layout = sets, analysis, table.layout
        self._described, self._terms = list(terms), [term.label for term in terms]
        self._shifts = unit_shifts(table, plan)
        self._step = _step_of_sets(sets, table) if isinstance(analysis.model, ResponseModel) else None
        self._polynomials = self._expand()

    def _expand(self) -> list[np.ndarray] | None:
        model, where = self._analysis.model, self._analysis.where
        if isinstance(model, Mmrm):
            model = model.as_ancova() or model
        if not isinstance(model, Ancova) or (where and set(where.columns) & set(self._layout.columns)):
            return None
        named = [self._analysis.plan.contrasts.get(term, {term: 1.0}) for term in self._terms]
        weights = np.array([[each.get(term.label, 0) for term in model.terms] for each in named], dtype=float)
        parts = [model.shifted(table, self._shifts, weights) for table in self._analysis.tables(self._sets)]
        if any(part is None for part in parts):
            return None
        return [np.array(each) for each in zip(*parts, strict=True)]

    def pooled(self, deltas: np.ndarray) -> Columns:
        """For each row of `deltas`, and within it for each term."""
        analysis, evidence = (
            self._analysis,
            [list[np.ndarray]() for _ in range(len(deltas) * len(self._terms))],
        )
        if self._polynomials is None:
            estimates, variances, df = self._refit(deltas, evidence)
        else:
            linear, quadratic, each_df = self._polynomials
            ways = np.column_stack([np.ones(len(deltas)), deltas])
            squares = (ways[:, :, None] * ways[:, None, :]).reshape(len(ways), -1)
            estimates, df = ways @ linear, each_df.min()
            variances = squares @ quadratic.reshape(len(linear), squares.shape[1], -1)
        m = len(estimates)
        combined = rules.rubin(estimates.reshape(m, -1), variances.reshape(m, -1), analysis.complete_df(df))
        columns = wald_columns(combined.estimate, combined.variance, combined.df, analysis.plan.confidence)
        return analysis.revised(columns, self._described * len(deltas), evidence)

    def _chances(self, number: int) -> np.ndarray:
        """Half a step moves half of the outcomes by a whole one, so that a threshold still falls between two scores."""
        rng = np.random.default_rng(np.random.SeedSequence(self._sets.seed, spawn_key=(number, 2)))
        return rng.random(self._shifts.shape[1:])

    def _refit(
        self, deltas: np.ndarray, evidence: list[list[np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        analysis, trial = self._analysis, self._layout.plan
        outcomes, found = trial.outcome_columns, np.empty((3, len(self._sets), len(deltas), len(self._terms)))
        tables = tables_of(self._sets, [*analysis.columns, *outcomes])
        for number, table in enumerate(over_the_grid(tables, len(self._sets), deltas)):
            original = {name: table.values[name].copy() for name in outcomes}
            table.frame = partial(_with_values, table.frame, {name: table.values[name] for name in outcomes})
            chances = self._chances(number)
            for point, each in enumerate(deltas):
                shift = np.tensordot(each, self._shifts, 1)
                if self._step:
                    shift = self._step * np.floor(shift / self._step + chances)
                for visit, name in enumerate(self._layout.columns):
                    rows, by = self._layout.rows[:, visit], shift[:, visit]
                    before = original[name][rows]
                    table.values[name][rows] = before * np.exp(by) if trial.scale == "log" else before + by
                    if self._step:
                        table.values[name][rows] = np.where(by == 0, before, (before + by).round(10))
                fit = analysis.fit(table.select(analysis.where), number + 1)
                at = fit.positions(self._terms)
                found[:, number, point] = fit.estimates[at], fit.variances[at], fit.df[at]
                for place, term in enumerate(self._terms, point * len(self._terms)):
                    evidence[place] += [fit.evidence[term]] if term in fit.evidence else []
        return found[0], found[1], found[2].min(axis=0).ravel()


def _step_of_sets(sets: ImputedSets, table: Account) -> float | None:
    """That of the scale, where the outcome was recorded and imputed in such steps."""
    step = step_of(table.outcomes) if table.plan.scale != "log" else None
    fills = [sets.draws[0].fills[name] for name in table.plan.outcome_columns if name in sets.cells]
    return step if step and all(np.allclose(each / step, np.rint(each / step)) for each in fills) else None


def _with_values(build: Callable[[], pd.DataFrame], values: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A user's function reads the set as a frame, which must carry the shifts too."""
    return build().assign(**{name: column.copy() for name, column in values.items()})
