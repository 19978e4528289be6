"""What results are made of: frozen objects that are written as JSON, and read back from it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import is_dataclass, replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict

from imputeflow.blocks import Exhibit, PageSection, Topic
from imputeflow.context import Context
from imputeflow.events import Event
from imputeflow.findings import Finding
from imputeflow.statistics import Statistic, Statistics
from imputeflow.tables import ResultColumn, ResultTable
from imputeflow.term_parts import Part


def plain(value: Any) -> Any:
    """JSON's own types, with None for a number that does not exist."""
    if value is None or type(value) in (str, int, bool):
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_unset=True)
    elif is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int) else str(value)


# None where the number does not exist, or is infinite.
Number = Annotated[float | None, AfterValidator(plain)]
# Each key is the path of an MLflow metric, such as (analysis, term, "estimate").
Metrics = Mapping[tuple[str, ...], float | None]


class JsonObject(BaseModel):
    """Its JSON has the keys that it was given, also those that this release does not know."""

    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True)


class Result(BaseModel):
    """What a step of a study finds. It gives all that is shown of it, and report/ only renders that."""

    model_config = ConfigDict(frozen=True, defer_build=True)
    # It stands over its tables in the report.
    heading: ClassVar[str] = ""

    def to_json(self) -> dict[str, Any]:
        return plain(self)

    def to_events(self) -> Iterable[Event]:
        return ()

    def to_findings(self) -> Iterable[Finding]:
        return ()

    def to_metrics(self) -> Metrics:
        return {}

    def to_tables(self) -> Iterable[ResultTable]:
        """For the terminal and a notebook."""
        return ()

    def to_sections(self, context: Context) -> Iterable[PageSection]:
        """For the report, with its figures."""
        heading = self.heading or type(self).__name__
        return [PageSection(heading.lower().replace(" ", "-"), heading, list(self.to_tables()))]

    def to_methods(self, context: Context) -> Mapping[Topic, Iterable[str]]:
        """Its sentences of the methods. They replace those that an earlier step gave on the same topic."""
        return {}

    def to_statistics(self, context: Context) -> Iterable[Statistic]:
        """For the analysis results data."""
        return ()

    def to_exhibits(self, context: Context, statistics: Statistics) -> Iterable[Exhibit]:
        """For a study report. Its tables take each number from the `statistics`."""
        return ()


class TermDetails(JsonObject):
    """What an estimate is of, as its `Term` says. `reference` is the arm that `arm` is compared with."""

    role: Literal["effect", "mean", "nuisance"]
    scale: str
    arm: str | None = None
    reference: str | None = None
    visit: str | None = None
    is_average: bool = False
    parts: tuple[Part, ...] = ()
    outcome: Part | None = None
    margin: str | None = None
    time: str | None = None

    @property
    def arms(self) -> str | None:
        """The comparison, or the one arm, with no visit."""
        return f"{self.arm} - {self.reference}" if self.reference else self.arm


class TermResult(JsonObject):
    """One estimate with its inference. Only a pooled one has `riv`, `fmi` and `mc_error`."""

    estimate: Number
    std_error: Number
    df: Number = None
    p_value: Number = None
    ci_low: Number = None
    ci_high: Number = None
    riv: Number = None
    fmi: Number = None
    mc_error: Number = None
    ratio: Number = None
    ratio_ci_low: Number = None
    ratio_ci_high: Number = None
    percent_change: Number = None
    # The signed statistic of a test that is not the estimate over its standard error.
    statistic: Number = None
    p_margin: Number = None

    @property
    def has_ratio(self) -> bool:
        return "ratio" in self.model_fields_set

    @property
    def interval(self) -> tuple[float, float, float] | None:
        """The estimate between its limits, where all three exist."""
        low, estimate, high = self.ci_low, self.estimate, self.ci_high
        return None if low is None or estimate is None or high is None else (low, estimate, high)

    def as_ratio(self) -> "TermResult":
        """With the exponentials of its estimate and limits."""
        ends = zip(("ratio", "ratio_ci_low", "ratio_ci_high"), self.on_scale(False), strict=True)
        return self.model_copy(
            update={name: None if end is None else math.exp(min(end, 700)) for name, end in ends}
        )

    def on_scale(self, of_ratio: bool) -> tuple[float | None, float | None, float | None]:
        """The estimate and then its limits, or their exponentials."""
        if of_ratio:
            return self.ratio, self.ratio_ci_low, self.ratio_ci_high
        return self.estimate, self.ci_low, self.ci_high


def estimate_columns(
    rows: Sequence[TermResult | None], ratio: str | None, level: float
) -> list[ResultColumn]:
    """The estimate or its ratio, the interval, p, a ratio's coefficient, and the standard error."""
    ratio = ratio if any(row and row.has_ratio for row in rows) else None
    form = "{ratio}" if ratio else "{number}"
    points = [row.on_scale(bool(ratio)) if row and (row.has_ratio or not ratio) else None for row in rows]
    changes = _if_any(
        ResultColumn("Change", [row and _share(row.percent_change) for row in rows], "{percent}")
    )
    deviates = [row.statistic if row and row.estimate is None else None for row in rows]
    limits = [each[1:] if each and each[1:] != (None, None) else None for each in points]
    coefficients = ResultColumn("Coefficient", [row and row.estimate for row in rows], "{number}")
    columns = [
        ResultColumn((ratio or "estimate").capitalize(), [each and each[0] for each in points], form, "key"),
        ResultColumn(f"{100 * level:g}% CI", limits, f"{form} to {form}"),
        *changes,
        *_if_any(ResultColumn("z", deviates, "{number}")),
        ResultColumn("p", [row and row.p_value for row in rows], "{p}"),
        *_if_any(ResultColumn("p, margin", [row and row.p_margin for row in rows], "{p}")),
        *([coefficients] if ratio and not changes else []),
        ResultColumn("SE of log" if changes else "SE", [row and row.std_error for row in rows], "{number}"),
    ]
    least_error = min((row.std_error for row in rows if row and row.std_error), default=None)
    return [each if each.heading == "z" else replace(each, precision=least_error) for each in columns]


def _if_any(column: ResultColumn) -> list[ResultColumn]:
    return [column] if any(cell is not None for cell in column.cells) else []


def _share(percent: float | None) -> float | None:
    return None if percent is None else percent / 100
