"""Runs a chain's compiled visits, and turns what they leave into fills, traces and events."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from imputeflow.imputation.conditional import matched_residual, pmm, posterior
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.regression import left_out
from imputeflow.imputation.srmi.compiled import layout
from imputeflow.imputation.srmi.compiled.layout import State
from imputeflow.imputation.srmi.compiled.program import program_for
from imputeflow.imputation.srmi.design import PredictorMatrix
from imputeflow.imputation.srmi.outcomes.families import POINTS, Likelihoods
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel
from imputeflow.imputation.srmi.steps import Step

# Cells of the matrix times visits in one call, during which Ctrl-C waits.
_WORK_PER_CALL = 20_000_000
_NOTES = {
    layout.SEPARATION: posterior.note_on("separation"),
    layout.SPARSE_DATA: posterior.note_on("sparse_data"),
    layout.MANY_LEVELS: posterior.note_on("many_levels"),
    layout.FEW_DONORS: pmm.FEW_DONORS,
    layout.DISTANT_DONORS: pmm.DISTANT_DONORS,
    layout.FEW_VALUES: matched_residual.FEW_VALUES,
}
_NO_OUTCOMES = Likelihoods(np.empty((0, 3), np.int64), *[np.empty((0, POINTS))] * 5)
_DROPS = {layout.COLLINEAR_PREDICTOR: "collinear_predictor", layout.TOO_FEW_ROWS: "too_few_rows"}


class NeedsCare(Exception):
    """A fit failed, or a cell found no value or ran far out. The chain starts again in NumPy, which handles that."""


class CompiledSteps:
    """What a schedule's chains share."""

    def __init__(
        self,
        design: PredictorMatrix,
        steps: Sequence[Step],
        outcomes: Sequence[OutcomeModel],
        sweeps: tuple[int, int],
        keeps_products: bool,
    ) -> None:
        self.program, self.completed = program_for(design, steps, outcomes, sweeps, keeps_products)
        program, models = self.program, self.program.steps["model"].tolist()
        self.names, self.is_whole, self.is_empty = design.names, all(models), not any(models)
        self._known = [design.table.variables[name].values for name in self.completed]
        self._tries = np.repeat([step.tries for step in steps], np.diff(program.steps["missing"])[:, 0])
        self.spans: list[list[int]] = program.steps["missing"].tolist()
        # For each step, the end of the run of compiled ones that it starts; its own number if NumPy makes it.
        self._runs = [[*models, 0].index(0, number) for number in range(len(steps))]
        self._most_visits = max(_WORK_PER_CALL // design.matrix.size, 1)
        self._stops_each_sweep = bool(outcomes) or not self.is_whole
        records = program.steps
        missing, lines = np.diff(records["missing"])[:, 0], np.diff(records["lines"]).max(axis=(1, 2))
        observed = design.table.row_count - missing * (records["outcomes"] == 0)
        self._rooms = (
            int((missing * lines).max()),
            int((observed * (records["predictors"].max(axis=1) + 1)).max()),
        )
        self._estimates = int((records["factor"] ** 2 + records["parameters"]).sum())
        self._leverages = int(records["leverages"].max()) + 1
        self.notes_per_visit = int(lines.max()) + 2

    def end_of_call(self, position: int, last: int) -> int:
        """Visits are numbered through the sweeps."""
        number = position % len(self._runs)
        end = position - number + self._runs[number] if self._stops_each_sweep else last
        return min(end, position + self._most_visits, last)

    def new_state(self, z: np.ndarray, products: np.ndarray) -> State:
        program, count = self.program, len(self.program.steps)
        return State(
            z,
            products,
            np.empty(len(program.missing)),
            self._tries.astype(np.int64),
            np.array(self._known, float).reshape(-1, z.shape[1]),
            np.full((count, len(layout.STATISTICS), program.sweeps), np.nan),
            np.empty(self._estimates),
            np.zeros((count, 3), np.int64),
            np.empty((self._leverages, z.shape[1])),
            *map(np.empty, self._rooms),
        )


class CompiledVisits:
    """The updates of one chain's columns, as compiled code."""

    def __init__(
        self,
        shared: CompiledSteps,
        z: np.ndarray,
        products: np.ndarray,
        outcomes: Likelihoods | None,
        rng: np.random.Generator,
    ) -> None:
        from imputeflow.imputation.srmi.compiled.visits import make_visits
        from imputeflow.numerics.generators import lent

        self.shared = shared
        self._state = shared.new_state(z, products)
        self._kernel = make_visits
        self._outcomes = _NO_OUTCOMES if outcomes is None else outcomes
        self._lent = partial(lent, rng)
        self._notes: Counter[tuple[int, ...]] = Counter()

    def make(self, first: int, end: int) -> None:
        notes = np.empty(((end - first) * self.shared.notes_per_visit + 1, 3), np.int64)
        notes[0] = 0
        with self._lent() as rng:
            is_done = self._kernel(self.shared.program, self._state, self._outcomes, first, end, notes, rng)
        if not is_done:
            raise NeedsCare
        if count := notes[0, 0]:
            self._notes.update(map(tuple, notes[1 : count + 1].tolist()))

    def take(self, step: Step, fills: np.ndarray) -> None:
        """Those of a visit that NumPy made."""
        if (line := self.shared.completed.get(step.variable.name)) is not None:
            self._state.completed[line, step.variable.missing] = fills

    def fills(self, number: int) -> np.ndarray:
        first, end = self.shared.spans[number]
        return self._state.fills[first:end]

    def report(self, steps: Sequence[Step], logs: Sequence[ColumnLog]) -> None:
        traces = self._state.traces
        traces[:, 0].round(4, out=traces[:, 0])
        for number, (first, end) in enumerate(self.shared.spans):
            if end > first:
                skip = 0 if steps[number].is_number and self.shared.program.keeps_products else 1
                logs[number].traces = dict(zip(layout.STATISTICS[skip:], traces[number, skip:], strict=True))
        for (number, code, column), count in self._notes.items():
            note = left_out(_DROPS[code], self.shared.names[column]) if code in _DROPS else _NOTES[code]
            # For distant donors, the place of a column holds the number of cells.
            logs[number].note(*note, count * column if code == layout.DISTANT_DONORS else count)
        self._notes.clear()
