"""An analysis's `propensity`: the model of who is exposed, and the population that its weights stand for."""

from typing import Literal

from imputeflow.errors import PlanError
from imputeflow.plan.formula import Formula, parse_formula
from imputeflow.section import Key, Section

Target = Literal["ate", "att", "overlap"]


class PropensityPlan(Section):
    formula: str
    target: Target = "ate"

    def parsed(self, key: Key) -> Formula:
        """`key` is that of this section."""
        key = (*key, "formula")
        formula = parse_formula(self.formula, key)
        has_more = formula.offsets or formula.strata or formula.random or formula.trials
        if has_more or len(formula.response) != 1 or not formula.terms or not formula.intercept:
            raise PlanError("Write the exposure, then ~, then the confounders: 'exposed ~ age + sex'.", key)
        return formula
