"""The plan keys of the chained engines."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from imputeflow.imputation.conditional.model import MethodPlan
from imputeflow.plan.analysis import AnalysisPlan
from imputeflow.plan.data import ColumnType
from imputeflow.plan.limits import Iterations
from imputeflow.section import Section, one_or_many

EVERY_COLUMN = "*"


class Adjustment(Section):
    """Missing not at random: a number becomes `scale * draw + shift`; a category's log odds gain `shift`."""

    shift: float = Field(default=0.0, allow_inf_nan=False)
    scale: float = Field(default=1.0, gt=0, allow_inf_nan=False)
    where: str | None = None


class SrmiOptions(Section):
    # None runs the chains until they have settled.
    iterations: Iterations | None = None
    methods: dict[str, MethodPlan] = {}
    defaults: dict[ColumnType, MethodPlan] = {}
    predictors: dict[str, tuple[str, ...]] = {}
    interactions: tuple[str, ...] = ()
    max_predictors: int | None = Field(default=None, ge=1)
    visit_order: tuple[str, ...] = ()
    survival: tuple[str, str] | None = None
    cluster: str | None = None
    compatible_with: str | AnalysisPlan | Literal[False] | None = None
    mnar: dict[str, tuple[Adjustment, ...]] = {}
    # None leaves a small table's first sets to NumPy.
    compiled: bool | None = None

    @property
    def named_columns(self) -> set[str]:
        """The columns that some key names as columns to draw."""
        return {*self.methods, *self.predictors, *self.mnar, *self.visit_order}

    def names_method(self, column: str, kind: ColumnType) -> bool:
        named = self.methods.get(column) or self.methods.get(EVERY_COLUMN) or self.defaults.get(kind)
        return named is not None and named.name != "auto"

    @model_validator(mode="after")
    def _compatible_draws_need_sweeps(self) -> Self:
        if self.compatible_with and (self.iterations or 5) < 5:
            raise ValueError("compatible_with starts from ordinary draws, so set iterations to 5 or more.")
        return self

    @field_validator("methods", mode="before")
    @classmethod
    def _auto_is_for_every_column(cls, given: Any) -> Any:
        return {EVERY_COLUMN: "auto"} if given == "auto" else given

    @field_validator("interactions", "visit_order", mode="before")
    @classmethod
    def _one_entry_is_a_list(cls, given: Any) -> Any:
        return one_or_many(given)

    @field_validator("predictors", "mnar", mode="before")
    @classmethod
    def _one_entry_per_column_is_a_list(cls, given: Any) -> Any:
        return {name: one_or_many(each) for name, each in given.items()} if isinstance(given, dict) else given


class BlockPlan(Section):
    """The model for a column's rows that also lack the later columns in `without`."""

    without: tuple[str, ...] = ()
    predictors: tuple[str, ...] | None = None
    method: MethodPlan | None = None


class BlockOptions(SrmiOptions):
    # "printed" is the thesis's fit on the observed rows alone, which is biased under MAR.
    block_fit: Literal["repaired", "printed"] = "repaired"
    blocks: dict[str, tuple[BlockPlan, ...]] = {}
