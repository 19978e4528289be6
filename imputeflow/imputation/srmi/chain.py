"""One chain: the sweeps that end in one imputed set."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from imputeflow.errors import ImputationError
from imputeflow.events import merge_events
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.predictive import Categories, Predictive
from imputeflow.imputation.conditional.regression import Clusters, FitFailure, Regression
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.srmi.compatible import OutcomeFit, OutcomeModel
from imputeflow.imputation.srmi.compiled.program import model_of
from imputeflow.imputation.srmi.compiled.runner import CompiledSteps, CompiledVisits, NeedsCare
from imputeflow.imputation.srmi.design import PredictorMatrix
from imputeflow.imputation.srmi.drawing import CellDrawer
from imputeflow.imputation.srmi.matrix import REBUILD_EVERY, SharedRegression, WorkingMatrix
from imputeflow.imputation.srmi.steps import EXTREME, Case, Step
from imputeflow.imputation.srmi.variables import EVERY_ROW, Values
from imputeflow.numerics.arithmetic import IN_NUMPY, LARGE_CHAIN, compiled_arithmetic, has_compiler

_SWEEPS_RUNNING = 3
# A visit to a matrix of this many cells holds the lock for about a tenth of its time.
_CELLS_PER_THREAD = 500_000


@dataclass(frozen=True, eq=False)
class Schedule:
    """All that the chains of one engine share."""

    design: PredictorMatrix
    steps: Sequence[Step]
    sweeps: int
    keeps_products: bool
    outcomes: Sequence[OutcomeModel] = ()
    cluster_column: str | None = None
    cluster: np.ndarray | None = None
    # For each step, which of its rows are settled once it is done; empty if that is always all of them.
    settled: Mapping[Step, np.ndarray] = field(default_factory=dict)
    may_compile: bool = False

    @cached_property
    def compiled(self) -> CompiledSteps | None:
        """The two ways round differently, so this depends on the table and the plan alone, never on m.

        One column of a small table would never repay their loading. And they keep the matrix by columns,
        which slows the other visits of a large one.
        """
        if not self.may_compile or self.settled or (len(self.steps) < 2 and not self.is_large):
            return None
        models = [model_of(step, self.design) for step in self.steps]
        if not any(models) or (self.is_large and not all(models)) or not has_compiler():
            return None
        return CompiledSteps(self.design, self.steps, models, self.sweeps, self.keeps_products)

    @property
    def is_large(self) -> bool:
        return self.design.matrix.size * len(self.steps) * self.sweeps >= LARGE_CHAIN

    @property
    def most_threads(self) -> int:
        """Kernels release Python's lock. So do array operations, in which these methods spend their time."""
        names = {case.method.plan.name for step in self.steps for case in step.cases}
        if (self.compiled and self.compiled.is_whole) or (
            self.may_compile and names <= {"skew_t", "student_t"}
        ):
            return sys.maxsize
        is_vectorised = names <= {"matched_residual", "pmm", "normal", "logistic", "multinomial", "ordinal"}
        has_few_cases = all(len(step.cases) == 1 for step in self.steps)
        return max(self.design.matrix.size // _CELLS_PER_THREAD, 1) if is_vectorised and has_few_cases else 1


class Chain:
    """Raghunathan et al. (2001). The first sweep regresses each column on the complete and the already
    filled ones; later sweeps on all the others. Each visit draws parameters, then cells."""

    def __init__(self, schedule: Schedule, rng: np.random.Generator) -> None:
        self.schedule, self.rng = schedule, rng
        self._start(schedule.compiled)

    def _start(self, compiled: CompiledSteps | None) -> None:
        schedule = self.schedule
        self.values = Values(schedule.design.table)
        arithmetic = compiled_arithmetic() if schedule.is_large and not compiled else IN_NUMPY
        self.matrix = WorkingMatrix(
            schedule.design.matrix,
            schedule.keeps_products,
            bool(schedule.settled),
            arithmetic,
            bool(compiled),
        )
        self._compiled = compiled and CompiledVisits(
            compiled, self.matrix.z.T, self.matrix.products, self.rng
        )
        self.logs = {step: ColumnLog(step.variable.name, schedule.sweeps) for step in schedule.steps}
        self._models: dict[object, ConditionalModel] = {}
        self._outcomes = [OutcomeFit(model) for model in schedule.outcomes]
        self._extreme_sweeps: dict[Step, int] = {}
        self._asked: dict[Step, np.ndarray] = {}

    def run(self) -> Draw:
        schedule, seeded = self.schedule, self.rng.bit_generator.state
        # Overflow in a runaway chain is caught by the divergence guard, which can name the column.
        with np.errstate(all="ignore"):
            try:
                self._sweep()
            except NeedsCare:
                self.rng.bit_generator.state = seeded
                self._start(None)
                self._sweep()
            fills = dict(self.values.fills)
            for name, variable in schedule.design.table.variables.items():
                if variable.derived and len(variable.missing):
                    fills[name] = self.values.at(variable.missing).coded(name)
        events = merge_events(event for log in self.logs.values() for event in log.events)
        return Draw(
            fills, tuple(events), {log.column: log.traces for log in self.logs.values() if log.traces}
        )

    def _sweep(self) -> None:
        steps, compiled, position = self.schedule.steps, self._compiled, 0
        while position < self.schedule.sweeps * len(steps):
            if compiled and (end := compiled.shared.ends[position]) > position:
                compiled.make(position, end)
                for visit in range(position, min(end, position + len(steps))):
                    self.values.set(
                        steps[visit % len(steps)].variable.name, compiled.fills(visit % len(steps))
                    )
                position = end
                continue
            sweep, number = divmod(position, len(steps))
            if number == 0 and sweep % REBUILD_EVERY == 0:
                self.matrix.rebuild()
            try:
                self._visit(steps[number], sweep)
            except (FitFailure, np.linalg.LinAlgError) as failure:
                reason = failure if isinstance(failure, FitFailure) else "its fit met a singular matrix"
                raise ImputationError(
                    f"Column '{steps[number].variable.name}' failed in iteration {sweep + 1}: {reason}. Check its data "
                    "and rules, or give it another method, a bound, or fewer predictors."
                ) from None
            position += 1
        if compiled:
            compiled.report(steps, list(self.logs.values()))

    def _visit(self, step: Step, sweep: int) -> None:
        matrix, variable, log = self.matrix, step.variable, self.logs[step]
        log.sweep, log.is_start = sweep, sweep == 0 and self.schedule.sweeps > 1
        matrix.open(step)
        cases = step.cases if sweep else (step.first,)
        if variable.condition is None and cases[0].cells is None:
            fills = drawn = self._draw(step, cases[0], step.every_cell, None)
        else:
            fills, drawn = self._draw_in_parts(step, cases)
        self.values.set(variable.name, fills)
        if len(drawn):
            self._trace(step, drawn)
        if step.is_number and step.shares_products and step.scale.power is None:
            matrix.write(step.own.place.start, (fills - step.centre) / step.spread)
        else:
            matrix.write(step.own.place, step.own.features(self.values.at(variable.missing)))
        if step.dependents:
            view = self.values.at(variable.missing)
            for term in step.dependents:
                matrix.write(term.place, term.features(view))
        matrix.close(self.schedule.settled.get(step, EVERY_ROW) if sweep else EVERY_ROW)

    def _draw_in_parts(self, step: Step, cases: Sequence[Case]) -> tuple[np.ndarray, np.ndarray]:
        """Block by block, and only where the skip pattern asks. Returns all fills, and the drawn ones."""
        variable = step.variable
        fills = np.full(len(variable.missing), variable.otherwise)
        asked = None if variable.condition is None else self.values.at().number(variable.condition) == 1
        is_drawn = np.ones(len(fills), dtype=bool) if asked is None else asked[variable.missing]
        for case in cases:
            cells = step.every_cell if case.cells is None else case.cells
            cells = cells[is_drawn[cells]]
            if len(cells):
                fills[cells] = self._draw(step, case, cells, asked)
        if asked is not None:
            self._asked[step] = asked
        return fills, fills[is_drawn]

    def _draw(self, step: Step, case: Case, cells: np.ndarray, asked: np.ndarray | None) -> np.ndarray:
        log = self.logs[step]
        predictive = self._fit(step, case, cells, asked)
        if step.is_plain:
            return predictive.sample(self.rng, step.every_cell[: len(cells)])
        weights = [
            self._outcomes[at].log_weight(step.variable.name, self.matrix.z, self.values, log, self.rng)
            for at in (step.outcomes if log.sweep else ())
        ]
        drawer = CellDrawer(step, case, step.variable.missing[cells], self.values, log, self.rng)
        by_rejection = not weights or self.schedule.outcomes[0].by_rejection
        return drawer.draw(predictive, weights, by_rejection, log.sweep == self.schedule.sweeps - 1)

    def _fit(self, step: Step, case: Case, cells: np.ndarray, asked: np.ndarray | None) -> Predictive:
        log, variable = self.logs[step], step.variable
        # The first sweep's model hands its state on to the one that fits the same rows.
        identity = case if case.without or case.method is not step.method else step
        if identity not in self._models:
            self._models[identity] = case.method.new()
        y = step.scale.forward(self.values.completed(variable.name)) if case.fits_all_rows else step.y
        starts_twins = log.sweep == 1 and step.with_twins is not None and not case.fits_all_rows
        if step.shares_products and self.matrix.keeps_products and not starts_twins:
            shared = SharedRegression(self.matrix, step, case, y, log)
            if step.is_number and not case.without:
                # Means and SDs settle at once where it is the relation between columns that mixes slowly.
                log.trace("unexplained_share", round(float(shared.residual_squares) / len(y), 4))
            return self._fitted(identity, shared, step)
        rows = np.arange(len(y)) if case.fits_all_rows else variable.observed
        if starts_twins:
            rows, y = rows[step.with_twins], y[step.with_twins]
        if asked is not None:
            usable = asked[rows]
            if case.fits_all_rows:
                usable &= self._asked[step] | ~np.isnan(variable.values)
            rows, y = rows[usable], y[usable]
        if not len(y):
            raise FitFailure("no observed row meets its only_if")
        if y.min() == y.max():
            log.note(
                "constant_column", "All its observed values are equal, so every imputed value is that value."
            )
            return Categories(y[:1], np.ones((len(cells), 1)))
        cluster, arithmetic = self.schedule.cluster, self.matrix.arithmetic
        regression = Regression(
            arithmetic.part(self.matrix.z, rows, case.columns),
            y,
            self.matrix.opened[np.ix_(cells, case.columns)],
            case.predictors,
            log,
            None
            if cluster is None
            else Clusters(cluster[rows], cluster[variable.missing[cells]], cluster.max() + 1),
            step.whole_numbers,
            not step.is_number,
            arithmetic,
        )
        return self._fitted(identity, regression, step)

    def _fitted(self, identity: object, regression: Regression, step: Step) -> Predictive:
        regression.may_compile = self.schedule.may_compile
        if step.is_number:
            regression.support = step.support
        return self._models[identity].fit(regression, self.rng)

    def _trace(self, step: Step, fills: np.ndarray) -> None:
        log = self.logs[step]
        mean = float(np.add.reduce(fills)) / len(fills)
        deviations = fills - mean
        log.trace("mean", mean)
        log.trace("sd", math.sqrt(deviations.dot(deviations) / max(len(fills) - 1, 1)))
        if step.least <= mean <= step.most:
            self._extreme_sweeps[step] = 0
        else:
            self._guard(step, mean)

    def _guard(self, step: Step, mean: float) -> None:
        log, least, most = self.logs[step], step.least, step.most
        for adjustment, _ in step.adjustments:
            least = min(least, least * adjustment.scale + adjustment.shift)
            most = max(most, most * adjustment.scale + adjustment.shift)
        ranges_out = max(least - mean, mean - most) / ((most - least) or math.inf)
        running = self._extreme_sweeps[step] = (
            self._extreme_sweeps.get(step, 0) + 1 if ranges_out > EXTREME else 0
        )
        if not ranges_out < EXTREME**4 or running >= _SWEEPS_RUNNING:
            raise FitFailure(
                "the chain diverged, and the mean of its imputed values is far outside the observed range"
            )
        if running and log.sweep == self.schedule.sweeps - 1:
            log.note(
                "extreme_fills", "In some sets the imputed values lie very far outside the observed range."
            )
