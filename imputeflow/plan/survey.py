"""An analysis's `survey`: how its rows were sampled."""

from collections.abc import Collection
from fnmatch import fnmatchcase
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from imputeflow.errors import PlanError, suggest
from imputeflow.section import Key, Section, one_or_many


class ReplicatePlan(Section):
    """`columns` hold whole weights, not multipliers. A name may be a pattern, as in `repwt*`."""

    columns: tuple[str, ...] = Field(min_length=1)
    method: Literal["jackknife", "paired_jackknife", "brr", "bootstrap", "successive_difference"]
    fay: float = Field(default=0, ge=0, lt=1)

    _listed = field_validator("columns", mode="before")(one_or_many)

    @model_validator(mode="after")
    def _fay_is_for_brr(self) -> Self:
        if self.fay and self.method != "brr":
            raise ValueError("Fay's coefficient belongs to `method: brr`. Remove it.")
        return self

    def scale(self, count: int) -> float:
        """What multiplies the sum of squares about the full sample's estimate (Wolter 2007)."""
        return {
            "jackknife": (count - 1) / count,
            "paired_jackknife": 1,
            "brr": 1 / (count * (1 - self.fay) ** 2),
            "bootstrap": 1 / (count - 1),
            "successive_difference": 4 / count,
        }[self.method]


class SurveyPlan(Section):
    """Each key names a column. Clusters nest in strata."""

    weights: str | None = None
    strata: str | None = None
    cluster: str | None = None
    fpc: str | None = None
    replicates: ReplicatePlan | None = None

    @model_validator(mode="after")
    def _one_kind_of_design(self) -> Self:
        if self.replicates and (self.strata or self.cluster or self.fpc or not self.weights):
            raise ValueError(
                "Replicates stand for the strata, clusters and fpc. Give them with `weights` alone."
            )
        if not (self.weights or self.strata or self.cluster or self.fpc):
            raise ValueError("Name the design's columns: `weights`, `strata`, `cluster` or `fpc`.")
        if self.fpc and not self.weights:
            raise ValueError("Give `weights` too: they are not worked out from `fpc`.")
        return self

    def replicate_columns(self, known: Collection[str], key: Key) -> list[str]:
        if not self.replicates:
            return []
        found: list[str] = []
        for pattern in self.replicates.columns:
            names = [each for each in known if each == pattern or fnmatchcase(str(each), pattern)]
            if not names:
                problem = f"No column matches '{pattern}'. {suggest(pattern, list(map(str, known)))}"
                raise PlanError(problem, (*key, "replicates", "columns"))
            found += [each for each in names if each != self.weights and each not in found]
        if self.replicates and len(found) < 2:
            raise PlanError("Name two replicate weights or more.", (*key, "replicates", "columns"))
        return found
