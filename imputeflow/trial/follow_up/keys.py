"""The plan's `trial` section where each subject has one row: a time to an event, or a count over a time."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import Field, FiniteFloat, field_serializer, field_validator, model_validator

from imputeflow.errors import PlanError
from imputeflow.plan.data import Names, label
from imputeflow.section import one_or_many
from imputeflow.trial.direction import Direction
from imputeflow.trial.keys import AfterDropout, Trial, kind_of_outcome
from imputeflow.trial.visits.keys import TrialPlan

_OF_VISITS = TrialPlan.model_fields.keys() - Trial.model_fields.keys()
# What a reason with no assumption of its own follows.
_DEFAULT = "after_dropout"


class FollowUpPlan(Trial):
    """`dropout` gives the reasons that are imputed, each with its own assumption or None; or it is "all"."""

    keeps_subjects_without_rows = False

    time: str
    censor: str | None = None
    event: str | None = None
    count: str | None = None
    planned_end: FiniteFloat | str | None = Field(default=None, union_mode="left_to_right")
    reason: str | None = None
    dropout: dict[str, AfterDropout | None] | Literal["all"] | None = None
    strata: Names = ()

    @classmethod
    def claims(cls, keys: Mapping[str, Any]) -> bool:
        return kind_of_outcome(keys) != "visits"

    @model_validator(mode="before")
    @classmethod
    def _no_visits(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and (keys := sorted(_OF_VISITS & set(given))):
            raise ValueError(f"A trial with `time` has no visits. Remove `{keys[0]}`, or else `time`.")
        return given

    @field_validator("dropout", mode="before")
    @classmethod
    def _a_list_keeps_the_default(cls, given: Any) -> Any:
        if given is None or given == "all":
            return given
        pairs = given if isinstance(given, Mapping) else dict.fromkeys(one_or_many(given))
        return {
            label(reason): None if assumption == _DEFAULT else assumption or None
            for reason, assumption in pairs.items()
        }

    @field_serializer("dropout")
    def _every_reason_is_written(self, dropout: Any) -> Any:
        """A key with no value would read as a key left out, in a report and against a lock."""
        if not isinstance(dropout, dict):
            return dropout
        return {reason: assumption or _DEFAULT for reason, assumption in dropout.items()}

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if sum(each is not None for each in (self.censor, self.event, self.count)) != 1:
            raise ValueError(
                "Give exactly one of `censor` (0 is an event), `event` (1 is an event) and `count`."
            )
        if (self.event or "").upper() == "CNSR":
            raise ValueError(
                "In CNSR an event is 0, so `event` would invert the endpoint. Write `censor: CNSR`."
            )
        if self.listed_reasons and self.reason is None:
            raise ValueError("`dropout` lists values of a column. Name it with `reason`.")
        self._require_distinct_roles()
        return self

    def require_dropouts(self) -> None:
        """Imputing needs to know who left early, and which of them could still have had events."""
        if self.planned_end is None:
            raise PlanError(
                "Dropouts are imputed up to the end of their planned follow-up. Add it, as in `planned_end: 365`; "
                "or give each analysis `imputed: false`.",
                ("trial", "planned_end"),
            )
        if self.reason is not None and self.dropout is None:
            raise PlanError(
                f"Say which values of '{self.reason}' make a dropout, as in `dropout: [Lost to follow-up, Withdrew "
                "consent]`. Leave out death, which no event can follow. `dropout: all` imputes all who left early.",
                ("trial", "dropout"),
            )

    @property
    def default_engine(self) -> str:
        return "negative_binomial" if self.count else "cox"

    @property
    def engine_kinds(self) -> tuple[str, ...]:
        return ("count",) if self.count else ("time",)

    @property
    def listed_reasons(self) -> dict[str, AfterDropout | None] | None:
        return self.dropout if isinstance(self.dropout, dict) else None

    @property
    def direction(self) -> Direction:
        """Unless the plan says otherwise, an event is bad."""
        return Direction(self.better or "lower")

    @property
    def outcome(self) -> str:
        """The column of the flag or the count."""
        return str(self.censor or self.event or self.count)

    @property
    def outcome_columns(self) -> tuple[str, ...]:
        return (self.time, self.outcome)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that are modelled, and the subject's."""
        modelled = (self.arm, *self.outcome_columns, *self.covariates, *self.auxiliary, *self.strata)
        return (*filter(None, [self.subject]), *modelled)
