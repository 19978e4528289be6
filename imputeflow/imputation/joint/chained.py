"""Completed panels from a chain of regressions: by posterior draws, or at the conditional means."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from imputeflow.errors import DataError, ImputationError
from imputeflow.events import Event
from imputeflow.imputation.engine import Draw
from imputeflow.imputation.joint.augmentation import Sampler, singular_as
from imputeflow.imputation.joint.dropout import Dropout
from imputeflow.imputation.joint.panel import Panel
from imputeflow.imputation.joint.regressions import (
    MaximumLikelihood,
    Parameters,
    Regressions,
    maximise_together,
)
from imputeflow.imputation.joint.shifted import ShiftedRegressions

# Chains run together until their arrays reach about this many numbers.
_BATCH_NUMBERS = 1_000_000
_MOST_FITS_TOGETHER = 32
_SIMPLER = "Use fewer covariates, or a lower `order`."
# Changes completed matrices in place, given their generators (None for means) and a row to leave out, or -1.
Then = Callable[[np.ndarray, Sequence[np.random.Generator] | None, int], None]


class ChainedModel:
    """One set of regressions for all rows, or one for each arm where `arms` is "separate"."""

    def __init__(
        self, panel: Panel, dropout: Dropout, order: int | None, arms: str = "shared", jeffreys: bool = False
    ) -> None:
        self.panel, self.dropout, self.order, self.arms = panel, dropout, order, arms
        self.equations, self._jeffreys = panel.equations(order, with_arm=arms == "shared"), jeffreys
        self._samplers: list[Sampler] = []

    def regressions(self, rows: np.ndarray | None = None) -> list[Regressions]:
        arm = self.panel.arm
        rows = np.arange(len(arm)) if rows is None else rows
        groups = (
            [rows[arm[rows] == each] for each in range(arm.max() + 1)] if self.arms == "separate" else [rows]
        )
        kind = Regressions if self.panel.loadings is None else ShiftedRegressions
        return [kind(self.panel, self.equations, at, self.dropout.depth[at], self._jeffreys) for at in groups]

    def maximise(self, rows: np.ndarray | None = None) -> list[tuple[Regressions, MaximumLikelihood]]:
        fitted = []
        for regressions in self.regressions(rows):
            regressions.check()
            with singular_as(DataError, self.panel.sequence):
                fitted.append((regressions, regressions.maximise()))
            if not fitted[-1][1].converged:
                raise DataError(f"EM did not converge. {_SIMPLER}")
        return fitted

    def prepare(self, iterations: int | None) -> list[Event]:
        """Check the equations and find the chains' start."""
        where = " in one arm" if self.arms == "separate" else ""
        self._samplers = [Sampler(regressions, iterations, where) for regressions in self.regressions()]
        self.iterations = max(sampler.iterations for sampler in self._samplers)
        self.is_exact = all(sampler.is_exact for sampler in self._samplers)
        self.df = {
            self.panel.names[equation.target]: min(int(each.regressions.df[at]) for each in self._samplers)
            for at, equation in enumerate(self.equations)
        }
        return [event for sampler in self._samplers for event in sampler.events]

    def moments(self) -> list[tuple[np.ndarray, np.ndarray]] | None:
        """For each arm, the ML means of the sequence at the covariates' means, and its covariance.

        None where EM has no answer: it did not converge, or a categorical covariate is incomplete. None too where
        the means shift after an event, since an arm then has no one mean.
        """
        panel, skipped = self.panel, len(self.panel.modelled)
        with singular_as(DataError, panel.sequence):
            fits = [each.regressions.maximise(each.start.parameters, 1e-7) for each in self._samplers]
        if panel.incomplete_categorical or len(panel.shifted) or not all(fit.converged for fit in fits):
            return None
        centres, scales = np.array([panel.scaling[name] for name in panel.sequence]).T
        typical, found = np.nanmean(panel.matrix, axis=0)[None, None], []
        for arm in range(panel.arm.max() + 1):
            parameters = fits[min(arm, len(fits) - 1)].parameters
            root = scales[:, None] * np.linalg.inv(parameters.standardised[0, skipped:, panel.first_visit :])
            found.append(
                (centres + scales * self.dropout.means(typical, arm, parameters)[0, 0], root @ root.T)
            )
        return found

    def batches(self, rngs: Sequence[np.random.Generator]) -> Iterator[Sequence[np.random.Generator]]:
        work = self.panel.matrix.size + self.dropout.work + sum(each.work + 2000 for each in self._samplers)
        size = max(1, _BATCH_NUMBERS // work)
        return (rngs[start : start + size] for start in range(0, len(rngs), size))

    def draws(self, rngs: Sequence[np.random.Generator], then: Then | None = None) -> Iterator[Draw]:
        for batch in self.batches(rngs):
            with singular_as(ImputationError, self.panel.sequence):
                matrices, traces = self.completed(batch)
                if then:
                    then(matrices, batch, -1)
            yield from self.finished(self.panel.fills(matrices), traces)

    def completed(self, rngs: Sequence[np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        """A completed matrix for each generator, and the traces of its longest chain."""
        noise = np.array([rng.standard_normal(self.dropout.normals) for rng in rngs])
        runs = [sampler.run(rngs) for sampler in self._samplers]
        parts = [
            (each.regressions, run.parameters, run.rows)
            for each, run in zip(self._samplers, runs, strict=True)
        ]
        return self._complete(parts, noise), max(runs, key=lambda run: run.traces.shape[2]).traces

    def finished(self, fills: dict[str, np.ndarray], traces: np.ndarray) -> Iterator[Draw]:
        traced = {
            name: traces[:, at] * self.panel.scaling[name][1]
            for at, name in enumerate(self.df)
            if name in fills and not self.is_exact
        }
        for at in range(len(traces)):
            finished, events = self.panel.columns.finish({name: values[at] for name, values in fills.items()})
            yield Draw(
                finished, events, {name: {"sigma": trace[at].copy()} for name, trace in traced.items()}
            )

    def _complete(
        self, parts: Sequence[tuple[Regressions, Parameters, np.ndarray]], noise: np.ndarray
    ) -> np.ndarray:
        matrices = np.tile(self.panel.matrix, (len(noise), 1, 1))
        for regressions, _, rows in parts:
            observed = self.panel.matrix[regressions.moving]
            matrices[:, regressions.moving] = np.where(np.isnan(observed), rows, observed)
        by_arm = [parts[min(arm, len(parts) - 1)][1] for arm in range(self.panel.arm.max() + 1)]
        self.dropout.fill(matrices, by_arm, noise)
        return matrices

    def conditional_means(self, then: Then | None = None) -> Iterator[np.ndarray]:
        """The sequence with each gap at its mean under the ML fit; then the same without each row in turn.

        The row that is left out holds no usable values.
        """
        centres, scales = np.array([self.panel.scaling[name] for name in self.panel.sequence]).T
        for left_out, parts in enumerate(self._jackknife_fits(), -1):
            matrices = self._complete(parts, np.zeros((1, self.dropout.normals)))
            if then:
                with singular_as(DataError, self.panel.sequence):
                    then(matrices, None, left_out)
            yield centres + scales * matrices[0, :, self.panel.first_visit :]

    def _jackknife_fits(self) -> Iterator[list[tuple[Regressions, Parameters, np.ndarray]]]:
        everyone, starts = np.arange(len(self.panel.arm)), [fit.parameters for _, fit in self.maximise()]
        size = int(np.clip(_BATCH_NUMBERS // self.panel.matrix.size, 1, _MOST_FITS_TOGETHER))
        for first in range(-1, len(everyone), size):
            left_out = range(first, min(first + size, len(everyone)))
            samples = [self.regressions(everyone[everyone != each]) for each in left_out]
            with singular_as(DataError, self.panel.sequence):
                by_group = [
                    maximise_together(group, start, 1e-8)
                    for group, start in zip(zip(*samples, strict=True), starts, strict=True)
                ]
            for sample, *fits in zip(samples, *by_group, strict=True):
                if not all(fit.converged for fit in fits):
                    raise DataError(f"EM did not converge with one subject left out. {_SIMPLER}")
                yield [(each, fit.parameters, fit.rows[None]) for each, fit in zip(sample, fits, strict=True)]
