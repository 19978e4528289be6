"""The engine for a binary or ordinal outcome at visits: a normal outcome that is seen only by its level."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from imputeflow.errors import DataError, PlanError
from imputeflow.events import Event
from imputeflow.imputation.coding import encode
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.data import Names, label
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.limits import Iterations
from imputeflow.section import Section
from imputeflow.trial.filling import Filling
from imputeflow.trial.keys import Assumption
from imputeflow.trial.visits.assumptions import require_latent_assumption
from imputeflow.trial.visits.engines.any_engine import require_every_arm
from imputeflow.trial.visits.engines.assumed import by_cell, counts_by_assumption
from imputeflow.trial.visits.engines.latent_chain import LatentChains
from imputeflow.trial.visits.engines.latent_design import LatentDesign
from imputeflow.trial.visits.engines.latent_dropout import LatentDropout
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.engines.wording import describe_filling
from imputeflow.trial.visits.table.intercurrent import KEY as EVENTS_KEY
from imputeflow.wording import listed

_ENGINE = ("imputation", "engine")
# Chains are drawn together until one visit's values of them all would no longer fit the processor's cache.
_SUBJECTS_AT_ONCE = 12_000


class LatentOptions(Section):
    after_dropout: Assumption = "mar"
    iterations: Iterations = 200
    subgroups: Names = ()


@dataclass(frozen=True, eq=False)
class LatentSet:
    """`values` are those of the missing cells, visit by visit. `draw` has all of the set but their levels."""

    values: np.ndarray
    thresholds: np.ndarray
    draw: Draw


class LatentNormal(Engine):
    """Each set has a chain of its own. Incomplete covariates are first imputed by chained equations."""

    Options = LatentOptions
    completes = "visits"
    needs = "It needs a `trial` section with a binary or ordinal `outcome` at visits."

    def __init__(self, problem: Problem, options: LatentOptions) -> None:
        self._wide = wide = WideTrial(problem, subgroups=options.subgroups)
        self._iterations = options.iterations
        account, layout = wide.table, wide.table.layout
        levels = _levels_of(wide)
        _refuse_varying_auxiliaries(wide)
        require_every_arm(account)
        named = account.intercurrent.named_assumptions(options.after_dropout)
        for name in sorted(named):
            require_latent_assumption(name, EVENTS_KEY)

        frame, columns = wide.dataset.frame, wide.dataset.columns
        coded = np.array([encode(frame[name], columns[name]) for name in wide.outcomes])
        codes = np.nan_to_num(coded, nan=-1).astype(np.intp)
        if len(np.unique(codes[codes >= 0])) < 2:
            raise DataError(
                "The outcome has one level only, so there is nothing to compare. Check its column."
            )
        self._is_missing = codes < 0
        self.smallest_batch = max(_SUBJECTS_AT_ONCE // codes.shape[1], 1)
        assumption, onset = account.intercurrent.assumed(options.after_dropout, account.dropout)
        self._dropout = LatentDropout(codes, len(levels), assumption, onset)
        self._design = LatentDesign(wide, options.subgroups)
        self._chained = (
            prepare(wide.dataset, ImputationPlan(seed=0)).engine if self._design.incomplete else None
        )

        self.dataset, self.cells = account.dataset, wide.cells
        self.events = [*wide.events, *_sparse_outcomes(codes, len(levels), wide)]
        self.assumptions = wide.assumptions(apart=[]).model_copy(
            update={
                "subgroups": (layout.plan.arm, *options.subgroups),
                "remedy": "Name its columns under trial.covariates or trial.auxiliary, and its subgroups under "
                "imputation.subgroups.",
            }
        )
        cells = by_cell(assumption, onset, layout.arm, layout.visits, ())
        filling = Filling(
            assumptions=sorted(named), counts=counts_by_assumption(account, cells), is_latent=True
        )
        methods = dict.fromkeys(wide.outcomes, "latent_normal")
        self.model = {
            "engine": "latent_normal",
            "methods": wide.methods(self._chained.model["methods"] | methods if self._chained else methods),
            "options": options.model_dump(mode="json"),
            "iterations": options.iterations,
            "trial": filling.model_dump(exclude_unset=True),
            "text": " ".join([*self._sentences(levels, options), *describe_filling(filling)]),
        }

    def _sentences(self, levels: Sequence[object], options: LatentOptions) -> Iterator[str]:
        if incomplete := self._design.incomplete:
            yield f"In each set, {listed(incomplete)} was first imputed by chained equations, from the visits too."
        yield (
            f"The outcome's levels ({' < '.join(map(label, levels))}) were modelled as intervals of a latent normal "
            "outcome, with a mean for each arm and visit, and an unstructured correlation and thresholds that the "
            "arms share (Albert and Chib 1993; Tang 2018)."
        )
        if options.subgroups:
            yield f"The arms' effects were free to differ by {listed(options.subgroups)}."
        yield f"Each set came from its own chain of {options.iterations} iterations."

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_batch([rng])[0]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        return [self.as_levels(each) for each in self.latent_sets(rngs)]

    def latent_sets(self, rngs: Sequence[np.random.Generator]) -> Iterator[LatentSet]:
        for start in range(0, len(rngs), self.smallest_batch):
            yield from self._drawn_together(rngs[start : start + self.smallest_batch])

    def _drawn_together(self, rngs: Sequence[np.random.Generator]) -> Iterator[LatentSet]:
        covariates = [self._covariates(rng) for rng in rngs]
        own, reference = map(
            np.array, zip(*(self._design.matrices(each.fills) for each in covariates), strict=True)
        )
        chains = LatentChains(self._dropout.in_chain, own, rngs)
        traces = self._run(chains)
        latent = self._dropout.completed(
            chains, chains.coefficients @ own, chains.coefficients @ reference, rngs
        )
        for values, edges, draw, trace in zip(latent, chains.edges(), covariates, traces, strict=True):
            by_visit = {
                name: {"mean": means, "sd": sds}
                for name, means, sds, is_missing in zip(
                    self._wide.outcomes, *trace, self._is_missing, strict=True
                )
                if is_missing.any()
            }
            yield LatentSet(values[self._is_missing], edges[:, 1:-1], replace(draw, traces=by_visit))

    def _covariates(self, rng: np.random.Generator) -> Draw:
        if self._chained is None:
            return Draw({})
        draw, incomplete = self._chained.draw(rng), self._design.incomplete
        events = tuple(event for event in draw.events if event.column not in self._wide.outcomes)
        return Draw({name: draw.fills[name] for name in incomplete}, events)

    def _run(self, chains: LatentChains) -> np.ndarray:
        """By set, the mean and the SD of each visit's missing latent values, at each iteration."""
        weights = self._is_missing / np.maximum(self._is_missing.sum(axis=1, keepdims=True), 1)
        moments = []
        for _ in range(self._iterations):
            chains.iterate()
            weighted = chains.latent * weights
            moments.append([weighted.sum(axis=2), (weighted * chains.latent).sum(axis=2)])
        means, squares = np.moveaxis(np.array(moments), 0, -1)
        return np.stack([means, np.sqrt(np.maximum(squares - means**2, 0))], axis=1)

    def as_levels(self, latent: LatentSet, shift: np.ndarray | None = None) -> Draw:
        """`shift` is added to the latent values first. It has a row for each subject and a column for each visit."""
        values = latent.values if shift is None else latent.values + shift.T[self._is_missing]
        by_visit = np.split(values, self._is_missing.sum(axis=1).cumsum()[:-1])
        fills = {
            name: thresholds.searchsorted(own).astype(float)
            for name, thresholds, own in zip(self._wide.outcomes, latent.thresholds, by_visit, strict=True)
        }
        return replace(latent.draw, fills=self._wide.narrow(latent.draw.fills | fills))


