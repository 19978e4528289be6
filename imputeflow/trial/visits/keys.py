"""The plan's `trial` section where the outcome is measured at visits."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from imputeflow.endpoint import Endpoint
from imputeflow.errors import PlanError
from imputeflow.plan.data import Level, Names, label
from imputeflow.plan.imputation import BY_THE_TABLE
from imputeflow.section import Key, Section, one_or_many
from imputeflow.trial.direction import Direction
from imputeflow.trial.keys import Assumption, BaselineAssumption, ModelAssumption, Trial, kind_of_outcome

NAMED_VALUES = ("baseline", "own_worst", "trial_worst", "failure")
WHAT_A_VALUE_IS = (
    f"Give a number on the outcome's scale, one of its levels, or one of: {', '.join(NAMED_VALUES)}."
)


class OnEvent(Section):
    """The strategy of ICH E9(R1) for one kind of intercurrent event, and perhaps the rule that finds it."""

    if_: str | None = Field(default=None, alias="if")
    after: str | None = None
    day: str | None = None
    strategy: Literal["treatment_policy", "hypothetical", "composite", "while_on_treatment"]
    assume: Assumption | None = None
    # A number, one of the outcome's levels, or one of `NAMED_VALUES`.
    value: FiniteFloat | str | None = None

    @field_validator("strategy", mode="before")
    @classmethod
    def _no_principal_stratum(cls, given: Any) -> Any:
        if given == "principal_stratum":
            raise ValueError(
                "Imputing outcomes cannot tell who belongs to a principal stratum. Choose treatment_policy, "
                "hypothetical, composite or while_on_treatment."
            )
        return given

    @field_validator("value", mode="before")
    @classmethod
    def _a_number_or_a_name(cls, given: Any) -> Any:
        if isinstance(given, bool):
            raise ValueError(f"{WHAT_A_VALUE_IS} Put a level such as No in quotes.")
        return given

    @model_validator(mode="after")
    def _keys_suit_the_strategy(self) -> Self:
        if self.strategy == "composite" and self.value is None:
            raise ValueError(f"A composite needs its `value`: a number, or one of {', '.join(NAMED_VALUES)}.")
        if self.strategy != "composite" and self.value is not None:
            raise ValueError("Only the composite strategy assigns a `value`. Remove it.")
        if self.overrides and self.assume is not None:
            raise ValueError(f"Under {self.strategy} no later outcome is imputed. Remove `assume`.")
        if (self.after is not None or self.day is not None) and self.if_ is None:
            raise ValueError(
                '`after` and `day` time the event that `if` finds. Add `if`, which may be "true".'
            )
        return self

    @property
    def finding(self) -> dict[str, str]:
        """The expressions that find and time the event, by their keys."""
        parts = {"if": self.if_, "after": self.after, "day": self.day}
        return {key: text for key, text in parts.items() if text}

    @property
    def rule(self) -> str | None:
        """What finds the event, as one text."""
        return "; ".join(f"{key} {text}" for key, text in self.finding.items()) or None

    @property
    def overrides(self) -> bool:
        return self.strategy in ("composite", "while_on_treatment")


class RetrievedPlan(Section):
    """The `retrieved` key of the `imputation` section: how `retrieved_dropout` uses its donors."""

    model: Literal["regression", "shift", "shift_by_visit"] = "regression"
    predictors: tuple[str, ...] | None = None
    visits: tuple[Level, ...] = ()
    min_donors: int | None = None
    fallback: tuple[Literal["pooled_arms", "shift", ModelAssumption, BaselineAssumption], ...] = ()

    _listed = field_validator("predictors", "visits", "fallback", mode="before")(one_or_many)

    @model_validator(mode="after")
    def _keys_suit_the_model(self) -> Self:
        is_set = (self.predictors is not None, self.visits, self.min_donors is not None)
        if self.model != "regression" and (any(is_set) or "pooled_arms" in self.fallback):
            raise ValueError(
                "`predictors`, `visits`, `min_donors` and `pooled_arms` belong to `model: regression`. Remove them."
            )
        return self


class TrialPlan(Trial):
    """A long table names `subject`, `visit` and one `outcome`; a wide one lists a column per visit."""

    file_keys = ("intercurrent_events",)
    keeps_subjects_without_rows = True

    visit: str | None = None
    outcome: str | tuple[str, ...]
    visits: tuple[Level, ...] = ()
    baseline_visit: Level | None = None
    constant_covariates: Names = ()
    # The path of a table, or its rows.
    intercurrent_events: str | tuple[dict[str, Level | None], ...] | None = None
    # These default to None, so that a plan which was locked without them is still the same plan.
    on_event: dict[str, OnEvent] | None = None
    baseline: str | None = None
    outcome_is: Literal["value", "change", "percent_change"] | None = None
    scale: Literal["identity", "log"] | None = None
    # Each visit's planned day, on the scale of an event's `day`.
    visit_days: dict[str, FiniteFloat] | None = None
    derived_rows: Literal["observed"] | None = None

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        return kind_of_outcome(keys) == "visits"

    @field_validator("intercurrent_events", mode="before")
    @classmethod
    def _a_frame_is_its_rows(cls, given: Any) -> Any:
        if hasattr(given, "notna"):
            return given.astype(object).where(given.notna(), None).to_dict("records")
        return str(given) if hasattr(given, "__fspath__") else given

    @field_validator("on_event", "visit_days", mode="before")
    @classmethod
    def _names_are_text(cls, given: Any) -> Any:
        return {label(kind): rule for kind, rule in given.items()} if isinstance(given, Mapping) else given

    @model_validator(mode="after")
    def _scales_agree(self) -> Self:
        if self.baseline is not None and self.baseline not in (*self.covariates, *self.constant_covariates):
            raise ValueError(f"`baseline` names one of the covariates. List '{self.baseline}' among them.")
        if self.baseline is not None and self.baseline_visit is not None:
            raise ValueError("Give `baseline` or `baseline_visit`, not both.")
        if self.is_change and self.baseline_visit is not None:
            raise ValueError("A change has no baseline visit. Name the baseline's column with `baseline`.")
        if self.is_change and self.scale == "log":
            raise ValueError(
                "A change has no logarithm. For `scale: log`, make the measured value the outcome."
            )
        for kind, rule in (self.on_event or {}).items():
            if rule.value in ("own_worst", "trial_worst") and self.better is None:
                raise ValueError(f"The worst value for '{kind}' needs `better`: lower or higher.")
            if self.scale == "log" and isinstance(rule.value, float) and rule.value <= 0:
                raise ValueError(
                    f"The value for '{kind}' has no logarithm. Give it on the measured scale, above 0."
                )
        return self

    @model_validator(mode="after")
    def _long_or_wide(self) -> Self:
        if isinstance(self.outcome, str) and (self.subject is None or self.visit is None):
            raise ValueError(
                "A long table needs `subject` and `visit`. For a wide table, list one column per visit "
                "under `outcome`."
            )
        if not isinstance(self.outcome, str):
            if self.visit is not None or not self.outcome:
                raise ValueError(
                    "A wide table lists one column per visit under `outcome`, and has no `visit`."
                )
            if self.visits and len(self.visits) != len(self.outcome):
                raise ValueError("`visits` must give one label for each column under `outcome`.")
        for kind, rule in (self.on_event or {}).items():
            if rule.after is not None and self.visit is None:
                raise ValueError(
                    f"`after` reads a row for each visit, which a wide table lacks. Remove it from '{kind}', or "
                    "list those events under `intercurrent_events`."
                )
            if rule.day is not None and self.visit_days is None:
                raise ValueError(
                    f"The `day` of '{kind}' is held against the visits' planned days. Add them, as in "
                    "visit_days: {4: 29, 8: 57}."
                )
        self._require_distinct_roles()
        return self

    def inherited_by(self, own: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
        """Where an estimand has another strategy for the same event, what finds it stays, unless that is restated."""
        keys, is_alike = super().inherited_by(own)
        if is_alike and self.on_event and isinstance(own.get("on_event"), Mapping):
            rules = self.model_dump(exclude_unset=True, by_alias=True)["on_event"]
            for kind, rule in own["on_event"].items():
                found_by = self.on_event[label(kind)].finding if label(kind) in self.on_event else {}
                rules[label(kind)] = found_by | dict(rule) if isinstance(rule, Mapping) else rule
            keys["on_event"] = rules
        return keys, is_alike

    @property
    def default_engine(self) -> str | None:
        return None if self.is_change or self.scale == "log" else BY_THE_TABLE

    @property
    def engine_kinds(self) -> tuple[str, ...]:
        return ("visits", "table")

    @property
    def visit_column(self) -> str | None:
        return self.visit

    @property
    def all_covariates(self) -> tuple[str, ...]:
        return (*self.covariates, *self.constant_covariates)

    @property
    def conditions(self) -> dict[Key, object]:
        return {
            ("trial", "on_event", kind, key): text
            for kind, rule in self.event_rules.items()
            for key, text in rule.finding.items()
        }

    def require_events(self) -> None:
        unfound = [kind for kind in self.on_event or () if kind not in self.event_rules]
        if unfound and self.intercurrent_events is None:
            raise PlanError(
                f"Nothing says who had the event '{unfound[0]}'. Name the table of events here, or give it an `if` "
                "under trial.on_event.",
                ("trial", "intercurrent_events"),
            )

    def require_baseline(self, needed_by: str) -> None:
        if self.baseline is None and self.baseline_visit is None:
            raise PlanError(f"{needed_by} needs the baseline. Name its column here.", ("trial", "baseline"))

    @property
    def direction(self) -> Direction:
        return Direction(self.better)

    def refuse_levels_as_values(self) -> None:
        """For an outcome that is a number."""
        for kind, rule in (self.on_event or {}).items():
            if isinstance(rule.value, str) and rule.value not in NAMED_VALUES:
                raise PlanError(WHAT_A_VALUE_IS, ("trial", "on_event", kind, "value"))

    @property
    def has_failures(self) -> bool:
        return any(rule.value == "failure" for rule in (self.on_event or {}).values())

    @property
    def measure(self) -> str:
        """What to call the outcome. A column that has one of ADaM's names keeps it."""
        by_name = {"CHG": "change", "PCHG": "percent_change"}.get(self.outcome_columns[0], "value")
        return str(self.outcome_is) if self.is_change else by_name

    @property
    def is_change(self) -> bool:
        return self.outcome_is in ("change", "percent_change")

    @property
    def event_rules(self) -> dict[str, OnEvent]:
        """The kinds of event that an `if` finds."""
        return {kind: rule for kind, rule in (self.on_event or {}).items() if rule.if_ is not None}

    @property
    def is_while_on_treatment(self) -> bool:
        return any(rule.strategy == "while_on_treatment" for rule in (self.on_event or {}).values())

    @property
    def logged_columns(self) -> tuple[str, ...]:
        """Those that are modelled by their logarithms."""
        return (*self.outcome_columns, *filter(None, [self.baseline])) if self.scale == "log" else ()

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return (self.outcome,) if isinstance(self.outcome, str) else self.outcome

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the section names."""
        keys = (name for name in (self.subject, self.visit) if name is not None)
        predictors = (*self.covariates, *self.constant_covariates, *self.auxiliary)
        return (*keys, self.arm, *self.outcome_columns, *predictors)

    @property
    def events_path(self) -> str | None:
        """The file of intercurrent events: an input of the run, like the table."""
        return self.intercurrent_events if isinstance(self.intercurrent_events, str) else None


def visits_of(endpoint: Endpoint) -> TrialPlan:
    """For the engines and models that serve no other endpoint."""
    assert isinstance(endpoint, TrialPlan)
    return endpoint
