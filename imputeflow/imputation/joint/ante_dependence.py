"""Multiple imputation of repeated measures under ante-dependence (Zhang 2001).

At order g, a visit depends on the covariates and on the g visits before it, and given those on no earlier one.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import field_validator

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
from imputeflow.plan.limits import Iterations
from imputeflow.section import Section


class AnteDependenceOptions(Section):
    order: int | Literal["full", "aic", "bic"] = "full"
    method: Literal["augmentation", "sequential"] = "augmentation"
    iterations: Iterations | None = None
    sequence: tuple[str, ...] = ()

    @field_validator("order", mode="before")
    @classmethod
    def _a_count_or_a_rule(cls, given: Any) -> Any:
        given = given.lower() if isinstance(given, str) else given
        if given not in ("full", "aic", "bic") and not str(given).isdigit():
            raise ValueError("The order must be a whole number from 0, or full, aic or bic.")
        return given


class AnteDependence(Engine):
    Options: ClassVar[type[Section]] = AnteDependenceOptions

    def __init__(self, problem: Problem, options: AnteDependenceOptions) -> None:
        self.options = options
        panel = self._panel(problem)
        self.dataset = problem.dataset
        self.cells = panel.columns.cells
        self.events = list(panel.columns.events)
        self._fit(panel, Dropout(panel), "shared", ["all"])

    def _panel(self, problem: Problem) -> Panel:
        columns, key = JointColumns(problem.dataset, problem.usable_columns), ("imputation", "sequence")
        numeric = [name for name in columns.values if not columns.is_categorical(name)]
        sequence = list(self.options.sequence or numeric)
        require_columns(sequence, problem.dataset.columns, key)
        if not sequence or not set(sequence) <= set(numeric) or len(set(sequence)) < len(sequence):
            raise PlanError("List the repeated measures once each: columns of numbers that vary.", key)
        return Panel(columns, [name for name in columns.values if name not in sequence], sequence)

    def _fit(self, panel: Panel, dropout: Dropout, arms: str, arm_names: Sequence[str]) -> None:
        """Chooses the order, prepares the chain and describes it. `arms` says what the panel's groups share."""
        options, highest = self.options, len(panel.sequence) - 1
        table = order_table(panel, dropout, arms) if options.order in ("aic", "bic") else []
        if table:
            self.order = min(table, key=lambda row: row[str(options.order)])["order"]
        else:
            self.order = highest if isinstance(options.order, str) else options.order
        if self.order > highest:
            raise PlanError(
                f"With {highest + 1} visits the order is at most {highest}.", ("imputation", "order")
            )
        self.chained = ChainedModel(panel, dropout, self.order, arms)
        self.events = [*self.events, *self.chained.prepare(options.iterations)]
        self._centres = self._sequential_centres(arms) if options.method == "sequential" else None
        self.model = {
            "engine": "ante_dependence",
            "methods": dict.fromkeys(panel.columns.cells, "ante_dependence"),
            "options": options.model_dump(mode="json"),
            "order": self.order,
            "order_table": table,
            "iterations": 1 if self._centres else self.chained.iterations,
            "prior": "flat in the coefficients and in the log of each residual variance",
            "df": self.chained.df,
            "maximum_likelihood": {
                arm: {"means": means.tolist(), "covariance": covariance.tolist()}
                for arm, (means, covariance) in zip(arm_names, self.chained.moments() or (), strict=False)
            },
            "text": " ".join(self._sentences()),
        }

    def _sequential_centres(self, arms: str) -> list[np.ndarray]:
        """The thesis's chapter 6: each regression is centred where the unstructured EM fit puts it."""
        panel = self.chained.panel
        require_numeric_gaps(panel)
        if arms == "separate":
            raise PlanError("The sequential method has one covariance for all arms.", ("imputation", "arms"))
        self.events = [
            *self.events,
            *ignored_values(np.isnan(panel.matrix[:, self.chained.regressions()[0].targets])),
        ]
        fitted = ChainedModel(panel, self.chained.dropout, None, arms).maximise()[0][1].parameters
        return projected_coefficients(panel, fitted.residuals[0], fitted.variances[0], self.chained.equations)

    def _sentences(self) -> list[str]:
        return [self._model_sentence(), self._sampler_sentence()]

    def _model_sentence(self) -> str:
        is_full = self.order == len(self.chained.panel.sequence) - 1
        structure = "an unstructured covariance" if is_full else f"ante-dependence of order {self.order}"
        if self.options.order in ("aic", "bic"):
            structure += f", chosen by {str(self.options.order).upper()}"
        return f"Missing values were drawn from a multivariate normal model with {structure} (Zhang 2001)."

    def _sampler_sentence(self) -> str:
        if self._centres:
            return "Visits were imputed in one pass, around the EM estimates."
        if self.chained.is_exact:
            return "The pattern is monotone, so each set is an exact posterior draw."
        return f"Each set came from its own chain of {self.chained.iterations} data-augmentation steps."

    def diagnose(self, draws: Sequence[Draw]) -> dict[str, Any]:
        return {"order_of_ante_dependence": self.model["order_table"]} if self.model["order_table"] else {}

    def draw(self, rng: np.random.Generator) -> Draw:
        return self.draw_batch([rng])[0]

    def draw_batch(self, rngs: Sequence[np.random.Generator]) -> list[Draw]:
        chained = self.chained
        if self._centres:
            return [draw_stepwise(chained.panel, chained.equations, rng, self._centres) for rng in rngs]
        return list(chained.draws(rngs))
