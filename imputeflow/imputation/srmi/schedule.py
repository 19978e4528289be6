"""All that the chains of one engine share."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from imputeflow.imputation.srmi.clusters import Clustering
from imputeflow.imputation.srmi.compiled.runner import CompiledSteps
from imputeflow.imputation.srmi.design import PredictorMatrix
from imputeflow.imputation.srmi.evidence import Evidence
from imputeflow.imputation.srmi.outcomes.model import OutcomeModel
from imputeflow.imputation.srmi.steps import Step

# Cells of the matrix times iterations, from which five chains repay the loading of the kernels.
_LARGE_CHAIN = 50_000_000
# An update in a matrix of this many cells holds Python's lock for about a tenth of its time.
_CELLS_PER_THREAD = 500_000
# NumPy's work is counted in updates of a plain number in a small matrix, which take about 0.1 ms each. A weighted
# update, one of levels and an outcome's equation are heavy.
_HEAVY, _SMALL_MATRIX = 3, 4000
_SMALL_ITERATION, _UPDATES_IN_NUMPY = 25, 5000
_FEWEST_ADAPTING = 5
_MOST_ADAPTING = 8


@dataclass(frozen=True, eq=False)
class Schedule:
    design: PredictorMatrix
    steps: Sequence[Step]
    sweeps: int
    keeps_products: bool
    outcomes: Sequence[OutcomeModel] = ()
    clustering: Clustering | None = None
    evidence: Sequence[Evidence] = ()
    # For each step, which of its rows are settled once it is done; empty if that is always all of them.
    settled: Mapping[Step, np.ndarray] = field(default_factory=dict)
    # The plan's wish, if it has one.
    is_compiled: bool | None = None

    @property
    def adapting_sweeps(self) -> int:
        """The last iteration in which a cell that seldom moves gets more proposals."""
        return min(max(self.sweeps // 2, _FEWEST_ADAPTING), _MOST_ADAPTING)

    @cached_property
    def sets_in_numpy(self) -> int:
        """How many of the first sets NumPy draws: none, unless the table is small.

        Loading the kernels would cost about as much as those sets do, and compiling them far more. A set's number
        decides how it is drawn, so raising m keeps its bits.
        """
        if self.is_compiled is not None:
            return 0 if self.is_compiled else sys.maxsize
        updates = sum(_HEAVY if step.outcomes or not step.is_number else 1 for step in self.steps)
        updates += _HEAVY * sum(len(model.intercepts) for model in self.outcomes)
        if updates > _SMALL_ITERATION or self.design.matrix.size > _SMALL_MATRIX:
            return 0
        return max(_UPDATES_IN_NUMPY // max(updates * self.sweeps, 1), 1)

    @cached_property
    def compiled(self) -> CompiledSteps | None:
        """The updates that run as compiled code, if any do.

        Compiled code and NumPy round differently, so the choice depends on the table and the plan alone, never on m.
        One plain column of a small table would never repay the loading of the kernels.
        """
        is_small = self.design.matrix.size * self.sweeps < _LARGE_CHAIN
        if self.settled or (len(self.steps) < 2 and is_small and not self.outcomes):
            return None
        sweeps = self.sweeps, self.adapting_sweeps
        compiled = CompiledSteps(self.design, self.steps, self.outcomes, sweeps, self.keeps_products)
        return None if compiled.is_empty else compiled

    @property
    def most_threads(self) -> int:
        """How many chains can run at once in one process.

        Kernels release Python's lock. So do array operations, in which the usual methods spend their time.
        """
        names = {case.method.plan.name for step in self.steps for case in step.cases}
        is_whole = self.is_compiled is not False and self.compiled and self.compiled.is_whole
        if is_whole or names <= {
            "skew_t",
            "student_t",
        }:
            return sys.maxsize
        is_vectorised = names <= {"matched_residual", "pmm", "normal", "logistic", "multinomial", "ordinal"}
        has_few_cases = all(len(step.cases) == 1 for step in self.steps)
        return max(self.design.matrix.size // _CELLS_PER_THREAD, 1) if is_vectorised and has_few_cases else 1
