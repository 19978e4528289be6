"""The plan's `estimands`, `primary` and `multiplicity` sections."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from imputeflow.errors import PlanError
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import ColumnPlan, DataPlan, SourcePlan, label
from imputeflow.plan.section import Section, one_or_many

Adjustment = Literal["fixed_sequence", "holm", "hochberg"]


# What an estimand keeps of the plan where its endpoint is of another kind.
_OF_ANY_ENDPOINT = {
    "trial": ("subject", "subjects", "arm", "reference"),
    "imputation": ("m", "seed", "max_m", "mc_error_target"),
}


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

    @property
    def events_path(self) -> str | None:
        path = self.trial.get("intercurrent_events")
        return path if isinstance(path, str) else None

    def merged(self, name: str, inherited: Section | None, is_alike: bool = True) -> dict[str, Any]:
        """A section's keys, with this estimand's in their place."""
        keys = inherited.model_dump(exclude_unset=True, by_alias=True) if inherited else {}
        keys = keys if is_alike else {k: v for k, v in keys.items() if k in _OF_ANY_ENDPOINT.get(name, ())}
        own = dict(getattr(self, name))
        if isinstance(own.get("on_event"), Mapping):
            rules = dict(keys.get("on_event") or {})
            for kind, rule in own["on_event"].items():
                # Another strategy for the same event: what finds it stays, unless that is restated.
                found_by = {
                    k: v for k, v in rules.get(label(kind), {}).items() if k in ("if", "after", "day")
                }
                rules[label(kind)] = found_by | dict(rule) if isinstance(rule, Mapping) else rule
            own["on_event"] = rules
        if "subjects" in own:
            if (
                not keys.get("subjects")
                or not isinstance(own["subjects"], Mapping)
                or set(own["subjects"]) != {"where"}
            ):
                raise PlanError(
                    "An estimand chooses among the plan's subjects. Name their table in the plan's own "
                    "trial.subjects, and give only `where` here.",
                    (name, "subjects"),
                )
            own["subjects"] = keys["subjects"] | own["subjects"]
        return keys | own


class PrimaryPlan(Section):
    estimand: str | None = None
    analysis: str | None = None
    terms: tuple[str, ...] = ()

    _listed = field_validator("terms", mode="before")(one_or_many)


class HypothesisPlan(Section):
    """`estimand` is left out where the plan has none."""

    estimand: str | None = None
    analysis: str
    term: str


class MultiplicityPlan(Section):
    method: Adjustment
    alpha: float = Field(default=0.05, gt=0, lt=1)
    hypotheses: tuple[HypothesisPlan, ...] = Field(min_length=1)

    _listed = field_validator("hypotheses", mode="before")(one_or_many)
