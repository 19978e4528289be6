"""The plan's `submission` section: what the exports hold, and their names and titles."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from imputeflow.plan.data import Names, label
from imputeflow.section import Section, one_or_many, parse_section

_Decimals = Annotated[int, Field(ge=0, le=6)]


class ParameterPlan(Section):
    code: str = Field(pattern=r"^[A-Z][A-Z0-9_]{0,7}$")
    name: str


class OutputPlan(Section):
    """The tables or figures of one kind, of every estimand and analysis unless one is named.

    `title` replaces the lines that say what is shown, and `footnotes` stand before ours.
    """

    show: str
    estimand: str | None = None
    analysis: str | None = None
    number: str | None = None
    title: Names = ()
    population: str | None = None
    footnotes: Names = ()

    @field_validator("number", mode="before")
    @classmethod
    def _is_text(cls, given: Any) -> Any:
        if isinstance(given, float):
            raise ValueError('Put it in quotes, as in "14.10", so that it keeps every digit.')
        return label(given) if isinstance(given, int) else given


class SubmissionPlan(Section):
    study: str | None = None
    dataset: str | None = None
    label: str | None = None
    parameter: ParameterPlan | None = None
    rename: dict[str, str] = {}
    labels: dict[str, str] = {}
    # One number, or one for each parameter: by its code, its outcome column or its estimand.
    decimals: _Decimals | dict[str, _Decimals] | None = None
    titles: tuple[str, ...] = ()
    # One label, or one for each estimand.
    population: str | dict[str, str] | None = None
    outputs: Literal["all"] | tuple[OutputPlan, ...] | None = None

    @field_validator("outputs", mode="before")
    @classmethod
    def _a_kind_alone(cls, given: Any) -> Any:
        if given in (None, "all"):
            return given
        if not (entries := one_or_many(given)):
            raise ValueError("List a table or a figure, or remove this key.")
        return tuple(
            parse_section(
                OutputPlan, {"show": each} if isinstance(each, str) else each, ("submission", "outputs", at)
            )
            for at, each in enumerate(entries)
        )

    def decimals_of(self, *names: str | None) -> int | None:
        """Of the parameter that has these names."""
        if isinstance(self.decimals, Mapping):
            return next((self.decimals[name] for name in names if name in self.decimals), None)
        return self.decimals

    def population_of(self, estimand: str | None) -> str | None:
        return (
            self.population.get(estimand or "") if isinstance(self.population, Mapping) else self.population
        )
