"""One set's random numbers and parameters, and the outcomes that they give under any assumption and multipliers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from imputeflow.data.dataset import Dataset
from imputeflow.errors import AnalysisError, ImputationError
from imputeflow.events import Event
from imputeflow.imputation.coding import with_fills
from imputeflow.imputation.engine import Draw, Engine
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.values import as_array
from imputeflow.trial.follow_up.counts import poisson_quantile
from imputeflow.trial.follow_up.covariates import Covariates
from imputeflow.trial.follow_up.cox import Sample
from imputeflow.trial.follow_up.table import FollowUp, resample

REFERENCE_BASED = ("jump_to_reference", "copy_reference")
_MOST_TRIES = 30
# From the rows of one arm or of all, and which of them are dropouts, to a model with a `draw`.
Fitter = Callable[[Sample, np.ndarray], Any]


class Drawer:
    """With `by_arm` each arm has its own model, and otherwise the arms' indicators are among the covariates."""

    def __init__(
        self, table: FollowUp, fitter: Fitter, by_arm: bool, resamples: bool, subgroups: Sequence[str] = ()
    ) -> None:
        self.table, self.fitter, self.by_arm, self.resamples = table, fitter, by_arm, resamples
        plan, dataset = table.plan, table.dataset
        self._subgroups = [name for name in subgroups if name not in plan.columns]
        self.covariates = Covariates(
            dataset, (*plan.covariates, *plan.auxiliary, *self._subgroups), self._subgroups
        )
        self._values = {name: as_array(dataset.frame[name]) for name in self.covariates.columns}
        self._observed = self.covariates.matrix(self._values, len(table.time))
        self.inner = (
            _covariate_engine(table, self.covariates.columns) if np.isnan(self._observed).any() else None
        )
        self._is_dropout = np.isin(np.arange(len(table.time)), table.dropout)
        is_fixed = self.inner is None and not resamples
        self._fixed = self._fit(self._observed, np.arange(len(table.time))) if is_fixed else None

    def on(self, table: FollowUp) -> "Drawer":
        return Drawer(table, self.fitter, self.by_arm, self.resamples, self._subgroups)

    def sample(self, x: np.ndarray, rows: np.ndarray, arm: np.ndarray) -> Sample:
        """These rows, as if they were in these arms."""
        table, names = self.table, self.covariates.names
        arms = [] if self.by_arm else [f"the arm {number}" for number in range(2, len(table.arms) + 1)]
        indicators = arm[:, None] == np.arange(1, len(arms) + 1)
        design = np.column_stack([indicators, x[rows]])
        return Sample(table.time[rows], table.y[rows], table.stratum[rows], design, [*arms, *names])

    def _fit(self, x: np.ndarray, rows: np.ndarray) -> list[Any]:
        arm = self.table.arm
        blocks = [rows[arm[rows] == at] for at in range(len(self.table.arms))] if self.by_arm else [rows]
        return [self.fitter(self.sample(x, each, arm[each]), self._is_dropout[each]) for each in blocks]

    def filled(self, rng: np.random.Generator) -> tuple[np.ndarray, Draw]:
        """The covariates of one set."""
        if self.inner is None:
            return self._observed, Draw({})
        draw, dataset = self.inner.draw(rng), self.table.dataset
        values = self._values | {
            name: as_array(with_fills(dataset.frame[name], dataset.columns[name], rows, draw.fills[name]))
            for name, rows in self.inner.cells.items()
        }
        return self.covariates.matrix(values, len(self.table.time)), draw

    def whole_fit(self) -> list[Any]:
        """To all rows, with the covariates of a pilot set."""
        return self._fixed or self._fit(
            self.filled(np.random.default_rng(0))[0], np.arange(len(self.table.time))
        )

    def resampled_fit(self, x: np.ndarray, rng: np.random.Generator) -> tuple[list[Any], int]:
        """Within arm and stratum. It also gives how many resamples could not be fitted."""
        groups = self.table.stratum * len(self.table.arms) + self.table.arm
        for failures in range(_MOST_TRIES):
            try:
                return self._fit(x, resample(groups, rng)), failures
            except AnalysisError as error:
                cause = error
        raise ImputationError(f"No resample could be fitted. {cause}")

    def draw(self, rng: np.random.Generator) -> "Drawn":
        (x, covariates), failures = self.filled(rng), 0
        if self.resamples:
            models, failures = self.resampled_fit(x, rng)
        else:
            models = self._fixed or self._fit(x, np.arange(len(x)))
        redrawn = [
            Event("resample_redrawn", None, "A resample could not be fitted, and was drawn again.", failures)
        ]
        draw = Draw(covariates.fills, (*covariates.events, *redrawn * bool(failures)), covariates.traces)
        chances = rng.random((2, len(self.table.dropout)))
        if self.table.is_count:
            return DrawnCounts(
                self, x, [each.draw(None if self.resamples else rng) for each in models], chances, draw
            )
        return DrawnTimes(self, x, [each.draw(rng) for each in models], chances, draw)


