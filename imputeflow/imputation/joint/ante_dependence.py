"""Multiple imputation of repeated measures under ante-dependence (Zhang 2001).

At order g, a visit depends on the covariates and on the g visits before it, and given those on no earlier one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from imputeflow.errors import PlanError, require_columns
from imputeflow.imputation.engine import Draw, Engine, Problem
from imputeflow.imputation.joint.chained import ChainedModel
from imputeflow.imputation.joint.columns import JointColumns
from imputeflow.imputation.joint.dropout import Dropout
from imputeflow.imputation.joint.order import order_table
from imputeflow.imputation.joint.panel import Panel
from imputeflow.imputation.joint.stepwise import (
    draw_stepwise,
    ignored_values,
    projected_coefficients,
    require_numeric_gaps,
)
from imputeflow.imputation.trial.routes import Routes
from imputeflow.imputation.trial.wide import WideTrial
from imputeflow.imputation.trial.wording import describe_filling
from imputeflow.plan.data import Names
from imputeflow.plan.section import Section
from imputeflow.plan.trial import Assumption, RetrievedPlan


class AnteDependenceOptions(Section):
    order: int | Literal["full", "aic", "bic"] = "full"
    arms: Literal["shared", "separate", "ignored"] = "shared"
    after_dropout: Assumption = "mar"
    method: Literal["augmentation", "sequential"] = "augmentation"
    iterations: int | None = Field(default=None, ge=1)
    sequence: tuple[str, ...] = ()
    retrieved: RetrievedPlan | None = None
    round_to: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    subgroups: Names = ()

    @field_validator("order", mode="before")
    @classmethod
    def _a_count_or_a_rule(cls, given: Any) -> Any:
        given = given.lower() if isinstance(given, str) else given
        if given not in ("full", "aic", "bic") and not str(given).isdigit():
            raise ValueError("The order must be a whole number from 0, or full, aic or bic.")
        return given


class AnteDependence(Engine):
    Options = AnteDependenceOptions
    reads_trials = True

    def __init__(self, problem: Problem, options: AnteDependenceOptions) -> None:
        self.options = options
        self._wide = (
            None if problem.trial is None else WideTrial(problem, options.round_to, options.subgroups)
        )
        self._routes = routes = None if self._wide is None else self._trial_routes(self._wide)
        panel, dropout = (
            self._table_panel(problem) if routes is None else (routes[0].panel, routes[0].dropout())
        )
        self.dataset = problem.dataset if self._wide is None else self._wide.table.dataset
        self.cells = panel.columns.cells if self._wide is None else self._wide.cells
        self.events = [*(self._wide.events if self._wide else ()), *(routes or panel.columns).events]
        if self._wide and problem.trial:
            arm = [problem.trial.arm]
            self.assumptions = self._wide.assumptions(
                apart=arm * (options.arms == "separate"), omits=arm * (options.arms == "ignored")
            )

        table, highest = [], len(panel.sequence) - 1
        if options.order in ("aic", "bic"):
            table = order_table(panel, dropout, options.arms)
            order = min(table, key=lambda row: row[str(options.order)])["order"]
        else:
            order = highest if isinstance(options.order, str) else options.order
        if order > highest:
            raise PlanError(
                f"With {highest + 1} visits the order is at most {highest}.", ("imputation", "order")
            )
        self.chained = ChainedModel(panel, dropout, order, options.arms)
        others = (
            ChainedModel(each.panel, each.dropout(), order, options.arms) for each in list(routes or ())[1:]
        )
        self._chains = [self.chained, *others]
        self.events += [event for each in self._chains for event in each.prepare(options.iterations)]
        self._centres = self._sequential_centres() if options.method == "sequential" else None

        arms = ["all"] if self._wide is None else self._wide.table.layout.arms
        methods = dict.fromkeys(panel.columns.cells, "ante_dependence")
        self.model = {
            "engine": "ante_dependence",
            "methods": methods if self._wide is None else self._wide.methods(methods),
            "options": options.model_dump(mode="json"),
            "order": order,
            "order_table": table,
            "iterations": 1 if self._centres else self.chained.iterations,
            "prior": "flat in the coefficients and in the log of each residual variance",
            "df": self.chained.df,
            "maximum_likelihood": {
                arm: {"means": means.tolist(), "covariance": covariance.tolist()}
                for arm, (means, covariance) in zip(arms, self.chained.moments() or (), strict=False)
            },
            "text": self._text(order, highest),
            **({"trial": routes.filling.model_dump(exclude_unset=True)} if routes else {}),
        }

    def _table_panel(self, problem: Problem) -> tuple[Panel, Dropout]:
        for name, default in (
            ("after_dropout", "mar"),
            ("arms", "shared"),
            ("retrieved", None),
            ("round_to", None),
            ("subgroups", ()),
        ):
            if getattr(self.options, name) != default:
                raise PlanError("This needs a `trial` section, which names the arms.", ("imputation", name))
        columns, key = JointColumns(problem.dataset, problem.usable_columns), ("imputation", "sequence")
        numeric = [name for name in columns.values if not columns.is_categorical(name)]
        sequence = list(self.options.sequence or numeric)
        require_columns(sequence, problem.dataset.columns, key)
        if not sequence or not set(sequence) <= set(numeric) or len(set(sequence)) < len(sequence):
            raise PlanError("List the repeated measures once each: columns of numbers that vary.", key)
        panel = Panel(columns, [name for name in columns.values if name not in sequence], sequence)
        return panel, Dropout(panel)

    def _trial_routes(self, wide: WideTrial) -> Routes:
        options = self.options
        if options.sequence:
            raise PlanError(
                "The trial's visits are the sequence. Remove this key.", ("imputation", "sequence")
            )
        if options.method == "sequential" and wide.table.intercurrent.named_assumptions(
            options.after_dropout
        ):
            raise PlanError("The sequential method assumes MAR. Remove this key.", ("imputation", "method"))
        constant = wide.table.layout.plan.constant_covariates if options.method == "augmentation" else ()
        return Routes(wide, options.arms, options.after_dropout, options.retrieved, constant)

    def _sequential_centres(self) -> list[np.ndarray]:
        """The thesis's chapter 6: each regression is centred where the unstructured EM fit puts it."""
        panel, arms = self.chained.panel, self.options.arms
        require_numeric_gaps(panel)
        if arms == "separate":
            raise PlanError("The sequential method has one covariance for all arms.", ("imputation", "arms"))
        self.events = [
            *self.events,
            *ignored_values(np.isnan(panel.matrix[:, self.chained.regressions()[0].targets])),
        ]
        fitted = ChainedModel(panel, self.chained.dropout, None, arms).maximise()[0][1].parameters
        return projected_coefficients(panel, fitted.residuals[0], fitted.variances[0], self.chained.equations)

    def _text(self, order: int, highest: int) -> str:
        options, chained = self.options, self.chained
        structure = "an unstructured covariance" if order == highest else f"ante-dependence of order {order}"
        chosen = f", chosen by {str(options.order).upper()}" if options.order in ("aic", "bic") else ""
        sentences = [
            f"Missing values were drawn from a multivariate normal model with {structure}{chosen} (Zhang 2001)."
        ]
        if self._wide is not None:
            sentences.append(
                {
                    "shared": "Each arm has its own mean at each visit, and the arms share the covariance.",
                    "separate": "The model was fitted to each arm separately.",
                    "ignored": "The model ignores the arms.",
                }[options.arms]
            )
        if self._centres:
            sentences.append("Visits were imputed in one pass, around the EM estimates.")
        elif chained.is_exact:
            sentences.append("The pattern is monotone, so each set is an exact posterior draw.")
        else:
            sentences.append(
                f"Each set came from its own chain of {chained.iterations} data-augmentation steps."
            )
        if self._wide and self._routes:
            sentences += [*describe_filling(self._routes.filling), *self._wide.sentences()]
        return " ".join(sentences)

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        return {"order_of_ante_dependence": self.model["order_table"]} if self.model["order_table"] else {}

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_batch([rng])[0]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        chained, wide, routes = self.chained, self._wide, self._routes
        draws: Iterator[Draw]
        if self._centres:
            draws = (draw_stepwise(chained.panel, chained.equations, rng, self._centres) for rng in rngs)
        elif routes is None:
            draws = chained.draws(rngs)
        else:
            pairs = zip(self._chains, routes, strict=True)
            draws = map(
                routes.merged,
                zip(*(list(each.draws(rngs, route.recipients.fill)) for each, route in pairs), strict=True),
            )
        return [draw if wide is None else replace(draw, fills=wide.measured(draw.fills)) for draw in draws]

    def conditional_means(self) -> Iterator[np.ndarray]:
        """A trial's outcomes with each gap at its mean, on the scale of the imputation; then without each subject."""
        routes = list(self._routes or ())
        each_route = (
            each.conditional_means(route.recipients.fill)
            for each, route in zip(self._chains, routes, strict=True)
        )
        for means, *others in zip(*each_route, strict=True):
            for route, own in zip(routes[1:], others, strict=True):
                means[:, route.visits] = own[:, route.visits]
            yield means
