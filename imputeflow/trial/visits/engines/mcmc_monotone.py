"""The two steps that plans written for SAS's PROC MI prescribe.

1. Data augmentation under Jeffreys' prior, on the numeric covariates and the visits, makes the pattern monotone.
2. One pass of Bayesian regressions, visit by visit, on all covariates and earlier visits, fills the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from imputeflow.errors import ImputationError, PlanError, SubjectsError
from imputeflow.events import Event
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.joint.augmentation import singular_as
from imputeflow.imputation.joint.chained import ChainedModel
from imputeflow.imputation.joint.panel import Panel
from imputeflow.imputation.joint.regressions import Regressions
from imputeflow.imputation.joint.stepwise import require_numeric_gaps
from imputeflow.plan.data import Names
from imputeflow.plan.limits import Iterations
from imputeflow.section import Section
from imputeflow.trial.keys import Assumption
from imputeflow.trial.visits.engines.blocks import Block, columns_among, with_noise
from imputeflow.trial.visits.engines.routes import Route, Routes
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.engines.wording import describe_filling
from imputeflow.trial.visits.keys import RetrievedPlan
from imputeflow.trial.visits.table.intercurrent import KEY

_OF_JOINT_MODEL = {
    "jump_to_reference",
    "copy_increments",
    "last_mean_carried_forward",
    "shift",
    "shift_by_visit",
}


class McmcMonotoneOptions(Section):
    arms: Literal["shared", "separate"] = "shared"
    after_dropout: Assumption = "mar"
    iterations: Iterations | None = None
    retrieved: RetrievedPlan | None = None
    round_to: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    subgroups: Names = ()


class _FirstStep(ChainedModel):
    """The covariates and the arms' indicators belong to the normal vector, so under Jeffreys' prior they cost no df:
    of p regressions, the j-th has n - 1 - (p - j) (Schafer 1997, 6.5.3).
    """

    def regressions(self, rows: np.ndarray | None = None) -> list[Regressions]:
        found = super().regressions(rows)
        for each in found:
            each.df = each.sizes - 1 - np.arange(len(each.sizes))[::-1]
        return found


class _TwoSteps:
    def __init__(self, route: Route, wide: WideTrial, options: McmcMonotoneOptions) -> None:
        self._route, self._panel = route, (panel := route.panel)
        numeric = [name for name in panel.scaling if name not in panel.sequence]
        small = Panel(panel.columns, numeric, panel.sequence, panel.arm, on_one_scale=True)
        self.first = _FirstStep(small, route.dropout(small), None, options.arms, jeffreys=True)
        self.events = self.first.prepare(options.iterations)
        self._places = [
            [int(each.places[name][0]) for name in (*numeric, *panel.sequence)] for each in (panel, small)
        ]
        table, informing = wide.table, self.first.dropout.depth - len(small.modelled)
        copies = (route.modelled == "copy_reference") | ((panel.arm == 0) & (options.arms == "separate"))
        fits = [(panel.arm == 0, copies, False)]
        if options.arms == "shared":
            fits.append((np.ones(len(copies), dtype=bool), ~copies, True))
        else:
            fits += [
                (panel.arm == arm, (panel.arm == arm) & ~copies, False)
                for arm in range(1, panel.arm.max() + 1)
            ]
        last_seen = (table.observed * np.arange(1, len(panel.sequence) + 1)).max(axis=1)
        self._blocks = []
        for visit in range(len(panel.sequence)):
            for donors, recipients, has_arms in fits:
                donors, recipients = donors & (informing > visit), recipients & (last_seen <= visit)
                if recipients.any():
                    self._blocks.append(self._block(visit, donors, recipients, has_arms, wide))

    def _block(
        self, visit: int, donors: np.ndarray, recipients: np.ndarray, has_arms: bool, wide: WideTrial
    ) -> Block:
        panel = self._panel
        names = [*(name for name in panel.places if name not in panel.sequence), *panel.sequence[:visit]]
        predictors = [
            0,
            *(panel.arm_columns if has_arms else ()),
            *columns_among(panel, names, donors | recipients),
        ]
        block = Block(
            panel.first_visit + visit,
            np.array(predictors),
            np.flatnonzero(donors),
            np.flatnonzero(recipients),
        )
        if not block.is_estimable(np.nan_to_num(panel.matrix), fewest_df=1):
            raise SubjectsError(
                f"The regression for visit {visit + 1} of {len(panel.sequence)} has too few subjects, or none at a "
                "recipient's level of a covariate. Use fewer covariates, or merge rare levels.",
                ("trial", "covariates"),
                wide.table.layout.named(recipients),
            )
        if block.df <= 4:
            message = "Its regression has 4 df or fewer, so its imputed values can be extreme. Use fewer covariates."
            self.events.append(Event("few_df", panel.sequence[visit], message))
        return block

    def draws(self, rngs: Sequence[np.random.Generator]) -> Iterator[Draw]:
        for batch in self.first.batches(rngs):
            with singular_as(ImputationError, self._panel.sequence):
                completed, traces = self.first.completed(batch)
                matrices = np.tile(self._panel.matrix, (len(batch), 1, 1))
                # The second step draws each cell after the last observed visit anew, before it is read.
                matrices[:, :, self._places[0]] = completed[:, :, self._places[1]]
                for block, normals, chi_square in with_noise(self._blocks, batch):
                    matrices[:, block.recipients, block.target] = np.add(
                        *block.draw(matrices, normals, chi_square)
                    )
                self._route.recipients.fill(matrices, batch)
            yield from self.first.finished(self._panel.fills(matrices), traces)


class McmcMonotone(Engine):
    """Under `after_dropout: copy_reference`, a hypothetical event with no assumption of its own follows it too."""

    Options = McmcMonotoneOptions
    completes = "visits"
    needs = "It needs a `trial` section with an `outcome` at visits."

    def __init__(self, problem: Problem, options: McmcMonotoneOptions) -> None:
        self._wide = wide = WideTrial(problem, options.round_to, options.subgroups)
        retrieved = options.retrieved or RetrievedPlan()
        for key, names in (
            (("imputation", "after_dropout"), {options.after_dropout}),
            (KEY, wide.table.intercurrent.named_assumptions("mar")),
            (("imputation", "retrieved"), {retrieved.model, *retrieved.fallback}),
        ):
            if refused := sorted(_OF_JOINT_MODEL.intersection(names)):
                raise PlanError(f"{refused[0]} needs `engine: ante_dependence`.", key)
        copies = options.after_dropout == "copy_reference"
        self._routes = routes = Routes(
            wide,
            options.arms,
            options.after_dropout,
            retrieved,
            if_hypothetical="copy_reference" if copies else "mar",
        )
        require_numeric_gaps(routes[0].panel)
        self._steps = [_TwoSteps(route, wide, options) for route in routes]
        self.dataset, self.cells = wide.table.dataset, wide.cells
        self.events = [
            *wide.events,
            *routes.events,
            *dict.fromkeys(e for each in self._steps for e in each.events),
        ]
        self.assumptions = wide.assumptions(apart=[wide.table.plan.arm] if options.arms == "separate" else [])
        first = self._steps[0].first
        sentences = [
            "The pattern was monotone already."
            if first.is_exact
            else f"In each set, a chain of {first.iterations} data-augmentation steps under Jeffreys' prior, on the "
            "numeric covariates and the visits, imputed the values before each subject's last observed visit.",
            "Each visit was then imputed in turn by a Bayesian regression on all covariates and the earlier visits.",
            "Both steps were run in each arm separately."
            if options.arms == "separate"
            else "Both steps included the arm.",
            "Under copy reference, the regressions were those of the reference arm (Ratitch and O'Kelly 2011)."
            if "copy_reference" in routes.filling.assumptions
            else "",
        ]
        self.model = {
            "engine": "mcmc_monotone",
            "methods": wide.methods(dict.fromkeys(routes.columns.cells, "mcmc_monotone")),
            "options": options.model_dump(mode="json"),
            "iterations": first.iterations,
            "trial": routes.filling.model_dump(exclude_unset=True),
            "text": " ".join(
                filter(None, [*sentences, *describe_filling(routes.filling), *wide.sentences()])
            ),
        }

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_batch([rng])[0]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        draws = map(self._routes.merged, zip(*(list(each.draws(rngs)) for each in self._steps), strict=True))
        return [replace(draw, fills=self._wide.measured(draw.fills)) for draw in draws]
