"""results.json as a whole."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import GetPydanticSchema, model_validator

from imputeflow import builtins
from imputeflow.blocks import PageSection
from imputeflow.context import Context
from imputeflow.endpoint import ENDPOINTS
from imputeflow.endpoint_summary import EndpointSummary, Missing
from imputeflow.events import Event
from imputeflow.findings import Finding
from imputeflow.missingness.result import Missingness
from imputeflow.results import JsonObject, Metrics, Number, Result
from imputeflow.study.pooled import Analyses
from imputeflow.study.primary import PrimaryTerm

# Before Python 3.12, pydantic cannot look into the standard library's TypedDict.
_Finding = Annotated[Finding, GetPydanticSchema(lambda _, schema_of: schema_of(dict))]


class ColumnSummary(JsonObject):
    type: str
    missing: int


class DataSummary(JsonObject):
    file_sha256: str | None
    table_sha256: str
    rows: int
    columns: dict[str, ColumnSummary]

    @property
    def share(self) -> float | None:
        cells = self.rows * len(self.columns)
        return sum(column.missing for column in self.columns.values()) / cells if cells else None


class ValidationSummary(JsonObject):
    success: bool
    checked: int
    failures: list[JsonObject]


class GateResult(JsonObject):
    gate: str
    status: Literal["passed", "warned", "failed", "skipped"]
    value: int | float | None
    max: float
    # It goes to Prefect and to notifications, so a term's levels are masked.
    message: str
    baseline: str | None
    message_with_levels: str | None = None

    @property
    def text(self) -> str:
        """For the report and the dashboard."""
        return self.message_with_levels or self.message


class Mixing(JsonObject):
    rhat: Number
    autocorrelation: Number


class Diagnostics(JsonObject, Result):
    """`convergence` is by column and statistic. Any further key is a check of the engine's own."""

    convergence: dict[str, dict[str, Mixing]] = {}
    findings: list[_Finding] = []

    def rhats(self) -> Iterator[tuple[str, float]]:
        for column, statistics in self.convergence.items():
            yield from ((column, each.rhat) for each in statistics.values() if each.rhat is not None)

    def to_metrics(self) -> Metrics:
        return {("max_rhat",): max((rhat for _, rhat in self.rhats()), default=None)}

    def to_sections(self, context: Context) -> list[PageSection]:
        from imputeflow.study.sections.diagnostics import diagnostics_section

        return [diagnostics_section(self, context)] if context.results.m else []


class Verdict(JsonObject):
    status: Literal["ok", "check"]
    findings: list[_Finding]


class Results(JsonObject, Result):
    """A rejected run has only the keys that it reached. A step's key needs a field only if others read it."""

    format: int = 1
    run_id: str = ""
    name: str = ""
    cut: str | None = None
    primary: list[PrimaryTerm] = []
    data: DataSummary | None = None
    validation: ValidationSummary | None = None
    gates: list[GateResult] = []
    missingness: Missingness | None = None
    analyses: Analyses = Analyses({})
    seed: int = 0
    m: int = 0
    imputation: dict[str, Any] = {}  # The engine's own description of its model.
    diagnostics: Diagnostics = Diagnostics()
    imputed_cells: int = 0
    estimands: dict[str, "Results"] = {}
    sets_reused_from: str | None = None
    events: list[Event] = []
    verdict: Verdict | None = None

    def gates_that(self, *statuses: str) -> list[GateResult]:
        return [gate for gate in self.gates if gate.status in statuses]

    @property
    def all_analyses(self) -> Analyses:
        """Those of an estimand are named ESTIMAND/ANALYSIS."""
        parts = self.estimands.items()
        named = {
            f"{estimand}/{name}": each
            for estimand, part in parts
            for name, each in part.analyses.root.items()
        }
        return Analyses(named) if parts else self.analyses

    def rhats(self) -> Iterator[tuple[str, float]]:
        return (each for part in (self, *self.estimands.values()) for each in part.diagnostics.rhats())

    @model_validator(mode="after")
    def _an_endpoint_reads_its_summary(self) -> Self:
        extra = self.model_extra or {}
        for key, value in extra.items():
            if isinstance(value, dict) and key not in builtins.STEPS and key in ENDPOINTS:
                extra[key] = (ENDPOINTS.load(key).Summary or EndpointSummary).model_validate(value)
        return self

    @property
    def endpoint(self) -> EndpointSummary:
        """It is stored under the endpoint's own key."""
        stored = (value for value in (self.model_extra or {}).values() if isinstance(value, EndpointSummary))
        return next(stored, EndpointSummary())

    @property
    def primary_part(self) -> "Results":
        estimand = self.primary[0].estimand if self.primary else next(iter(self.estimands), None)
        return self.estimands[estimand] if estimand else self

    @property
    def missing(self) -> Missing | None:
        """The one figure that every page gives: the endpoint's own, or else that of the cells that were modelled."""
        part = self.primary_part
        if own := part.endpoint.missing:
            return own
        if (found := part.missingness) is None:
            return None
        return Missing(found.missing_cells, found.rows * max(len(found.columns), 1), "cells")

    def leading_terms(self) -> list[tuple[str, str]]:
        """Each analysis's name with its headline terms: the primary ones, then those that the endpoint leads with."""
        return list(dict.fromkeys([*((row.full_name, row.term) for row in self.primary), *self._headlines()]))

    def _headlines(self) -> list[tuple[str, str]]:
        if parts := self.estimands.items():
            return [
                (f"{estimand}/{name}", term) for estimand, part in parts for name, term in part._headlines()
            ]
        return [
            (name, term)
            for name, analysis in self.analyses.root.items()
            for term in dict.fromkeys(
                [*self.endpoint.leading_terms(analysis.term_details), *analysis.headline]
            )
        ]

    def to_metrics(self) -> Metrics:
        metrics: dict[str, float | None] = {}
        if data := self.data:
            metrics |= {"rows": data.rows, "missing_share": (self.missing or data).share}
        if checks := self.validation:
            metrics |= {"expectations_checked": checks.checked, "expectations_failed": len(checks.failures)}
        return {(name,): value for name, value in metrics.items()}
