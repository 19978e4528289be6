"""The plan's `data` section."""

from typing import Literal

from imputeflow.plan.section import Section

ColumnType = Literal["continuous", "binary", "nominal", "ordinal", "count", "semicontinuous", "date", "text"]
Level = bool | int | float | str


class ColumnPlan(Section):
    """What the user declares about one column; the rest is inferred."""

    type: ColumnType | None = None
    levels: tuple[Level, ...] | None = None
    min: float | str | None = None
    max: float | str | None = None
    only_if: str | None = None
    otherwise: Level | None = None
    derived: str | None = None


class DataPlan(Section):
    path: str
    id: str | None = None
    where: str | None = None
    na_values: tuple[Level, ...] = ()
    columns: dict[str, ColumnPlan] = {}
