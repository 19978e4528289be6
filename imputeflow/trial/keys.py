"""The keys of the plan's `trial` section that every kind of outcome has."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import field_validator

from imputeflow.endpoint import Aspect, Endpoint
from imputeflow.errors import PlanError
from imputeflow.plan.data import DataPlan, Level, Names, SubjectsPlan
from imputeflow.section import Section
from imputeflow.trial.direction import Better

# Those that the imputation model itself expresses.
ModelAssumption = Literal[
    "mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean_carried_forward"
]
BaselineAssumption = Literal["washout", "washout_all_arms", "return_to_baseline", "baseline_plus_noise"]
Assumption = Literal[ModelAssumption, "retrieved_dropout", BaselineAssumption]
# Only a time to an event, or a count, has the extremes.
Extreme = Literal["event_at_dropout", "event_free", "worst_case", "best_case"]
AfterDropout = Literal[Assumption, Extreme]
# What an estimand keeps of the plan's section where its outcome is of another kind.
_OF_ANY_OUTCOME = ("subject", "subjects", "arm", "reference")


class EstimandPlan(Section):
    """The five attributes of an estimand in ICH E9(R1), in the user's words."""

    population: str | None = None
    treatment: str | None = None
    variable: str | None = None
    intercurrent_events: str | dict[str, str] | None = None
    summary: str | None = None


class Trial(Endpoint):
    """Subjects in arms."""

    table_keys = ("subjects",)
    defining_keys: ClassVar[Mapping[str, Aspect]] = {
        "subjects": Aspect.POPULATION,
        **dict.fromkeys(("arm", "reference"), Aspect.COMPARISON),
        **dict.fromkeys(
            ("outcome", "outcome_is", "scale", "time", "censor", "event", "count"), Aspect.OUTCOME
        ),
        **dict.fromkeys(("visit", "baseline", "baseline_visit", "planned_end"), Aspect.OUTCOME),
        "derived_rows": Aspect.ROWS,
        "on_event": Aspect.INTERCURRENT_EVENTS,
        "dropout": Aspect.ASSUMPTION,
    }
    follows_analyses = False
    always_imputes = False
    completes_observed_values = True
    # Whether a subject whose rows `data.where` removes can still be imputed.
    keeps_subjects_without_rows: ClassVar[bool]

    subject: str | None = None
    subjects: SubjectsPlan | None = None
    arm: str
    reference: Level
    covariates: Names = ()
    auxiliary: Names = ()
    better: Better | None = None
    estimand: EstimandPlan | None = None
    # Of `time`, or of visits that are numbers. It only labels the axes.
    time_unit: str | None = None

    @field_validator("subjects", mode="before")
    @classmethod
    def _a_path_alone(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) or hasattr(given, "__fspath__") else given

    def _require_distinct_roles(self) -> None:
        if self.subjects is not None and self.subject is None:
            raise ValueError("`subjects` is matched by the column that `subject` names. Add `subject`.")
        for name in self.columns:
            if self.columns.count(name) > 1:
                raise ValueError(f"Column '{name}' has two roles. Name it once.")

    @property
    @abstractmethod
    def outcome_columns(self) -> tuple[str, ...]: ...

    @property
    def visit_column(self) -> str | None:
        """That of a table with a row for each subject and visit."""
        return None

    @property
    def all_covariates(self) -> tuple[str, ...]:
        return self.covariates

    @property
    def row_key(self) -> tuple[str, ...]:
        return tuple(name for name in (self.subject, self.visit_column) if name)

    @property
    def measured_columns(self) -> tuple[str, ...]:
        return tuple(name for name in self.columns if name not in (*self.row_key, self.arm))

    @property
    def analysed_columns(self) -> tuple[str, ...]:
        return (*self.outcome_columns, self.arm)

    def row_choice(self, data: DataPlan) -> object:
        if self.subjects is None and data.where is None:
            return None
        return self.subjects and self.subjects.where, self.columns

    def inherited_by(self, own: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
        keys = self.model_dump(exclude_unset=True, by_alias=True)
        names_its_outcome = not own.keys().isdisjoint({"outcome", "censor", "event", "count"})
        is_alike = not names_its_outcome or kind_of_outcome(own) == kind_of_outcome(keys)
        if not is_alike:
            keys = {key: value for key, value in keys.items() if key in _OF_ANY_OUTCOME}
        if "subjects" in own:
            own = {**own, "subjects": _chosen_subjects(keys.get("subjects"), own["subjects"])}
        return keys | dict(own), is_alike


def kind_of_outcome(keys: Mapping[str, Any]) -> Literal["visits", "time", "count"]:
    if keys.get("count") is not None:
        return "count"
    has_time = any(keys.get(name) is not None for name in ("time", "censor", "event", "planned_end"))
    return "time" if has_time else "visits"


def _chosen_subjects(inherited: dict[str, Any] | None, own: object) -> dict[str, Any]:
    if not inherited or not isinstance(own, Mapping) or set(own) != {"where"}:
        raise PlanError(
            "An estimand chooses among the plan's subjects. Name their table in the plan's own "
            "trial.subjects, and give only `where` here.",
            ("trial", "subjects"),
        )
    return inherited | dict(own)
