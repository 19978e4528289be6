"""What an endpoint finds of its own subjects, and what the pages then ask of it."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from imputeflow.context import Context
from imputeflow.number_formats import percent
from imputeflow.results import JsonObject, Result, TermDetails


class Missing(NamedTuple):
    number: int
    total: int
    unit: str

    @property
    def share(self) -> float:
        return self.number / self.total

    def __str__(self) -> str:
        return f"{self.number:,} of {self.total:,} ({percent(self.share)})"


class EndpointSummary(JsonObject, Result):
    """This class is itself that of a plain table, which is not stored."""

    # In results.json. It is also the name of the endpoint's entry point.
    key: ClassVar[str] = ""
    # The name of the task that computes it.
    task: ClassVar[str] = "Describe the endpoint"
    # What the rows of `Endpoint.described` are, and what to call its columns if they are not all.
    unit: ClassVar[str] = "rows"
    described_columns: ClassVar[str] = ""

    # The outcome's column, and the endpoint in words.
    outcome: str | None = None
    endpoint: str | None = None

    @property
    def words(self) -> str | None:
        return self.endpoint or self.outcome

    @property
    def missing(self) -> Missing | None:
        """Where it is not the share of the modelled cells."""
        return None

    @property
    def missing_by_arm(self) -> dict[str, float]:
        """That share within each arm, where it has arms."""
        return {}

    def facts(self, missing: Missing, rows: int, complete_rows: int) -> dict[str, str]:
        """For the head of the report."""
        complete = f"{complete_rows:,} ({percent(complete_rows / rows, 0)})"
        return {f"Missing {missing.unit}": str(missing), "Complete rows": complete}

    def leading_terms(self, terms: Mapping[str, TermDetails]) -> list[str]:
        """Those of an analysis that are its answer, where that is not all of its effects."""
        return []

    def visit_of(self, term: TermDetails) -> str | None:
        """The one under which the results data and the tables put this term."""
        return None

    def assuming(self, stated: str | None, is_imputed: bool, outcomes: Mapping[str, int] | None) -> list[str]:
        """What an analysis assumes of the missing values, in words.

        `stated` is what its model or the imputation's keys say. `outcomes` counts those that it read, by kind.
        """
        return [stated or "missing at random"]

    def population(self, context: Context) -> str | None:
        """For the titles of a study report."""
        return None

    def footnotes(self, context: Context, is_imputed: bool) -> list[str]:
        """For an analysis's tables in a study report."""
        return []
