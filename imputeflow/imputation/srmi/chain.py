"""One chain: the sweeps that end in one imputed set."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from imputeflow.errors import ImputationError
from imputeflow.events import merge_events
from imputeflow.imputation.assumptions import REPLICATES
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.model import ConditionalModel
from imputeflow.imputation.conditional.predictive import Categories, Predictive
from imputeflow.imputation.conditional.regression import Clusters, FitFailure, Regression
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.srmi.compiled.layout import STATISTICS
from imputeflow.imputation.srmi.compiled.runner import CompiledSteps, CompiledVisits, NeedsCare
from imputeflow.imputation.srmi.drawing import CellDrawer, LogWeight
from imputeflow.imputation.srmi.matrix import REBUILD_EVERY, SharedRegression, WorkingMatrix
from imputeflow.imputation.srmi.outcomes.responses import response_law
from imputeflow.imputation.srmi.schedule import Schedule
from imputeflow.imputation.srmi.steps import EXTREME, Case, Step
from imputeflow.imputation.srmi.variables import EVERY_ROW, Values, View
from imputeflow.numerics.rows import take_part
from imputeflow.plan.expression import Expression

if TYPE_CHECKING:
    from imputeflow.imputation.srmi.outcomes.fit import OutcomeFit

_EXTREME_ITERATIONS_IN_A_ROW = 3


class Chain:
    """Sequential regression, by Raghunathan et al. (2001).

    The first iteration regresses each column on the complete columns and those already imputed; later iterations, on
    all the others. Each update of a column draws parameters, then values.
    """

    def __init__(self, schedule: Schedule, rng: np.random.Generator, may_compile: bool = True) -> None:
        self.schedule, self.rng, self._seeded = schedule, rng, rng.bit_generator.state
        self._may_compile = may_compile
        self._start(schedule.compiled if may_compile else None)

    def _start(self, compiled: CompiledSteps | None) -> None:
        schedule, likelihoods = self.schedule, None
        self.values, self._position = Values(schedule.design.table), 0
        by_columns = bool(compiled or schedule.outcomes)
        self.matrix = WorkingMatrix(
            schedule.design.matrix, schedule.keeps_products, bool(schedule.settled), by_columns
        )
        self.outcomes: list[OutcomeFit] = []
        if schedule.outcomes:
            from imputeflow.imputation.srmi.outcomes.fit import outcome_fits

            likelihoods, self.outcomes = outcome_fits(schedule.outcomes, self.rng, self._may_compile)
        self._compiled = compiled and CompiledVisits(
            compiled, self.matrix.z.T, self.matrix.products, likelihoods, self.rng
        )
        self.logs = {step: ColumnLog(step.variable.name, schedule.sweeps) for step in schedule.steps}
        self._models: dict[object, ConditionalModel] = {}
        self._extreme_sweeps: dict[Step, int] = {}
        self._asked: dict[Step, np.ndarray] = {}
        self._tries: dict[Step, np.ndarray] = {}
        self._is_adjusting = False

    def run(self) -> Draw:
        schedule = self.schedule
        self.advance(schedule.sweeps)
        with np.errstate(all="ignore"):
            for evidence in schedule.evidence:
                evidence.reconcile(self.values)
            self._adjust()
            fills = dict(self.values.fills)
            for name, variable in schedule.design.table.variables.items():
                if variable.derived and len(variable.missing):
                    fills[name] = self.values.at(variable.missing).coded(name)
        events = merge_events(event for log in self.logs.values() for event in log.events)
        traces = {log.column: log.traces for log in self.logs.values() if log.traces}
        for fit in self.outcomes:
            if (clustering := fit.model.clustering) and (of_effects := fit.effect_traces()):
                traces.setdefault(clustering.column or REPLICATES, {}).update(of_effects)
        return Draw(fills, tuple(events), traces)

    def advance(self, sweeps: int) -> None:
        """Run until the chain has made this many iterations in all."""
        # Overflow in a runaway chain is caught by the divergence guard, which can name the column.
        with np.errstate(all="ignore"):
            try:
                self._iterate(sweeps)
            except NeedsCare:
                self.rng.bit_generator.state = self._seeded
                self._start(None)
                self._iterate(sweeps)

    def traces(self) -> Iterator[np.ndarray]:
        """Each column's statistics and each analysed coefficient, for the iterations so far except the first."""
        done = self._position // len(self.schedule.steps)
        for log in self.logs.values():
            yield from (log.traces[name][1:done] for name in STATISTICS if name in log.traces)
        for fit in self.outcomes:
            yield from np.transpose(fit.trace)

    def _iterate(self, sweeps: int) -> None:
        steps, compiled = self.schedule.steps, self._compiled
        while (position := self._position) < sweeps * len(steps):
            sweep, number = divmod(position, len(steps))
            if sweep > 0 and number == 0:
                self._draw_outcome_models(sweep)
            if compiled and (end := compiled.shared.end_of_call(position, sweeps * len(steps))) > position:
                compiled.make(position, end)
                for update in range(position, min(end, position + len(steps))):
                    updated = update % len(steps)
                    self.values.set(steps[updated].variable.name, compiled.fills(updated))
                self._position = end
                continue
            if number == 0 and sweep % REBUILD_EVERY == 0:
                self.matrix.rebuild()
            with _naming(steps[number].variable.name, sweep):
                self._update_column(steps[number], sweep)
            self._position += 1
        if compiled:
            compiled.report(steps, list(self.logs.values()))

    def _draw_outcome_models(self, sweep: int) -> None:
        for fit in self.outcomes:
            with _naming(fit.model.outcome.response[-1].text, sweep):
                fit.draw(self.matrix.z, self.values)

    def _adjust(self) -> None:
        """Apply `mnar`, once the chain has ended. No model sees an adjusted value, so none can add to the shift.

        Only a column whose skip pattern or bounds read one is drawn again.
        """
        table = self.schedule.design.table
        changed: set[str] = set()
        for step in self.schedule.steps:
            variable = step.variable
            rules = (
                each
                for each in (variable.condition, variable.low, variable.high)
                if isinstance(each, Expression)
            )
            is_affected = any(not changed.isdisjoint(table.sources(rule.columns)) for rule in rules)
            if is_affected:
                self._draw_again(step, is_adjusting=False)
            if step.adjustments:
                self._draw_again(step, is_adjusting=True)
            if is_affected or step.adjustments:
                changed.add(variable.name)

    def _draw_again(self, step: Step, is_adjusting: bool) -> None:
        """Redraw a column after the last iteration, without changing what the other columns' models see."""
        self._is_adjusting = is_adjusting
        self.logs[step].sweep = last = self.schedule.sweeps - 1
        self.matrix.open(step)
        with _naming(step.variable.name, last):
            self.values.set(step.variable.name, self._draw_all(step, step.cases)[0])

    def _update_column(self, step: Step, sweep: int) -> None:
        matrix, variable, log = self.matrix, step.variable, self.logs[step]
        log.sweep = sweep
        log.is_start = sweep == 0 and self.schedule.sweeps > 1
        matrix.open(step)
        fills, drawn = self._draw_all(step, step.cases if sweep else (step.first,))
        self.values.set(variable.name, fills)
        if self._compiled:
            self._compiled.take(step, fills)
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

    def _draw_all(self, step: Step, cases: Sequence[Case]) -> tuple[np.ndarray, np.ndarray]:
        """The values for all the column's missing cells, and those among them that a model drew."""
        if step.level:
            numbers = step.level.numbers[step.variable.missing]
            _, firsts, owners = np.unique(numbers, return_index=True, return_inverse=True)
            drawn = self._draw(step, cases[0], firsts, None)
            return drawn[owners], drawn
        if step.variable.condition is None and cases[0].cells is None:
            drawn = self._draw(step, cases[0], step.every_cell, None)
            return drawn, drawn
        return self._draw_in_parts(step, cases)

    def _draw_in_parts(self, step: Step, cases: Sequence[Case]) -> tuple[np.ndarray, np.ndarray]:
        """Draw block by block, and only in the rows that the skip pattern asks."""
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
        if step.is_plain and not self._is_adjusting:
            return predictive.sample(self.rng, step.every_cell[: len(cells)])
        weights = list(self._weights(step)) if log.sweep else []
        drawer = CellDrawer(step, case, step.variable.missing[cells], self.values, log, self.rng)
        if self._is_adjusting:
            return drawer.adjust(predictive, weights)
        every = self._tries.setdefault(step, np.full(len(step.every_cell), step.tries, np.int64))
        tries, adapts = every[cells], log.sweep <= self.schedule.adapting_sweeps
        fills = drawer.draw(predictive, weights, tries, adapts, log.sweep == self.schedule.sweeps - 1)
        every[cells] = tries
        return fills

    def _weights(self, step: Step) -> Iterator[LogWeight]:
        for at in step.outcomes:
            weight = self.outcomes[at].weigher(step.variable, self.matrix.opened)
            yield partial(_over_cluster, weight, step) if step.level else weight
        yield from step.evidence

    def _fit(self, step: Step, case: Case, cells: np.ndarray, asked: np.ndarray | None) -> Predictive:
        log, variable = self.logs[step], step.variable
        if step.response_of is not None and log.sweep:
            ones = np.ones((len(step.y), 1))
            own = Regression(ones, step.y, ones[:0], self.schedule.design.select([])[1], log)
            own.support, rows = step.support, variable.missing[cells]
            fit = self.outcomes[step.response_of]
            return response_law(fit, self.outcomes, variable, own, self.matrix.z, rows, self.values, self.rng)
        # The first sweep's model hands its state on to the one that fits the same rows.
        identity = case if case.without or case.method is not step.method else step
        if identity not in self._models:
            self._models[identity] = case.method.new()
        y = step.scale.forward(self.values.completed(variable.name)) if case.fits_all_rows else step.y
        fits_rows_with_collinear = (
            log.sweep == 1 and step.with_collinear is not None and not case.fits_all_rows
        )
        if step.shares_products and self.matrix.keeps_products and not fits_rows_with_collinear:
            shared = SharedRegression(self.matrix, step, case, y, log)
            if step.is_number and not case.without:
                # Means and SDs settle at once where it is the relation between columns that mixes slowly.
                log.trace("unexplained_share", round(float(shared.residual_squares) / len(y), 4))
            return self._fitted(identity, shared, step)
        rows = np.arange(len(y)) if case.fits_all_rows else variable.observed
        if fits_rows_with_collinear:
            rows, y = rows[step.with_collinear], y[step.with_collinear]
        if asked is not None:
            usable = asked[rows]
            if case.fits_all_rows:
                usable &= self._asked.get(step, asked) | ~np.isnan(variable.values)
            rows, y = rows[usable], y[usable]
        if not len(y):
            raise FitFailure("no observed row meets its only_if")
        if y.min() == y.max():
            log.note(
                "constant_column", "All its observed values are equal, so every imputed value is that value."
            )
            return Categories(y[:1], np.ones((len(cells), 1)))
        clustering, new, clusters = self.schedule.clustering, variable.missing[cells], None
        if step.level:
            means = step.level.means(self.matrix.z[:, case.columns])
            is_first = np.isin(rows, step.level.first_rows)
            x_fit = means[step.level.numbers[rows[is_first]]]
            x_new = means[step.level.numbers[new]]
            y = y[is_first]
        else:
            x_fit = take_part(self.matrix.z, rows, case.columns)
            x_new = self.matrix.opened[np.ix_(cells, case.columns)]
            if clustering:
                clusters = Clusters(clustering.numbers[rows], clustering.numbers[new], clustering.count)
        regression = Regression(
            x_fit, y, x_new, case.predictors, log, clusters, step.whole_numbers, not step.is_number
        )
        return self._fitted(identity, regression, step)

    def _fitted(self, identity: object, regression: Regression, step: Step) -> Predictive:
        regression.is_nominal = step.variable.column.type == "nominal"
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
            self._check_divergence(step, mean)

    def _check_divergence(self, step: Step, mean: float) -> None:
        log, least, most = self.logs[step], step.least, step.most
        ranges_out = max(least - mean, mean - most) / ((most - least) or math.inf)
        running = self._extreme_sweeps[step] = (
            self._extreme_sweeps.get(step, 0) + 1 if ranges_out > EXTREME else 0
        )
        if not ranges_out < EXTREME**4 or running >= _EXTREME_ITERATIONS_IN_A_ROW:
            raise FitFailure(
                "the chain diverged, and the mean of its imputed values is far outside the observed range"
            )
        if running and log.sweep == self.schedule.sweeps - 1:
            log.note(
                "extreme_fills", "In some sets the imputed values lie very far outside the observed range."
            )


@contextmanager
def _naming(column: str, sweep: int) -> Iterator[None]:
    try:
        yield
    except (FitFailure, np.linalg.LinAlgError) as failure:
        reason = failure if isinstance(failure, FitFailure) else "its fit met a singular matrix"
        raise ImputationError(
            f"Column '{column}' failed in iteration {sweep + 1}: {reason}. Check its data "
            "and rules, or give it another method, a bound, or fewer predictors."
        ) from None


def _over_cluster(weight: LogWeight, step: Step, view: View) -> np.ndarray:
    """A value that a whole cluster shares is weighted by all its rows."""
    assert step.level is not None and isinstance(view.rows, np.ndarray)
    name, (rows, owners) = step.variable.name, step.level.rows_beside(view.rows)
    return np.bincount(owners, weight(view.source.at(rows, {name: view.coded(name)[owners]})))
