"""The whole plan."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, Self

from pydantic import Discriminator, Field, Tag, ValidationInfo, field_validator, model_validator

from imputeflow.errors import ImputeflowError, PlanError
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import DataPlan, SourcePlan
from imputeflow.plan.estimands import EstimandEntry, MultiplicityPlan, PrimaryPlan
from imputeflow.plan.follow_up import FollowUpPlan, Trial, kind_of_trial, parse_trial
from imputeflow.plan.gates import GatesPlan, NotifyPlan
from imputeflow.plan.imputation import ImputationPlan
from imputeflow.plan.nonresponse import NonresponsePlan
from imputeflow.plan.section import Key, Section, parse_section
from imputeflow.plan.submission import SubmissionPlan
from imputeflow.plan.trial import SensitivityPlan, TrialPlan

_EitherTrial = Annotated[
    Annotated[TrialPlan, Tag("by visit")] | Annotated[FollowUpPlan, Tag("by time")],
    Discriminator(lambda given: "by visit" if kind_of_trial(given) == "visits" else "by time"),
]
_DEFAULT_ENGINES = {"time": "cox", "count": "negative_binomial"}


def _with_its_engine(imputation: ImputationPlan, trial: Trial | None) -> ImputationPlan:
    engine = _DEFAULT_ENGINES.get(kind_of_trial(trial))
    is_named = "engine" in imputation.model_fields_set
    return imputation if is_named or engine is None else imputation.model_copy(update={"engine": engine})


class Plan(Section):
    name: str | None = None
    data: DataPlan
    # Which match of a pattern is the newest, where the files themselves leave that in doubt.
    newest_cut: Literal["name", "modified"] | None = None
    expectations: str | None = None
    trial: _EitherTrial | None = None
    imputation: ImputationPlan = Field(default=ImputationPlan(), validate_default=True)
    analyses: dict[str, AnalysisPlan] = {}
    sensitivity: SensitivityPlan | None = None
    nonresponse: NonresponsePlan | None = None
    gates: GatesPlan | None = None
    notify: NotifyPlan | None = None
    estimands: dict[str, EstimandEntry] | None = Field(default=None, min_length=1)
    multiplicity: MultiplicityPlan | None = None
    primary: PrimaryPlan | None = None
    submission: SubmissionPlan | None = None

    @field_validator("imputation")
    @classmethod
    def _the_endpoint_has_its_engine(cls, given: ImputationPlan, info: ValidationInfo) -> ImputationPlan:
        return _with_its_engine(given, info.data.get("trial"))

    @model_validator(mode="after")
    def _analyses_choose_m(self) -> Self:
        if self.analyses or self.estimands:
            self.__dict__["imputation"] = self.imputation.for_analyses()
        return self

    @property
    def by_visit(self) -> TrialPlan | None:
        return self.trial if isinstance(self.trial, TrialPlan) else None

    @property
    def follow_up(self) -> FollowUpPlan | None:
        return self.trial if isinstance(self.trial, FollowUpPlan) else None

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
        return found | (
            {("trial", "subjects"): self.trial.subjects} if self.trial and self.trial.subjects else {}
        )

    def with_paths(self, path_of: Callable[[SourcePlan, Key], str]) -> "Plan":
        """The plan with another path for each table that is a file."""
        moved = {
            key: each if each.is_database_address else each.model_copy(update={"path": path_of(each, key)})
            for key, each in self.sources.items()
        }
        data = moved["data",]
        if joins := tuple(each for key, each in moved.items() if key[:2] == ("data", "join")):
            data = data.model_copy(update={"join": joins})
        update: dict[str, object] = {"data": data}
        estimands = {}
        if self.trial and self.trial.subjects:
            update["trial"] = self.trial.model_copy(update={"subjects": moved["trial", "subjects"]})
        for name, entry in (self.estimands or {}).items():
            if entry.data and (own := moved.get(("estimands", name, "data"))):
                entry = entry.model_copy(update={"data": entry.data.model_copy(update={"path": own.path})})
            estimands[name] = entry
        return self.model_copy(update=update | ({"estimands": estimands} if estimands else {}))

    @property
    def row_choice(self) -> tuple[object, ...]:
        """Parts that agree in this have the same table."""
        trial = self.trial
        if trial is None or (trial.subjects is None and self.data.where is None):
            return self.data.model_dump(), None
        return self.data.model_dump(), (trial.subjects and trial.subjects.where, trial.columns)

    def parts(self) -> "dict[str | None, Plan]":
        """Each estimand as a plan of its own, by its name. A plan without any is its one part, under None."""
        if not self.estimands:
            return {None: self}
        parts: dict[str | None, Plan] = {}
        for name, entry in self.estimands.items():
            names_endpoint = not entry.trial.keys().isdisjoint({"outcome", "censor", "event", "count"})
            kind = kind_of_trial(entry.trial | ({"time": ""} if "event" in entry.trial else {}))
            is_alike = self.trial is None or not names_endpoint or kind == kind_of_trial(self.trial)
            with in_estimand(self, name):
                trial = parse_trial(entry.merged("trial", self.trial, is_alike))
                imputation, sensitivity = (
                    entry.merged(key, getattr(self, key), is_alike) for key in ("imputation", "sensitivity")
                )
                own: dict[str, object] = {
                    "data": entry.data.applied_to(self.data) if entry.data else self.data,
                    "trial": trial,
                    "imputation": _with_its_engine(
                        parse_section(ImputationPlan, imputation, ("imputation",)).for_analyses(), trial
                    ),
                    "sensitivity": parse_section(SensitivityPlan, sensitivity, ("sensitivity",))
                    if sensitivity
                    else None,
                }
            parts[name] = self.model_copy(
                update=own
                | {"analyses": entry.analyses, "estimands": None, "multiplicity": None, "primary": None}
            )
        return parts

    @field_validator("nonresponse")
    @classmethod
    def _rows_are_subjects(
        cls, given: NonresponsePlan | None, info: ValidationInfo
    ) -> NonresponsePlan | None:
        if given is not None and getattr(info.data.get("trial"), "visit", None) is not None:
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
        if own and (section in ("analyses", "data") or inner in own or getattr(plan, str(section)) is None):
            error.key = ("estimands", name, *error.key)
        else:
            error.message = opening + error.message
        raise
