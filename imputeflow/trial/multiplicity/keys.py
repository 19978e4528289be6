"""The plan's `multiplicity` section."""

from pydantic import Field, field_validator

from imputeflow.pooling.multiplicity import Adjustment
from imputeflow.section import Section, one_or_many


class HypothesisPlan(Section):
    """`estimand` is left out where the plan has none."""

    estimand: str | None = None
    analysis: str
    term: str


class MultiplicityPlan(Section):
    method: Adjustment
    alpha: float = Field(default=0.05, gt=0, lt=1)
    hypotheses: tuple[HypothesisPlan, ...] = Field(min_length=1)
    # In the hypotheses' order.
    weights: tuple[float, ...] | None = None
    transitions: tuple[tuple[float, ...], ...] | None = None

    _listed = field_validator("hypotheses", mode="before")(one_or_many)
