"""The whole plan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Self

from pydantic import (
    Field,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from imputeflow import builtins
from imputeflow.endpoint import KEY as ENDPOINT_KEY
from imputeflow.endpoint import PLAIN_TABLE, Endpoint, parse_endpoint
from imputeflow.errors import ImputeflowError, PlanError
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import DataPlan, SourcePlan
from imputeflow.plan.estimands import EstimandEntry, PrimaryPlan
from imputeflow.plan.gates import GatesPlan, NotifyPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.nonresponse import NonresponsePlan
from imputeflow.plan.submission import SubmissionPlan
from imputeflow.plan.table_one import TableOnePlan
from imputeflow.registry import Registry
from imputeflow.section import Key, Section, parse_section

SECTIONS: Registry[type[Section]] = Registry("section", "imputeflow.sections", builtins.SECTIONS)


def _with_its_engine(imputation: ImputationPlan, endpoint: Endpoint) -> ImputationPlan:
    if "engine" in imputation.model_fields_set or endpoint.default_engine is None:
        return imputation
    return imputation.model_copy(update={"engine": endpoint.default_engine})


def _parse_step_section(name: str, given: object) -> Section | None:
    return None if given is None else parse_section(SECTIONS.load(name), given, (name,))


class Plan(Section):
    """A field of type Any is a step's own section, whose class `builtins.SECTIONS` names."""

    name: str | None = None
    data: DataPlan
    # Which match of a pattern is the newest, where the files themselves leave that in doubt.
    newest_cut: Literal["name", "modified"] | None = None
    # The path of a suite, or the suite itself.
    expectations: str | dict[str, Any] | None = None
    endpoint: Endpoint = Field(default=PLAIN_TABLE, alias="trial")
    imputation: ImputationPlan = Field(default=ImputationPlan(), validate_default=True)
    analyses: dict[str, AnalysisPlan] = {}
    table_one: TableOnePlan | None = None
    sensitivity: Any = None
    nonresponse: NonresponsePlan | None = None
    gates: GatesPlan | None = None
    notify: NotifyPlan | None = None
    estimands: dict[str, EstimandEntry] | None = Field(default=None, min_length=1)
    multiplicity: Any = None
    primary: PrimaryPlan | None = None
    submission: SubmissionPlan | None = None
    # A dry run with dummy arms, which `run --blinded` asks for.
    blinded: bool | None = None

    @field_validator("endpoint", mode="plain")
    @classmethod
    def _its_keys_choose_the_endpoint(cls, given: object) -> Endpoint:
        return parse_endpoint(given)

    @field_serializer("endpoint")
    def _a_plain_table_has_no_section(self, endpoint: Endpoint) -> Any:
        return None if endpoint == PLAIN_TABLE else endpoint

    @field_validator(*builtins.SECTIONS)
    @classmethod
    def _a_step_reads_its_section(cls, given: object, info: ValidationInfo) -> Section | None:
        return _parse_step_section(str(info.field_name), given)

    @field_validator("imputation")
    @classmethod
    def _the_endpoint_has_its_engine(cls, given: ImputationPlan, info: ValidationInfo) -> ImputationPlan:
        return _with_its_engine(given, info.data["endpoint"])

    @model_validator(mode="after")
    def _analyses_choose_m(self) -> Self:
        if self.analyses or self.estimands:
            self.__dict__["imputation"] = self.imputation.for_analyses()
        return self

    @field_validator("estimands")
    @classmethod
    def _estimands_hold_the_analyses(
        cls, given: dict[str, EstimandEntry] | None, info: ValidationInfo
    ) -> dict[str, EstimandEntry] | None:
        if given and info.data.get("analyses"):
            raise ValueError("Each estimand has its own `analyses`. Move the plan's into one of them.")
        if given and info.data.get("nonresponse"):
            raise ValueError("`nonresponse` belongs to no estimand. Give it a plan of its own.")
        if any(not name.strip() or "/" in name for name in given or ()):
            raise ValueError("Give each estimand a name, with no slash in it.")
        return given

    @property
    def sources(self) -> dict[Key, SourcePlan]:
        """Each table that is read, by its key."""
        found: dict[Key, SourcePlan] = {("data",): self.data}
        found |= {("data", "join", at): join for at, join in enumerate(self.data.join)}
        for name, entry in (self.estimands or {}).items():
            if entry.data and entry.data.path:
                found["estimands", name, "data"] = SourcePlan(path=entry.data.path)
        return found | {(ENDPOINT_KEY, key): table for key, table in self.endpoint.tables.items()}

    @property
    def files(self) -> dict[str, Key]:
        """The paths of the endpoints' files that are not tables, each with the key that names it."""
        endpoints = [self.endpoint, *(part.endpoint for part in self.parts().values())]
        return {path: (ENDPOINT_KEY, key) for each in endpoints for key, path in each.files.items()}

    @property
    def row_key(self) -> list[str]:
        """The columns that tell a row in one cut from the others. The first names the subject."""
        for plan in (self, *self.parts().values()):
            if plan.endpoint.row_key is not None:
                return list(plan.endpoint.row_key)
        return [self.data.id] if self.data.id else []

    def with_paths(self, path_of: Callable[[SourcePlan, Key], str]) -> "Plan":
        """The plan with another path for each table that is a file, a folder or a URL."""
        return self.with_sources(
            lambda each, key: (
                each.model_copy(update={"path": path_of(each, key)}) if each.is_local or each.is_url else each
            )
        )

    def with_sources(self, replaced: Callable[[SourcePlan, Key], SourcePlan]) -> "Plan":
        moved = {key: replaced(each, key) for key, each in self.sources.items()}
        data = moved["data",]
        if joins := tuple(each for key, each in moved.items() if key[:2] == ("data", "join")):
            data = data.model_copy(update={"join": joins})
        update: dict[str, object] = {"data": data}
        if tables := {key: moved[ENDPOINT_KEY, key] for key in self.endpoint.tables}:
            update["endpoint"] = self.endpoint.model_copy(update=tables)
        estimands = {}
        for name, entry in (self.estimands or {}).items():
            if entry.data and (own := moved.get(("estimands", name, "data"))):
                entry = entry.model_copy(update={"data": entry.data.model_copy(update={"path": own.path})})
            estimands[name] = entry
        return self.model_copy(update=update | ({"estimands": estimands} if estimands else {}))

    @property
    def row_choice(self) -> tuple[object, ...]:
        """Parts that agree in this have the same table."""
        return self.data.model_dump(), self.endpoint.row_choice(self.data)

    def parts(self) -> "dict[str | None, Plan]":
        """Each estimand as a plan of its own, by its name. A plan without any is its one part, under None."""
        if not self.estimands:
            return {None: self}
        parts: dict[str | None, Plan] = {}
        for name, entry in self.estimands.items():
            with in_estimand(self, name):
                parts[name] = self._for_estimand(entry)
        return parts

    def _for_estimand(self, entry: EstimandEntry) -> "Plan":
        keys, is_alike = self.endpoint.inherited_by(entry.trial)
        endpoint = parse_endpoint(keys)
        imputation = parse_section(
            ImputationPlan, entry.merged("imputation", self.imputation, is_alike), ("imputation",)
        )
        sensitivity = entry.merged("sensitivity", self.sensitivity, is_alike)
        own = {
            "data": entry.data.applied_to(self.data) if entry.data else self.data,
            "endpoint": endpoint,
            "imputation": _with_its_engine(imputation.for_analyses(), endpoint),
            "sensitivity": _parse_step_section("sensitivity", sensitivity or None),
            "analyses": entry.analyses,
        }
        return self.model_copy(
            update=own | {"estimands": None, "multiplicity": None, "primary": None, "blinded": None}
        )

    @field_validator("nonresponse")
    @classmethod
    def _rows_are_subjects(
        cls, given: NonresponsePlan | None, info: ValidationInfo
    ) -> NonresponsePlan | None:
        if given is not None and len(info.data["endpoint"].row_key or ()) > 1:
            raise ValueError(
                "This counts rows, and a long trial has one for each visit. Give it a plan of its own, on a "
                "table with one row for each subject."
            )
        return given


@contextmanager
def in_estimand(plan: Plan, name: str | None) -> Iterator[None]:
    """An error leads to the estimand's own key where it has one, and else names the estimand."""
    try:
        yield
    except ImputeflowError as error:
        if name is None or not plan.estimands:
            raise
        opening = f"Estimand '{name}': "
        if not isinstance(error, PlanError):
            error.args = (f"{opening}{error}",)
            raise
        section, inner, *_ = (*error.key, None, None)
        own = getattr(plan.estimands[name], str(section), None)
        if own and (section in ("analyses", "data") or inner in own or not _has_section(plan, str(section))):
            error.key = ("estimands", name, *error.key)
        else:
            error.message = opening + error.message
        raise


def _has_section(plan: Plan, section: str) -> bool:
    return plan.endpoint != PLAIN_TABLE if section == ENDPOINT_KEY else getattr(plan, section) is not None
