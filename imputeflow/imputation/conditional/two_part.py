"""Semicontinuous columns: a point mass at zero, and a law for the positive values."""

from dataclasses import dataclass

import numpy as np
from pydantic import field_validator

from imputeflow.errors import PlanError
from imputeflow.imputation.conditional.model import ConditionalModel, Method, MethodPlan
from imputeflow.imputation.conditional.multinomial import Logistic
from imputeflow.imputation.conditional.predictive import Predictive, Sampled
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.imputation.conditional.scales import Scale
from imputeflow.section import Section


class TwoPartOptions(Section):
    positive: MethodPlan = MethodPlan(name="pmm")

    @field_validator("positive")
    @classmethod
    def _a_model_for_numbers(cls, plan: MethodPlan) -> MethodPlan:
        try:
            model_class = Method.resolve(plan).model_class
        except PlanError as error:
            raise ValueError(str(error)) from None
        if "continuous" not in model_class.column_types or model_class is TwoPart:
            raise ValueError(f"'{plan.name}' cannot draw the positive part. Use pmm, normal or gamma.")
        if plan.round_to_observed or (plan.transform and model_class.copies_donors):
            raise ValueError("The positive part takes no rounding, and no transform with a donor method.")
        return plan


class TwoPart(ConditionalModel):
    """Logistic regression for y > 0, then the `positive` method fitted to the positive rows and truncated
    above zero. Raghunathan et al. (2001), section 2."""

    Options = TwoPartOptions
    column_types = ("semicontinuous", "continuous", "count")
    title = "a two-part model"

    def __init__(self, options: TwoPartOptions) -> None:
        super().__init__(options)
        self._occurrence = Logistic(Section())
        self._amount = Method.resolve(options.positive).new()

    def objection(self, observed: np.ndarray) -> str | None:
        return "values of 0 or more" if observed.min() < 0 else self._amount.objection(observed[observed > 0])

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        positive = regression.y > 0
        chance = np.ones(regression.cell_count)
        if not positive.all():
            chance = self._occurrence.fit(regression.with_response(positive * 1.0), rng).probabilities[:, 1]
        amounts = regression.y[positive]
        if amounts.min() == amounts.max():
            return _TwoPartCells(
                chance, Sampled(lambda _, cells: np.full(len(cells), amounts[0])), Scale(), 0.0
            )
        scale = Scale.choose(self.options.positive.transform, amounts, regression.x_fit[positive])
        law = self._amount.fit(regression.with_response(scale.forward(amounts), positive), rng)
        return _TwoPartCells(chance, law, scale, 1.0 if regression.whole_numbers else amounts.min() * 1e-6)


@dataclass(eq=False)
class _TwoPartCells(Predictive):
    chance: np.ndarray
    amount: Predictive
    scale: Scale
    least: float

    def sample(self, rng: np.random.Generator, cells: np.ndarray) -> np.ndarray:
        values = np.zeros(len(cells))
        positive = np.flatnonzero(rng.random(len(cells)) < self.chance[cells])
        low, high = self.scale.forward_bounds(
            np.full(len(positive), self.least), np.full(len(positive), np.inf)
        )
        values[positive] = self.scale.back(
            self.amount.sample_within(rng, cells[positive], low, high).clip(low, high)
        )
        return values
