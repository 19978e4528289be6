"""Limits on what is read and computed, each far above real use and each raised by an environment variable.

They are not plan keys, so that a plan which someone else wrote cannot lift them.
"""

import os
from dataclasses import dataclass
from typing import Annotated

from pydantic import AfterValidator, Field

from imputeflow.errors import DataError, PlanError
from imputeflow.section import Key


@dataclass(frozen=True)
class Limit:
    variable: str
    default: int
    unit: str

    @property
    def value(self) -> int:
        given = os.environ.get(self.variable, "").strip()
        try:
            value = int(float(given)) if given else self.default
        except (ValueError, OverflowError):
            value = 0
        if value < 1:
            raise PlanError(f"The environment variable {self.variable} must be a whole number above 0.")
        return value

    def refusal(self, subject: str) -> str:
        return (
            f"{subject} is past the limit of {self.value:,} {self.unit}. "
            f"If that is intended, raise the environment variable {self.variable}."
        )

    def check_data(self, amount: float, subject: str) -> None:
        if amount > self.value:
            raise DataError(self.refusal(subject))

    def check_plan(self, amount: float, subject: str, key: Key = ()) -> None:
        if amount > self.value:
            raise PlanError(self.refusal(subject), key)

    def validate(self, given: int) -> int:
        if given > self.value:
            raise ValueError(self.refusal("This"))
        return given


FILE_BYTES = Limit("IMPUTEFLOW_MAX_FILE_BYTES", 4_000_000_000, "bytes")
UNPACKED_BYTES = Limit("IMPUTEFLOW_MAX_UNPACKED_BYTES", 4_000_000_000, "bytes unpacked")
COLUMNS = Limit("IMPUTEFLOW_MAX_COLUMNS", 20_000, "columns")
LEVELS = Limit("IMPUTEFLOW_MAX_LEVELS", 1_000, "levels")
SETS = Limit("IMPUTEFLOW_MAX_SETS", 100_000, "imputed sets")
PLAN_BYTES = Limit("IMPUTEFLOW_MAX_PLAN_BYTES", 1_000_000, "bytes")
NESTING = Limit("IMPUTEFLOW_MAX_NESTING", 200, "levels of nesting")
ITERATIONS = Limit("IMPUTEFLOW_MAX_ITERATIONS", 100_000, "iterations")
TREES = Limit("IMPUTEFLOW_MAX_TREES", 10_000, "trees")

Iterations = Annotated[int, Field(ge=1), AfterValidator(ITERATIONS.validate)]
Trees = Annotated[int, Field(ge=1), AfterValidator(TREES.validate)]
