"""The plan's `trial` and `sensitivity` sections."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from imputeflow.errors import PlanError
from imputeflow.plan.data import Level, SubjectsPlan, label
from imputeflow.plan.direction import Better, Direction
from imputeflow.plan.section import Section, one_or_many

# Those that the imputation model itself expresses.
ModelAssumption = Literal[
    "mar", "jump_to_reference", "copy_reference", "copy_increments", "last_mean_carried_forward"
]
BaselineAssumption = Literal["washout", "washout_all_arms", "return_to_baseline", "baseline_plus_noise"]
Assumption = Literal[ModelAssumption, "retrieved_dropout", BaselineAssumption]
# Only a time to an event, or a count, has the extremes.
Extreme = Literal["event_at_dropout", "event_free", "worst_case", "best_case"]
AfterDropout = Literal[Assumption, Extreme]
_NAMED_VALUES = ("baseline", "own_worst", "trial_worst", "failure")


class OnEvent(Section):
    """The strategy of ICH E9(R1) for one kind of intercurrent event, and perhaps the rule that finds it."""

    if_: str | None = Field(default=None, alias="if")
    after: str | None = None
    day: str | None = None
    strategy: Literal["treatment_policy", "hypothetical", "composite", "while_on_treatment"]
    assume: Assumption | None = None
    value: FiniteFloat | Literal["baseline", "own_worst", "trial_worst", "failure"] | None = None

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
        if isinstance(given, bool) or (isinstance(given, str) and given not in _NAMED_VALUES):
            raise ValueError(f"Give a number on the outcome's scale, or one of: {', '.join(_NAMED_VALUES)}.")
        return given

    @model_validator(mode="after")
    def _keys_suit_the_strategy(self) -> Self:
        if self.strategy == "composite" and self.value is None:
            raise ValueError(
                f"A composite needs its `value`: a number, or one of {', '.join(_NAMED_VALUES)}."
            )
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


class EstimandPlan(Section):
    """The five attributes of an estimand in ICH E9(R1), in the user's words."""

    population: str | None = None
    treatment: str | None = None
    variable: str | None = None
    intercurrent_events: str | dict[str, str] | None = None
    summary: str | None = None


class TrialPlan(Section):
    """A long table names `subject`, `visit` and one `outcome`; a wide one lists a column per visit."""

    subject: str | None = None
    visit: str | None = None
    outcome: str | tuple[str, ...]
    arm: str
    reference: Level
    visits: tuple[Level, ...] = ()
    baseline_visit: Level | None = None
    covariates: tuple[str, ...] = ()
    constant_covariates: tuple[str, ...] = ()
    auxiliary: tuple[str, ...] = ()
    # The path of a table, or its rows.
    intercurrent_events: str | tuple[dict[str, Level | None], ...] | None = None
    estimand: EstimandPlan | None = None
    # These default to None, so that a plan which was locked without them is still the same plan.
    subjects: SubjectsPlan | None = None
    on_event: dict[str, OnEvent] | None = None
    baseline: str | None = None
    outcome_is: Literal["value", "change", "percent_change"] | None = None
    better: Better | None = None
    scale: Literal["identity", "log"] | None = None
    # Each visit's planned day, on the scale of an event's `day`.
    visit_days: dict[str, FiniteFloat] | None = None
    derived_rows: Literal["observed"] | None = None

    _listed = field_validator("covariates", "constant_covariates", "auxiliary", mode="before")(one_or_many)

    @field_validator("intercurrent_events", mode="before")
    @classmethod
    def _a_frame_is_its_rows(cls, given: Any) -> Any:
        if hasattr(given, "notna"):
            return given.astype(object).where(given.notna(), None).to_dict("records")
        return str(given) if hasattr(given, "__fspath__") else given

    @field_validator("subjects", mode="before")
    @classmethod
    def _a_path_alone(cls, given: Any) -> Any:
        return {"path": given} if isinstance(given, str) or hasattr(given, "__fspath__") else given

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
        if self.subjects is not None and self.subject is None:
            raise ValueError("`subjects` is matched by the column that `subject` names. Add `subject`.")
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
        for name in self.columns:
            if self.columns.count(name) > 1:
                raise ValueError(f"Column '{name}' has two roles. Name it once.")
        return self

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


class SensitivityPlan(Section):
    """`deltas` lists shifts by arm; `visits` weights the shift by visit, and is 1 everywhere if absent.

    A time or a count takes `multipliers` instead, each to the power that `reasons` gives the dropout's reason.
    """

    deltas: dict[str, tuple[FiniteFloat, ...]] = {}
    visits: dict[str, FiniteFloat] = {}
    multipliers: dict[str, tuple[Annotated[FiniteFloat, Field(gt=0)], ...]] | None = None
    reasons: dict[str, FiniteFloat] | None = None
    assumptions: tuple[AfterDropout, ...] = ()
    responders: Literal["exhaustive"] | None = None
    analysis: str | None = None
    terms: tuple[str, ...] = ()
    alpha: float = Field(default=0.05, gt=0, lt=1)

    _listed = field_validator("assumptions", "terms", mode="before")(one_or_many)

    @field_validator("deltas", "visits", "multipliers", "reasons", mode="before")
    @classmethod
    def _labels_are_text(cls, given: Any, info: Any) -> Any:
        if info.field_name in ("visits", "reasons") and isinstance(given, list | tuple | str | int | float):
            given = dict.fromkeys(one_or_many(given), 1)
        if not isinstance(given, Mapping):
            return given
        listed = one_or_many if info.field_name in ("deltas", "multipliers") else lambda value: value
        return {label(name): listed(value) for name, value in given.items()}

    @field_validator("deltas", "multipliers")
    @classmethod
    def _none_is_empty(
        cls, given: dict[str, tuple[float, ...]] | None
    ) -> dict[str, tuple[float, ...]] | None:
        if not all((given or {}).values()):
            raise ValueError("List at least one value for each arm that is named.")
        return given
