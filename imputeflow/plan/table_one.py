"""The plan's `table_one`: the columns that describe the sample."""

from typing import Self

from pydantic import Field, field_validator, model_validator

from imputeflow.plan.survey import SurveyPlan
from imputeflow.section import Section, one_or_many


class TableOnePlan(Section):
    """Of a `survey` only the weights matter, since nothing is tested."""

    columns: tuple[str, ...] = Field(min_length=1)
    by: str | None = None
    where: str | None = None
    weights: str | None = None
    survey: SurveyPlan | None = None

    _listed = field_validator("columns", mode="before")(one_or_many)

    @model_validator(mode="after")
    def _one_source_of_weights(self) -> Self:
        if self.weights and self.survey:
            raise ValueError("`survey` has its own weights. Remove `weights`.")
        return self

    @property
    def weight_text(self) -> str | None:
        return self.survey.weights if self.survey else self.weights
