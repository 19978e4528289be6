"""The plan's `imputation` section. Keys not listed here are the engine's options."""

from typing import Any, Literal

from pydantic import Field, field_validator

from imputeflow.section import OpenSection, one_or_many

# In place of an engine's name, where the endpoint chooses one once it has seen the table.
BY_THE_TABLE = "auto"


class ImputationPlan(OpenSection):
    engine: str = "srmi"
    m: int | Literal["auto"] = 20
    # With `m: auto`: the largest Monte Carlo error allowed, as a share of each term's standard error.
    mc_error_target: float = Field(default=0.05, gt=0, lt=1)
    max_m: int = Field(default=1000, ge=2)
    seed: int | None = Field(default=None, ge=0)
    exclude: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    learn_from: str | None = None

    def for_analyses(self) -> "ImputationPlan":
        """Where there are analyses, an m that is left out is `auto`, and still counts as left out."""
        if "m" in self.model_fields_set:
            return self
        automatic = self.model_copy(update={"m": "auto"})
        automatic.model_fields_set.discard("m")
        return automatic

    @field_validator("exclude", "by", mode="before")
    @classmethod
    def _one_name_is_a_list(cls, given: Any) -> Any:
        return () if given is None else one_or_many(given)

    @field_validator("m", mode="before")
    @classmethod
    def _at_least_one_set(cls, given: Any) -> Any:
        if given != "auto" and (
            isinstance(given, bool) or not str(given).removesuffix(".0").isdigit() or not float(given)
        ):
            raise ValueError("The number of sets must be a whole number above 0, or 'auto'.")
        return given
