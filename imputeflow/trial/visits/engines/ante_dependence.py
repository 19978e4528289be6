"""The ante-dependence model of a trial: with its arms, and each subject's assumption after dropout."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from imputeflow.errors import PlanError
from imputeflow.imputation.engine import Draw, Problem
from imputeflow.imputation.joint.ante_dependence import AnteDependence, AnteDependenceOptions
from imputeflow.imputation.joint.chained import ChainedModel
from imputeflow.plan.data import Names
from imputeflow.trial.keys import Assumption
from imputeflow.trial.visits.engines.routes import Routes
from imputeflow.trial.visits.engines.wide import WideTrial
from imputeflow.trial.visits.engines.wording import describe_filling
from imputeflow.trial.visits.keys import RetrievedPlan

_ARMS = {
    "shared": "Each arm has its own mean at each visit, and the arms share the covariance.",
    "separate": "The model was fitted to each arm separately.",
    "ignored": "The model ignores the arms.",
}


class TrialAnteDependenceOptions(AnteDependenceOptions):
    arms: Literal["shared", "separate", "ignored"] = "shared"
    after_dropout: Assumption = "mar"
    retrieved: RetrievedPlan | None = None
    round_to: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    subgroups: Names = ()


class TrialAnteDependence(AnteDependence):
    """Each of the `Routes` has a chain of its own."""

    Options = TrialAnteDependenceOptions
    completes = "visits"
    options: TrialAnteDependenceOptions

    def __init__(self, problem: Problem, options: TrialAnteDependenceOptions) -> None:
        self.options = options
        self._wide = wide = WideTrial(problem, options.round_to, options.subgroups)
        self._routes = routes = self._chosen_routes()
        self.dataset = wide.table.dataset
        self.cells = wide.cells
        self.events = [*wide.events, *routes.events]
        arm = [wide.table.plan.arm]
        self.assumptions = wide.assumptions(
            apart=arm if options.arms == "separate" else [], omits=arm if options.arms == "ignored" else []
        )
        first, *others = routes
        self._fit(first.panel, first.dropout(), options.arms, wide.table.layout.arms)
        self._chains = [self.chained]
        for route in others:
            self._chains.append(ChainedModel(route.panel, route.dropout(), self.order, options.arms))
            self.events = [*self.events, *self._chains[-1].prepare(options.iterations)]
        self.model["methods"] = wide.methods(self.model["methods"])
        self.model["trial"] = routes.filling.model_dump(exclude_unset=True)

    def _chosen_routes(self) -> Routes:
        options, account = self.options, self._wide.table
        if options.sequence:
            raise PlanError(
                "The trial's visits are the sequence. Remove this key.", ("imputation", "sequence")
            )
        if options.method == "sequential" and account.intercurrent.named_assumptions(options.after_dropout):
            raise PlanError("The sequential method assumes MAR. Remove this key.", ("imputation", "method"))
        constant = account.plan.constant_covariates if options.method == "augmentation" else ()
        return Routes(self._wide, options.arms, options.after_dropout, options.retrieved, constant)

    def _sentences(self) -> list[str]:
        return [
            self._model_sentence(),
            _ARMS[self.options.arms],
            self._sampler_sentence(),
            *describe_filling(self._routes.filling),
            *self._wide.sentences(),
        ]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        if self._centres:
            draws = super().draw_batch(rngs)
        else:
            by_route = [
                list(chain.draws(rngs, route.recipients.fill))
                for chain, route in zip(self._chains, self._routes, strict=True)
            ]
            draws = [self._routes.merged(of_one_set) for of_one_set in zip(*by_route, strict=True)]
        return [replace(draw, fills=self._wide.measured(draw.fills)) for draw in draws]

    def conditional_means(self) -> Iterator[np.ndarray]:
        """The outcomes with each missing one at its mean, on the scale of the imputation; then without each subject."""
        routes = list(self._routes)
        by_route = (
            chain.conditional_means(route.recipients.fill)
            for chain, route in zip(self._chains, routes, strict=True)
        )
        for means, *others in zip(*by_route, strict=True):
            for route, own in zip(routes[1:], others, strict=True):
                means[:, route.visits] = own[:, route.visits]
            yield means
