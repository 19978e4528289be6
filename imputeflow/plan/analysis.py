"""One entry of the plan's `analyses` section. Keys not listed here are the model's options."""

from typing import Literal

from pydantic import Field, FiniteFloat, field_validator

from imputeflow.section import OpenSection, Section, one_or_many


class JointTestPlan(Section):
    """A test that several coefficients are all zero. A factor's name stands for all of its levels."""

    terms: tuple[str, ...] = Field(min_length=1)
    method: Literal["D1", "D2", "D3"] = "D1"

    _listed = field_validator("terms", mode="before")(one_or_many)


class ReweightPlan(Section):
    """Carpenter-Kenward reweighting: each slope is that of `column` in the log odds of being observed."""

    column: str
    slopes: tuple[FiniteFloat, ...] = Field(min_length=1)
    where: str | None = None

    _listed = field_validator("slopes", mode="before")(one_or_many)


class AnalysisPlan(OpenSection):
    model: str = "linear"
    formula: str | None = None
    where: str | None = None
    contrasts: dict[str, dict[str, FiniteFloat]] = {}
    tests: dict[str, JointTestPlan] = {}
    reweight: ReweightPlan | None = None
    confidence: float = Field(default=0.95, ge=0.5, lt=1)
    df: Literal["barnard_rubin", "rubin"] | None = None
