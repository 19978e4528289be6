"""The plan's `sensitivity` section."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, FiniteFloat, field_validator

from imputeflow.plan.data import label
from imputeflow.section import Section, one_or_many
from imputeflow.trial.keys import AfterDropout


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