def _levels_of(wide: WideTrial) -> tuple[object, ...]:
    account = wide.table
    columns = [account.dataset.columns[name] for name in account.plan.outcome_columns]
    for column in columns:
        if column.type not in ("binary", "ordinal"):
            raise PlanError(
                f"'{column.name}' is not binary or ordinal. Declare it with `type: ordinal` and its `levels`, or use "
                f"`engine: {'srmi' if column.is_categorical else 'ante_dependence'}`.",
                _ENGINE,
            )
        key = ("data", "columns", column.name, "levels")
        if column.levels != columns[0].levels:
            raise PlanError(
                f"The visits share one list of levels. Give it those of '{columns[0].name}'.", key
            )
        is_numeric = not any(isinstance(level, str) for level in column.levels)
        if is_numeric and any(low >= high for low, high in pairwise(column.levels)):
            raise PlanError(
                "A higher level is a later one, so numbers must rise. List them in rising order, and say which end "
                "is better with trial.better.",
                key,
            )
    return columns[0].levels


def _refuse_varying_auxiliaries(wide: WideTrial) -> None:
    for name in wide.table.plan.auxiliary:
        if len(wide.sources[name]) > 1:
            raise PlanError(
                f"'{name}' changes between visits, which only `engine: srmi` can use, under MAR. Remove it, or use "
                "that engine.",
                ("trial", "auxiliary"),
            )


def _sparse_outcomes(codes: np.ndarray, levels: int, wide: WideTrial) -> Iterator[Event]:
    layout = wide.table.layout
    for visit, column, row in zip(layout.visits, layout.columns, codes, strict=True):
        counts = np.zeros((len(layout.arms), levels), dtype=int)
        np.add.at(counts, (layout.arm[row >= 0], row[row >= 0]), 1)
        if (np.count_nonzero(counts, axis=1) == 1).any():
            cause = "an arm shows one level only"
        elif not counts.sum(axis=0).all():
            cause = "a level was never observed"
        else:
            continue
        message = f"At visit {visit} {cause}, so the prior decides how rarely the unseen levels are imputed."
        yield Event("sparse_outcome", column, message)
