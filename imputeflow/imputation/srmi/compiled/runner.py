"""Runs a chain's compiled visits, and turns what they leave into fills, traces and events."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np

from imputeflow import progress
from imputeflow.imputation.conditional import matched_residual, pmm, posterior
from imputeflow.imputation.conditional.log import ColumnLog
from imputeflow.imputation.conditional.regression import left_out
from imputeflow.imputation.srmi.compiled import layout
from imputeflow.imputation.srmi.compiled.layout import State
from imputeflow.imputation.srmi.compiled.program import program_for
from imputeflow.imputation.srmi.design import PredictorMatrix
from imputeflow.imputation.srmi.steps import Step

# Cells of the matrix times visits in one call, during which Ctrl-C waits.
_WORK_PER_CALL = 20_000_000
_COMPILING = "Compiling the imputation, which takes half a minute once after each installation"
_NOTES = {
    layout.SEPARATION: posterior.note_on("separation"),
    layout.SPARSE_DATA: posterior.note_on("sparse_data"),
    layout.MANY_LEVELS: posterior.note_on("many_levels"),
    layout.FEW_DONORS: pmm.FEW_DONORS,
    layout.FEW_VALUES: matched_residual.FEW_VALUES,
}
_DROPS = {layout.COLLINEAR_PREDICTOR: "collinear_predictor", layout.TOO_FEW_ROWS: "too_few_rows"}


class NeedsCare(Exception):
    """A fit failed, or a fill passed a bound or ran far out. The chain starts again in NumPy, which handles that."""


class CompiledSteps:
    """What a schedule's chains share."""

    def __init__(
        self, design: PredictorMatrix, steps: Sequence[Step], models: Sequence[int], sweeps: int, keeps: bool
    ) -> None:
        self.program = program = program_for(design, steps, models, sweeps, keeps)
        self.names, self.is_whole = design.names, all(models)
        self.spans: list[list[int]] = program.steps["missing"].tolist()
        # For each visit, the end of the call that starts with it; its own number if NumPy makes it.
        self.ends, most = [0] * (sweeps * len(steps)), max(_WORK_PER_CALL // design.matrix.size, 1)
        end = len(self.ends)
        for position in reversed(range(end)):
            end = end if models[position % len(steps)] else position
            self.ends[position] = min(end, position + most)
        records = program.steps
        missing, lines = np.diff(records["missing"])[:, 0], np.diff(records["lines"]).max(axis=(1, 2))
        observed = design.table.row_count - missing
        self._rooms = (
            int((missing * lines).max()),
            int((observed * (records["predictors"].max(axis=1) + 1)).max()),
        )
        self._estimates = int((records["factor"] ** 2 + records["parameters"]).sum())
        self._leverages = int(records["leverages"].max()) + 1
        self.notes_per_visit = int(lines.max()) + 1

    def new_state(self, z: np.ndarray, products: np.ndarray) -> State:
        program, count = self.program, len(self.program.steps)
        return State(
            z,
            products,
            np.empty(len(program.missing)),
            np.full((count, len(layout.STATISTICS), program.sweeps), np.nan),
            np.empty(self._estimates),
            np.zeros((count, 3), np.int64),
            np.empty((self._leverages, z.shape[1])),
            *map(np.empty, self._rooms),
        )


class CompiledVisits:
    """One chain's."""

    def __init__(
        self, shared: CompiledSteps, z: np.ndarray, products: np.ndarray, rng: np.random.Generator
    ) -> None:
        from imputeflow.imputation.srmi.compiled.visits import make_visits
        from imputeflow.numerics.generators import addresses_of

        self.shared, self._state, self._kernel = shared, shared.new_state(z, products), make_visits
        self._rng, self._addresses = rng, addresses_of(rng)
        self._notes: Counter[tuple[int, ...]] = Counter()

    def make(self, first: int, end: int) -> None:
        notes = np.empty(((end - first) * self.shared.notes_per_visit + 1, 3), np.int64)
        notes[0] = 0
        with nullcontext() if self._kernel.overloads else progress.waiting(_COMPILING):
            is_done = self._kernel(self.shared.program, self._state, first, end, notes, self._addresses)
        if not is_done:
            raise NeedsCare
        if count := notes[0, 0]:
            self._notes.update(map(tuple, notes[1 : count + 1].tolist()))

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
            logs[number].note(*note, count)
