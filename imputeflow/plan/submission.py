"""The plan's `submission` section: names and titles for the exports, where the input does not give them."""

from pydantic import Field

from imputeflow.section import Section


class ParameterPlan(Section):
    code: str = Field(pattern=r"^[A-Z][A-Z0-9_]{0,7}$")
    name: str


class SubmissionPlan(Section):
    study: str | None = None
    dataset: str | None = None
    label: str | None = None
    parameter: ParameterPlan | None = None
    rename: dict[str, str] = {}
    labels: dict[str, str] = {}
    decimals: int | None = Field(default=None, ge=0, le=6)
    titles: tuple[str, ...] = ()
