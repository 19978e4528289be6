"""The plan's `nonresponse` section."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from imputeflow.plan.data import Level
from imputeflow.section import Section


class NonresponsePlan(Section):
    """Each ratio is P(unknown | no event) / P(unknown | event); 1 is missing at random."""

    event: str
    arm: str | None = None
    reference: Level | None = None
    ratios: tuple[Annotated[float, Field(gt=0, allow_inf_nan=False)], ...] = Field(
        default=(0.25, 0.5, 1.0, 2.0, 4.0), min_length=1, max_length=25
    )

    @model_validator(mode="after")
    def _arms_have_a_reference(self) -> Self:
        if (self.arm is None) != (self.reference is None):
            raise ValueError("Give both `arm` and its `reference`, or neither.")
        return self
