"""The conditional-model seam."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import PositiveFloat, model_validator

from imputeflow import builtins
from imputeflow.imputation.conditional.predictive import Predictive
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.plan.data import ColumnType
from imputeflow.registry import Registry
from imputeflow.section import Key, OpenSection, Section

NUMBERS: tuple[ColumnType, ...] = ("continuous", "count", "semicontinuous", "date")
CATEGORIES: tuple[ColumnType, ...] = ("binary", "nominal", "ordinal")


class ConditionalModel(ABC):
    """One instance serves one column in one chain, so it may keep state between sweeps."""

    Options: ClassVar[type[Section]] = Section
    column_types: ClassVar[tuple[ColumnType, ...]] = NUMBERS
    # How the report's methods paragraph names it.
    title: ClassVar[str]
    # Whether every fill is a copy of a fitted row's value.
    copies_donors: ClassVar[bool] = False
    # Whether a column of whole numbers gets whole numbers, and one with no negative value gets none.
    keeps_whole_numbers: ClassVar[bool] = False
    uses_predictors: ClassVar[bool] = True
    # Whether its mean is the exponential of the linear predictor, which can run away.
    has_log_link: ClassVar[bool] = False

    def __init__(self, options: Any) -> None:
        self.options = options

    def objection(self, observed: np.ndarray) -> str | None:
        """What the observed values lack for this model, as the end of "it needs ..."."""
        return None

    @abstractmethod
    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        """Draw the parameters from their posterior, and return the cells' distribution given them."""


class MethodPlan(OpenSection):
    """A method as a plan gives it: a name, or a name with options."""

    name: str
    # A number is a Box-Cox power; "box_cox" estimates one.
    transform: Literal["log", "box_cox"] | PositiveFloat | None = None
    round_to_observed: bool = False

    @model_validator(mode="before")
    @classmethod
    def _a_bare_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given


@dataclass(frozen=True)
class Method:
    """A checked choice of model, from which each chain makes its own instance."""

    plan: MethodPlan
    model_class: type[ConditionalModel]
    options: Section

    @classmethod
    def resolve(cls, plan: MethodPlan, key: Key = ()) -> "Method":
        model_class = CONDITIONAL_MODELS.load(plan.name, key)
        return cls(plan, model_class, plan.parse_options(model_class.Options, key))

    def new(self) -> ConditionalModel:
        return self.model_class(self.options)


CONDITIONAL_MODELS: Registry[type[ConditionalModel]] = Registry(
    "imputation method", "imputeflow.conditional_models", builtins.CONDITIONAL_MODELS
)
