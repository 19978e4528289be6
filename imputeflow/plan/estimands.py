"""The plan's `estimands` and `primary` sections."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import ColumnPlan, DataPlan, SourcePlan
from imputeflow.section import Section, one_or_many

# What an estimand keeps of the plan where its endpoint is of another kind.
_OF_ANY_ENDPOINT = {"imputation": ("m", "seed", "max_m", "mc_error_target")}


class RowsPlan(Section):
    """Other rows of the plan's table; or, with `path`, a table of its own."""

    where: str | None = None
    path: str | None = Field(default=None, min_length=1)
    columns: dict[str, ColumnPlan] | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.path is None and (self.where is None or self.columns is not None):
            raise ValueError("Give `where` for other rows of the plan's table, or `path` for another table.")
        if self.path is not None and SourcePlan(path=self.path).is_database_address:
            raise ValueError("An estimand's own table is a file. Export it to one.")
        return self

    def applied_to(self, data: DataPlan) -> DataPlan:
        if self.path is None:
            return data.model_copy(update={"where": self.where})
        return DataPlan(path=self.path, where=self.where, columns=self.columns or {})


class EstimandEntry(Section):
    """The keys that replace the plan's own. They are checked once they are merged with those."""

    data: RowsPlan | None = None
    trial: dict[str, Any] = {}
    imputation: dict[str, Any] = {}
    sensitivity: dict[str, Any] = {}
    analyses: dict[str, AnalysisPlan] = Field(min_length=1)

    def merged(self, name: str, inherited: Section | None, is_alike: bool) -> dict[str, Any]:
        """A section's keys, with this estimand's in their place."""
        keys = inherited.model_dump(exclude_unset=True, by_alias=True) if inherited else {}
        if not is_alike:
            keys = {key: value for key, value in keys.items() if key in _OF_ANY_ENDPOINT.get(name, ())}
        return keys | dict(getattr(self, name))


class PrimaryPlan(Section):
    estimand: str | None = None
    analysis: str | None = None
    terms: tuple[str, ...] = ()

    _listed = field_validator("terms", mode="before")(one_or_many)
