"""The plan's `gates` and `notify` sections: what stops a data cut, and who hears of it."""

from typing import Any, Literal

from pydantic import Field, field_validator, model_validator

from imputeflow.section import Section, one_or_many


class Gate(Section):
    """Trips when its measure is above `max`. A bare number stands for {max: number}."""

    max: float = Field(ge=0, allow_inf_nan=False)
    action: Literal["warn", "fail"] = "fail"

    @model_validator(mode="before")
    @classmethod
    def _a_number_is_the_limit(cls, given: Any) -> Any:
        return (
            {"max": given} if isinstance(given, int | float | str) and not isinstance(given, bool) else given
        )


class GatesPlan(Section):
    missing_share: Gate | None = None
    missing_rise: Gate | None = None
    lost_subjects: Gate | None = None
    changed_values: Gate | None = None
    new_levels: Gate | None = None
    estimate_shift: Gate | None = None
    rhat: Gate | None = None
    fmi: Gate | None = None

    @field_validator("missing_share", "missing_rise", "fmi")
    @classmethod
    def _a_share_is_at_most_one(cls, gate: Gate | None) -> Gate | None:
        if gate and gate.max > 1:
            raise ValueError("This limit is a share from 0 to 1. Write 30% as 0.3.")
        return gate


Outcome = Literal["finished", "warned", "rejected", "failed"]


class NotifyPlan(Section):
    blocks: tuple[str, ...] = Field(min_length=1)
    when: tuple[Outcome, ...] = ("warned", "rejected", "failed")

    _listed = field_validator("blocks", "when", mode="before")(one_or_many)

    @field_validator("blocks")
    @classmethod
    def _blocks_have_a_type(cls, blocks: tuple[str, ...]) -> tuple[str, ...]:
        if any(block.count("/") != 1 for block in blocks):
            raise ValueError("Name a saved Prefect block as TYPE/NAME, such as slack-webhook/statistics.")
        return blocks