def _covariate_engine(table: FollowUp, covariates: Sequence[str]) -> Engine:
    """Chained equations, with the event and its cumulative hazard as predictors, or the count and its log time."""
    plan, dataset = table.plan, table.dataset
    names = [plan.arm, *plan.strata, *covariates, *plan.outcome_columns]
    frame = dataset.frame[names].assign(**{plan.time: table.time, plan.outcome: table.y})
    if table.is_count:
        frame[plan.time] = np.log(np.maximum(table.time, table.time[table.time > 0].min()))
    columns = {name: dataset.columns[name] for name in names}
    for name in (plan.arm, *plan.strata):
        levels = tuple(sorted(frame[name].unique().tolist(), key=str))
        columns[name] = type(columns[name])(name, "binary" if len(levels) == 2 else "nominal", levels)
    keys = {} if table.is_count else {"survival": plan.outcome_columns}
    settings = ImputationPlan.model_validate({"seed": 0, **keys})
    return prepare(Dataset(frame, columns), settings).engine


@dataclass(eq=False)
class Drawn(ABC):
    """`chances` are two uniform numbers for each dropout. Every assumption and multiplier uses the same ones."""

    drawer: Drawer
    x: np.ndarray
    models: Sequence[Any]
    chances: np.ndarray
    covariates: Draw

    @abstractmethod
    def under(self, assumptions: np.ndarray) -> Callable[[np.ndarray | float], tuple[np.ndarray, np.ndarray]]:
        """A function from the dropouts' multipliers to their times and outcomes."""

    def _blocks(self, arm: np.ndarray) -> list[tuple[np.ndarray, Any, Sample]]:
        """The dropouts who take each model, if they are treated as in these arms."""
        block, rows = arm * self.drawer.by_arm, self.drawer.table.dropout
        members = [(np.flatnonzero(block == at), model) for at, model in enumerate(self.models)]
        return [
            (at, model, self.drawer.sample(self.x, rows[at], arm[at])) for at, model in members if len(at)
        ]


class DrawnTimes(Drawn):
    """T is the first t > c with k (H(t) - H(c)) >= E, for E ~ Exp(1). Past the planned end L it is censored there.

    A step function says nothing after its rows' last time, so a dropout is censored there at the latest.
    """

    def under(self, assumptions: np.ndarray) -> Callable[[np.ndarray | float], tuple[np.ndarray, np.ndarray]]:
        table = self.drawer.table
        arm, seen, end = table.arm[table.dropout], table.time[table.dropout], table.end[table.dropout]
        remaining = [
            (at, model.after(sample))
            for at, model, sample in self._blocks(np.where(np.isin(assumptions, REFERENCE_BASED), 0, arm))
        ]
        last = np.empty(len(arm))
        for at, each in remaining:
            last[at] = each.last
        censored = np.maximum(seen, np.minimum(end, last))
        assigned = table.gets_the_event(assumptions)
        fails, lasts = assigned == 1, assigned == 0
        budget = -np.log1p(-self.chances[0])

        def outcomes(multipliers: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
            drawn, is_free = np.empty(len(arm)), ~fails & (lasts | (multipliers == 0))
            rise = budget / np.where(is_free | np.isinf(multipliers), 1, np.maximum(multipliers, 1e-300))
            for at, each in remaining:
                drawn[at] = each.reached(rise[at])
            drawn = np.where(is_free, np.inf, np.where(fails | np.isinf(multipliers), seen, drawn))
            return np.where(drawn <= end, drawn, np.where(is_free, end, censored)), (drawn <= end).astype(
                float
            )

        return outcomes


class DrawnCounts(Drawn):
    """The further count is Poisson with the mean k u v_after (L - c), for a frailty u that v_before decides."""

    def under(self, assumptions: np.ndarray) -> Callable[[np.ndarray | float], tuple[np.ndarray, np.ndarray]]:
        table, rows = self.drawer.table, self.drawer.table.dropout
        mean = (table.end - table.time)[rows] * (assumptions != "event_free")
        for at, model, sample in self._blocks(np.where(assumptions == "copy_reference", 0, table.arm[rows])):
            mean[at] *= model.frailty(sample, self.chances[0, at])
        for at, model, sample in self._blocks(
            np.where(np.isin(assumptions, REFERENCE_BASED), 0, table.arm[rows])
        ):
            mean[at] *= model.of(sample)
        return lambda multipliers: (
            table.end[rows],
            table.y[rows] + poisson_quantile(self.chances[1], multipliers * mean),
        )
